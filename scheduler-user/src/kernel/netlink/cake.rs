//! The options of a running CAKE qdisc, in the words that `tc` takes for them.

use super::{Qdisc, attribute, word};

const TCA_CAKE_BASE_RATE64: u16 = 2;
const TCA_CAKE_OVERHEAD: u16 = 6;
const TCA_CAKE_RTT: u16 = 7;
const TCA_CAKE_MEMORY: u16 = 10;
const TCA_CAKE_RAW: u16 = 12;
const TCA_CAKE_MPU: u16 = 14;
const TCA_CAKE_FWMARK: u16 = 18;
const TCA_STAB_BASE: u16 = 1;
const TC_LINKLAYER_ATM: u32 = 2;

/// The attributes that hold a choice, and the word for each of their values.
#[rustfmt::skip]
const CHOICES: [(u16, &[&str]); 9] = [
    (3, &["diffserv3", "diffserv4", "diffserv8", "besteffort", "precedence"]),
    (4, &["noatm", "atm", "ptm"]),
    (5, &["flowblind", "srchost", "dsthost", "hosts", "flows", "dual-srchost", "dual-dsthost", "triple-isolate"]),
    (9, &["", "autorate-ingress"]),
    (11, &["nonat", "nat"]),
    (13, &["nowash", "wash"]),
    (15, &["egress", "ingress"]),
    (16, &["no-ack-filter", "ack-filter", "ack-filter-aggressive"]),
    (17, &["no-split-gso", "split-gso"]),
];

impl Qdisc {
    /// `None` unless it is CAKE. It has no options if it serves one queue of a `cake_mq`.
    pub fn cake_options(&self) -> Option<String> {
        if !["cake", "cake_mq"].contains(&&*self.kind) {
            return None;
        }
        let options = attribute(&self.attributes, libc::TCA_OPTIONS).unwrap_or_default();
        let number = |kind| attribute(options, kind).map(|value| word(value, 0));
        let rate = attribute(options, TCA_CAKE_BASE_RATE64).and_then(<[u8]>::first_chunk);
        // `raw` comes before the framing, which it would otherwise clear.
        let values = [
            rate.map(|bytes| format!("bandwidth {}bps", u64::from_ne_bytes(*bytes))),
            number(TCA_CAKE_RAW).map(|_| "raw".into()),
            number(TCA_CAKE_OVERHEAD).map(|bytes| format!("overhead {}", bytes.cast_signed())),
            number(TCA_CAKE_MPU).map(|bytes| format!("mpu {bytes}")),
            number(TCA_CAKE_RTT).map(|micros| format!("rtt {micros}us")),
            number(TCA_CAKE_MEMORY).filter(|&it| it != 0).map(|it| format!("memlimit {it}b")),
            number(TCA_CAKE_FWMARK).map(|mask| format!("fwmark {mask:#x}")),
        ];
        let choices = CHOICES.map(|(kind, words)| {
            number(kind).map(|value| match words.get(value as usize) {
                Some(&word) => word.into(),
                None => format!("(value-{value}-of-attribute-{kind})"),
            })
        });
        Some(Vec::from_iter(values.into_iter().chain(choices).flatten()).join(" "))
    }

    /// The qdisc's size table, as the words after `stab`.
    pub fn size_table(&self) -> Option<String> {
        let table = attribute(attribute(&self.attributes, libc::TCA_STAB)?, TCA_STAB_BASE)?;
        // These are the fields of `struct tc_sizespec` that say what the link is.
        let (overhead, layer, mpu) =
            (word(table, 4).cast_signed(), word(table, 8), word(table, 12));
        let layer = if layer == TC_LINKLAYER_ATM { "atm" } else { "ethernet" };
        Some(format!("linklayer {layer} overhead {overhead} mpu {mpu}"))
    }
}
