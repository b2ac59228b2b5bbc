//! Tells our side of the link from the far side, in a capture that records no directions.
//!
//! Addresses that talk to each other are on opposite sides, which parts each group of them in two.
//! The packets then show which half is ours.

use super::address::Address;
use crate::planning::capture::{Heading, Packet};
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;

/// Keeps memory constant, however many addresses a capture has.
const MAX_REMEMBERED: usize = 1 << 16;
/// The times to live with which systems send packets.
const INITIAL_HOP_LIMITS: [u8; 4] = [32, 64, 128, 255];
/// Our own side may be one router away, as when the capture is taken behind NAT.
const TELLING_HOPS: f64 = 1.5;

#[derive(Default)]
pub struct Sides {
    /// Who has sent to whom, until a reply is seen.
    unanswered: BTreeSet<[Address; 2]>,
    /// Known once a reply is seen.
    basis: Option<Basis>,
    is_ours: BTreeMap<Address, bool>,
}

/// Ethernet's addresses are the surer guide, as they also place IPv4, IPv6 and ARP on one side.
#[derive(Clone, Copy, PartialEq)]
enum Basis {
    Ethernet,
    Ip,
}

impl Sides {
    pub fn learn<'a>(&mut self, packets: impl Iterator<Item = &'a Packet<'a>> + Clone) {
        if self.basis.is_none() {
            self.look_for_replies(packets.clone());
        }
        let mut talks = Talks::default();
        for packet in packets {
            if let Some(ends) = self.ends(packet).filter(is_conversation) {
                talks.add(ends, packet);
            }
        }
        if self.is_ours.len() > MAX_REMEMBERED {
            self.is_ours.retain(|address, _| talks.talkers.contains_key(address));
        }
        talks.place(&mut self.is_ours);
    }

    /// `None` while the capture goes one way, and for a packet with no two addresses.
    pub fn heading(&self, packet: &Packet) -> Option<Heading> {
        let [source, _] = self.ends(packet)?;
        // One who only broadcasts is a neighbour, whom we overhear.
        Some(if self.is_ours.get(&source) == Some(&true) { Heading::Out } else { Heading::In })
    }

    fn look_for_replies<'a>(&mut self, packets: impl Iterator<Item = &'a Packet<'a>>) {
        if self.unanswered.len() > MAX_REMEMBERED {
            self.unanswered.clear();
        }
        for packet in packets {
            let pairs =
                [(Address::macs(packet), Basis::Ethernet), (Address::ips(packet), Basis::Ip)];
            for (ends, basis) in pairs {
                let Some([from, to]) = ends.filter(is_conversation) else { continue };
                self.unanswered.insert([from, to]);
                if self.basis != Some(Basis::Ethernet) && self.unanswered.contains(&[to, from]) {
                    self.basis = Some(basis);
                }
            }
        }
    }

    fn ends(&self, packet: &Packet) -> Option<[Address; 2]> {
        let differ = |[from, to]: &[Address; 2]| from != to;
        let by_ethernet = self.basis? == Basis::Ethernet;
        let macs = Address::macs(packet).filter(|ends| by_ethernet && differ(ends));
        macs.or_else(|| Address::ips(packet).filter(differ))
    }
}

fn is_conversation([from, to]: &[Address; 2]) -> bool {
    from != to && from.is_unicast() && to.is_unicast()
}

/// Who talks to whom in a run of packets.
#[derive(Default)]
struct Talks {
    talkers: BTreeMap<Address, Talker>,
}

#[derive(Default)]
struct Talker {
    /// How many others were seen before it.
    order: usize,
    peers: BTreeSet<Address>,
    /// The IP addresses that it sends from. A router has many behind its Ethernet address.
    speaks_for: BTreeSet<Address>,
    sent: Clues,
}

impl Talks {
    fn add(&mut self, [from, to]: [Address; 2], packet: &Packet) {
        let sender = self.talker(from);
        sender.peers.insert(to);
        sender.speaks_for.extend(Address::ips(packet).map(|[source, _]| source));
        sender.sent.add(Clues::of(packet).unwrap_or_default());
        self.talker(to).peers.insert(from);
    }

