//! Writes capture files.

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
/// Enough for the longest link header here, IP and TCP.
const SNAP_LENGTH: usize = 64;

#[derive(Clone, Copy)]
pub struct Packet {
    pub micros: u64,
    pub dscp: u8,
    pub protocol: u8,
    pub port: u16,
    /// From the IP header on.
    pub length: u32,
    pub outgoing: bool,
}

impl Packet {
    /// It makes an Ethernet frame of 1,000 bytes.
    pub const PLAIN: Self =
        Self { micros: 0, dscp: 0, protocol: UDP, port: 9, length: 986, outgoing: true };

    /// The bytes that a short snap length keeps, and the whole length.
    fn stored(&self, link: Link) -> (Vec<u8>, u32) {
        let way = if self.outgoing { 4 } else { 0 };
        let mut bytes = match link {
            Link::Ethernet => [&[2; 12][..], &[8, 0]].concat(),
            Link::Cooked => [&[0, way, 0, 1, 0, 6][..], &[2; 8], &[8, 0]].concat(),
            Link::Cooked2 => [&[8, 0, 0, 0, 0, 0, 0, 3, 0, 1, way, 6][..], &[2; 8]].concat(),
            Link::Raw | Link::Radio => Vec::new(),
        };
        let length = bytes.len() as u32 + self.length;
        bytes.extend([0x45, self.dscp << 2, 0, 0, 0, 0, 0, 0, 64, self.protocol, 0, 0]);
        bytes.extend([192, 0, 2, 1, 192, 0, 2, 2, 0x30, 0x39]);
        bytes.extend(self.port.to_be_bytes());
        // Where TCP keeps its header's length, here 20 bytes.
        bytes.extend([0, 0, 0, 0, 0, 0, 0, 0, 0x50]);
        bytes.resize(SNAP_LENGTH, 0);
        (bytes, length)
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Link {
    Ethernet = 1,
    Raw = 101,
    Cooked = 113,
    Radio = 127,
    Cooked2 = 276,
}

#[derive(Clone, Copy, Debug)]
pub enum Order {
    Little,
    Big,
}

impl Order {
    fn words(self, words: &[u32]) -> Vec<u8> {
        let bytes = |word: &u32| match self {
            Self::Little => word.to_le_bytes(),
            Self::Big => word.to_be_bytes(),
        };
        words.iter().flat_map(bytes).collect()
    }

    /// Two 16-bit fields as one word.
    fn pair(self, first: u32, second: u32) -> u32 {
        match self {
            Self::Little => second << 16 | first,
            Self::Big => first << 16 | second,
        }
    }

    fn block(self, kind: u32, body: &[u8]) -> Vec<u8> {
        let length = body.len() as u32 + 12;
        [&self.words(&[kind, length]), body, &self.words(&[length])].concat()
    }
}

const EPOCH_SECONDS: u64 = 1_700_000_000;

pub fn pcap(packets: &[Packet], link: Link, order: Order, in_nanos: bool) -> Vec<u8> {
    let (magic, scale) = if in_nanos { (0xa1b2_3c4d, 1000) } else { (0xa1b2_c3d4, 1) };
    let mut file = order.words(&[magic, order.pair(2, 4), 0, 0, SNAP_LENGTH as u32, link as u32]);
    for packet in packets {
        let (bytes, length) = packet.stored(link);
        let seconds = EPOCH_SECONDS + packet.micros / 1_000_000;
        let fraction = packet.micros % 1_000_000 * scale;
        file.extend(order.words(&[seconds as u32, fraction as u32, bytes.len() as u32, length]));
        file.extend(bytes);
    }
    file
}

/// Outgoing packets are on interface 0, with a clock in microseconds. Incoming ones are on
/// interface 1, whose clock ticks 2^30 times a second.
pub fn pcapng(packets: &[Packet], link: Link, order: Order) -> Vec<u8> {
    let header = order.words(&[0x1a2b_3c4d, order.pair(1, 0), u32::MAX, u32::MAX]);
    let interface = order.words(&[order.pair(link as u32, 0), SNAP_LENGTH as u32]);
    let binary_clock = [order.words(&[order.pair(9, 1)]), vec![0x80 | 30, 0, 0, 0]].concat();
    let mut file = order.block(0x0a0d_0d0a, &header);
    file.extend(order.block(1, &interface));
    file.extend(order.block(1, &[interface, binary_clock].concat()));
    for packet in packets {
        let (bytes, length) = packet.stored(link);
        let micros = u128::from(EPOCH_SECONDS * 1_000_000 + packet.micros);
        let (interface, ticks, way) =
            if packet.outgoing { (0, micros, 2) } else { (1, (micros << 30) / 1_000_000, 1) };
        let fields = [interface, (ticks >> 32) as u32, ticks as u32, bytes.len() as u32, length];
        let flags = order.words(&[order.pair(2, 4), way]);
        file.extend(order.block(6, &[order.words(&fields), bytes, flags].concat()));
    }
    file
}

/// Any bytes at all, as a capture holds them.
#[derive(Clone)]
pub struct Record {
    pub micros: u64,
    pub interface: u32,
    pub bytes: Vec<u8>,
    /// Its whole length.
    pub length: u32,
}

impl Record {
    /// The headers in `wrapping` and `ip`, of an IP packet that has `length` bytes.
    pub fn new(micros: u64, wrapping: &[u8], ip: &[u8], length: u32) -> Self {
        let length = wrapping.len() as u32 + length;
        Self { micros, interface: 0, bytes: [wrapping, ip].concat(), length }
    }
}

pub fn pcap_of(link_type: u32, records: &[Record]) -> Vec<u8> {
    let order = Order::Little;
    let mut file = order.words(&[0xa1b2_c3d4, order.pair(2, 4), 0, 0, 65_535, link_type]);
    for Record { micros, bytes, length, .. } in records {
        let time = [micros / 1_000_000, micros % 1_000_000].map(|part| part as u32);
        file.extend(order.words(&[time[0], time[1], bytes.len() as u32, *length]));
        file.extend(bytes);
    }
    file
}

/// It has an interface for each of `link_types`, and records no directions.
pub fn pcapng_of(link_types: &[u32], records: &[Record]) -> Vec<u8> {
    let order = Order::Little;
    let mut file = order.block(0x0a0d_0d0a, &order.words(&[0x1a2b_3c4d, 1, u32::MAX, u32::MAX]));
    file.extend(link_types.iter().flat_map(|&kind| order.block(1, &order.words(&[kind, 0]))));
    for Record { micros, interface, bytes, length } in records {
        let mut body = order.words(&[*interface, 0, *micros as u32, bytes.len() as u32, *length]);
        body.extend(bytes);
        body.resize(body.len().next_multiple_of(4), 0);
        file.extend(order.block(6, &body));
    }
    file
}
