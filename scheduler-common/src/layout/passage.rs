//! What the hooks know of their device, and the packets that could not be redirected.

use super::Word;
use crate::counters::reasons;
use crate::{Bytes, Nanos, Settings};
use bytemuck::Zeroable;

/// A debt that nothing had to wait for in this long was paid by an idle link.
const FORGIVEN_AFTER: Nanos = Nanos::from_millis(250);
const LARGEST_DEBT: u64 = 256 * 1024;
/// How many full packets' worth of debt is paid after each departure. However much goes past the
/// queue, the queue is then never shut out.
const INSTALMENT: u64 = 3;
/// How much link time the packets that a sender has made exempt may take at once.
const EXEMPT_BURST: Nanos = Nanos::from_millis(20);

/// The longest frame that may be a probe.
pub const LARGEST_PROBE: Bytes = Bytes(160);
const PROBE_SPACING: Nanos = Nanos::from_millis(10);
const PROBE_BURST: Nanos = Nanos(32 * PROBE_SPACING.0);

reasons! {
    /// Why packets could not be redirected safely. Each description follows the word "as".
    pub enum Obstacle {
        /// the card encrypts or forwards them
        Offload => "offload",
        /// they need the card's timestamps
        Timestamp => "timestamp",
        /// they carry a route, tunnel key, connection or IPsec state
        State => "state",
        /// their headers or buffers would not survive the redirect
        Shape => "shape",
        /// they had passed too many stacked devices
        Depth => "depth",
        /// they are the daemon's probes, which must not measure our own queue
        Probe => "probe",
    }
}

#[derive(Zeroable)]
#[repr(C)]
pub struct Passage {
    /// The [`super::TcStamp`] of this attachment's returning packets.
    pub stamp: Word,
    /// Nonzero if the interface hands its packets to another device within the same call.
    pub stacked: Word,
    /// Nonzero if the interface is a bridge.
    pub bridge: Word,
    /// Nonzero if the interface is an IP tunnel, which reports an MTU along a packet's route.
    pub tunnel: Word,
    /// Nonzero if it is a multipoint tunnel. That gives incoming packets a key, but needs none.
    pub multipoint: Word,
    /// A bit for each processor that is passing a piece from the splitter to the qdisc.
    pub nested_on: Word,
    /// When the hook last looked for other tools' hooks. The lowest bit says whether it found any.
    pub surveyed: Word,
    /// The index of the macvlan device that incoming traffic has, whether or not it splits.
    pub gate: Word,
    /// These two watch that device as a splitter, as `unanswered_since` and `bypassed_in_a_row`
    /// watch the whole redirect.
    pub unsplit_since: Word,
    pub unsplit_in_a_row: Word,
    /// The id of the map that holds the relay's tickets.
    pub tickets: Word,
    /// The bytes that went past the queue, and how many of them the link has been charged for.
    pub owed: Word,
    pub paid: Word,
    pub paid_at: Word,
    /// The ICMP identifier of the daemon's probes, or zero if it sends none.
    pub probe_identifier: Word,
    /// When the probes let past so far would have come at their least average spacing.
    probed_until: Word,
    /// When the link would have finished the packets that [`Self::admits_exempt`] let past.
    exempt_until: Word,
    /// Packets by their [`Obstacle`].
    pub exempt: [Word; Obstacle::ALL.len()],
}

impl Passage {
    /// Whether another probe may go past the queue. A reflector knows their identifier, and must not
    /// be able to take the link with it.
    #[inline(always)]
    pub fn admits_probe(&self, now: Nanos) -> bool {
        let until = Nanos(self.probed_until.get()).max(now);
        let admitted = until < now + PROBE_BURST;
        if admitted {
            self.probed_until.set((until + PROBE_SPACING).0);
        }
        admitted
    }

    /// Whether a packet may go past the queue for this obstacle. Any sender can ask for a timestamp or
    /// send a packet of an odd shape, and must not get round the rate by that.
    #[inline(always)]
    pub fn admits_exempt(
        &self,
        obstacle: Obstacle,
        size: Bytes,
        settings: &Settings,
        now: Nanos,
    ) -> bool {
        let link_time = settings.pace.time(size);
        let cost = match obstacle {
            _ if !settings.shaped => return true,
            // These can be queued instead, so they get only the part that instalments can repay.
            Obstacle::Timestamp => Nanos(link_time.0 + link_time.0 / INSTALMENT),
            Obstacle::Shape => link_time,
            _ => return true,
        };
        let until = Nanos(self.exempt_until.get()).max(now);
        let admitted = until < now + EXEMPT_BURST;
        if admitted {
            self.exempt_until.set((until + cost).0);
        }
        admitted
    }

    #[inline(always)]
    pub fn is_in_debt(&self) -> bool {
        self.owed.get() != self.paid.get()
    }

    /// What to charge the link, after a departure, for packets that went past the queue.
    #[inline(always)]
    pub fn instalment(&self, full_packet: Bytes, now: Nanos) -> Bytes {
        let (owed, idle) = (self.owed.get(), now > Nanos(self.paid_at.get()) + FORGIVEN_AFTER);
        let debt = if idle { 0 } else { (owed - self.paid.get()).min(LARGEST_DEBT) };
        let payment = debt.min(INSTALMENT * u64::from(full_packet.0));
        self.paid.set(owed - debt + payment);
        self.paid_at.set(now.0);
        Bytes(payment as u32)
    }
}