    fn talker(&mut self, address: Address) -> &mut Talker {
        let order = self.talkers.len();
        self.talkers.entry(address).or_insert_with(|| Talker { order, ..Talker::default() })
    }

    /// Gives each talker a side. Those that have one keep it, and settle that of their peers.
    fn place(&self, is_ours: &mut BTreeMap<Address, bool>) {
        let known = self.talkers.keys().copied().filter(|address| is_ours.contains_key(address));
        self.spread(known.collect(), is_ours);

        // With no other clue, ours is the one that talks to many, or else the first to speak.
        let mut hubs: Vec<_> = self.talkers.iter().collect();
        hubs.sort_by_key(|(_, talker)| {
            (Reverse(talker.peers.len()), talker.speaks_for.len(), talker.order)
        });
        for (&hub, _) in hubs {
            if is_ours.contains_key(&hub) {
                continue;
            }
            is_ours.insert(hub, true);
            let group = self.spread([hub].into(), is_ours);
            let (mut near, mut far) = (Clues::default(), Clues::default());
            for address in &group {
                let half = if is_ours[address] { &mut near } else { &mut far };
                half.add(self.talkers[address].sent);
            }
            if far.are_more_like_ours_than(near) {
                for address in group {
                    is_ours.insert(address, !is_ours[&address]);
                }
            }
        }
    }

    /// Puts the peers of those in `placed` on the other side, then theirs. Returns all it reached.
    fn spread(
        &self,
        mut placed: VecDeque<Address>,
        is_ours: &mut BTreeMap<Address, bool>,
    ) -> Vec<Address> {
        let mut reached = Vec::new();
        while let Some(address) = placed.pop_front() {
            let opposite = !is_ours[&address];
            for &peer in &self.talkers[&address].peers {
                is_ours.entry(peer).or_insert_with(|| {
                    placed.push_back(peer);
                    opposite
                });
            }
            reached.push(address);
        }
        reached
    }
}

/// What the packets that one side sent say of it. Each field is a sum over them.
#[derive(Clone, Copy, Default)]
struct Clues {
    packets: f64,
    /// One for a packet from a private address to a public one, and minus one for the reverse.
    private: f64,
    /// The routers that they have passed.
    hops: f64,
    /// One for a packet to a lower port, as from a client, and minus one for the reverse.
    client: f64,
}

impl Clues {
    fn of(packet: &Packet) -> Option<Self> {
        let headers = packet.headers()?;
        let ends = headers.endpoints;
        let [from, to] = [ends.source, ends.destination].map(|it| it.ip().is_some_and(is_private));
        let left = packet.bytes[headers.network as usize + if headers.ipv6 { 7 } else { 8 }];
        let initial = INITIAL_HOP_LIMITS.into_iter().find(|&limit| limit >= left)?;
        Some(Self {
            packets: 1.0,
            private: f64::from(from) - f64::from(to),
            hops: (initial - left).into(),
            client: ends.ports().map_or(0.0, |[from, to]| (from.cmp(&to) as i8).into()),
        })
    }

    fn add(&mut self, other: Self) {
        self.packets += other.packets;
        self.private += other.private;
        self.hops += other.hops;
        self.client += other.client;
    }

    /// The first clue that is clear decides.
    fn are_more_like_ours_than(self, other: Self) -> bool {
        let private = (self.private - other.private) / (self.packets + other.packets);
        // This is not a number if either side sent nothing, and then it decides nothing.
        let nearer = other.hops / other.packets - self.hops / self.packets;
        if private.abs() >= 0.5 {
            private > 0.0
        } else if nearer.abs() >= TELLING_HOPS {
            nearer > 0.0
        } else {
            self.client > other.client
        }
    }
}

fn is_private(address: IpAddr) -> bool {
    match address {
        // The second range is carrier-grade NAT's, 100.64.0.0/10.
        IpAddr::V4(it) => it.is_private() || matches!(it.octets(), [100, 64..=127, ..]),
        IpAddr::V6(it) => it.is_unique_local(),
    }
}
