//! Links, qdiscs and filters, over rtnetlink.
//!
//! Answers are read attribute by attribute, and only for what we need: another tool's device or
//! qdisc must not stop us because a library cannot parse all of it.

mod actions;
mod cake;
mod conntrack;
mod events;
mod flowtables;
mod links;
mod tc;

pub use actions::{Action, Restored};
pub use conntrack::Conntrack;
pub use events::Events;
pub use flowtables::flowtables;
pub use links::{Link, LinkType, MAX_NAME_BYTES, Remote};
pub use tc::{Filter, Qdisc};

use anyhow::{Context, Result, bail};
use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NetlinkBuffer, NetlinkSerializable,
    NlasIterator,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};
use std::io;

const HEADER_BYTES: usize = 16;
const NLMSGERR_ATTR_MSG: u16 = 1;
/// An error's code and the header of the request, which come before its attributes.
const ERROR_BYTES: usize = 20;
const RECEIVE_BYTES: usize = 64 * 1024;
/// How often a listing starts again because something changed under it.
const DUMP_ATTEMPTS: usize = 20;

pub struct Netlink {
    socket: Socket,
    sequence: u32,
}

/// The bodies of the messages that answered a request.
struct Answer {
    bodies: Vec<Vec<u8>>,
    interrupted: bool,
}

impl Netlink {
    pub fn open() -> Result<Self> {
        Self::open_for(NETLINK_ROUTE)
    }

    fn open_for(protocol: isize) -> Result<Self> {
        let open = || -> io::Result<Socket> {
            let socket = Socket::new(protocol)?;
            socket.connect(&SocketAddr::new(0, 0))?;
            socket.set_ext_ack(true)?;
            socket.set_cap_ack(true)?;
            Ok(socket)
        };
        Ok(Self { socket: open().context("cannot open a netlink socket")?, sequence: 0 })
    }

    fn request(&mut self, message: RouteNetlinkMessage, flags: u16) -> Result<Vec<Vec<u8>>> {
        Ok(self.exchange(message, flags | NLM_F_ACK)?.bodies)
    }

    fn change(&mut self, message: RouteNetlinkMessage, flags: u16) -> Result<()> {
        self.request(message, flags).map(drop)
    }

    fn dump(&mut self, message: &RouteNetlinkMessage) -> Result<Vec<Vec<u8>>> {
        for _ in 0..DUMP_ATTEMPTS {
            let answer = self.exchange(message.clone(), NLM_F_DUMP)?;
            if !answer.interrupted {
                return Ok(answer.bodies);
            }
        }
        bail!("the network devices keep changing while they are listed; try again")
    }

    fn exchange(&mut self, message: RouteNetlinkMessage, flags: u16) -> Result<Answer> {
        let mut payload = vec![0; message.buffer_len()];
        message.serialize(&mut payload);
        self.exchange_bytes(message.message_type(), flags, &payload)
    }

    fn exchange_bytes(&mut self, kind: u16, flags: u16, payload: &[u8]) -> Result<Answer> {
        self.sequence += 1;
        let mut bytes = [&[0; HEADER_BYTES][..], payload].concat();
        let length = bytes.len() as u32;
        let mut request = NetlinkBuffer::new(&mut bytes);
        request.set_length(length);
        request.set_message_type(kind);
        request.set_flags(flags | NLM_F_REQUEST);
        request.set_sequence_number(self.sequence);
        self.socket.send(&bytes, 0)?;

        let mut answer = Answer { bodies: Vec::new(), interrupted: false };
        let mut datagram = Vec::with_capacity(RECEIVE_BYTES);
        loop {
            datagram.clear();
            match self.socket.recv(&mut datagram, 0) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                received => received?,
            };
            for message in
                messages(&datagram).filter(|message| message.sequence_number() == self.sequence)
            {
                answer.interrupted |= message.flags() & NLM_F_DUMP_INTR != 0;
                match i32::from(message.message_type()) {
                    libc::NLMSG_ERROR | libc::NLMSG_DONE => {
                        return outcome(message.payload()).map(|()| answer);
                    }
                    _ => answer.bodies.push(message.payload().to_vec()),
                }
            }
        }
    }
}

/// The result in a closing message, with the kernel's explanation if it gave one.
fn outcome(body: &[u8]) -> Result<()> {
    let code = word(body, 0).cast_signed();
    if code >= 0 {
        return Ok(());
    }
    let error = anyhow::Error::from(io::Error::from_raw_os_error(-code));
    Err(match attribute(body.get(ERROR_BYTES..).unwrap_or_default(), NLMSGERR_ATTR_MSG) {
        Some(explanation) => error.context(text(explanation)),
        None => error,
    })
}

fn messages(mut datagram: &[u8]) -> impl Iterator<Item = NetlinkBuffer<&[u8]>> {
    std::iter::from_fn(move || {
        let message = NetlinkBuffer::new_checked(datagram).ok()?;
        datagram =
            datagram.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    })
}

fn attribute(attributes: &[u8], kind: u16) -> Option<&[u8]> {
    let found = NlasIterator::new(attributes)
        .map_while(Result::ok)
        .find(|attribute| attribute.kind() == kind)?;
    let length = usize::from(found.length());
    found.into_inner().get(4..length)
}

/// The 32-bit value at `offset`, or zero if the bytes end before it.
fn word(bytes: &[u8], offset: usize) -> u32 {
    bytes.get(offset..).and_then(<[u8]>::first_chunk).copied().map_or(0, u32::from_ne_bytes)
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).trim_end_matches('\0').into()
}
