//! The model's peer, which behaves as CAKE does with `diffserv4` and hosts on our side. It has no
//! memory limit and no hash collisions, and so needs no BLUE.

use super::{Ecn, FULL, Packet, Shaper};
use crate::link::Link;
use std::collections::VecDeque;
use std::time::Duration;

const TARGET: Duration = Duration::from_millis(5);
const INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Default, PartialEq)]
enum Standing {
    #[default]
    Idle,
    Sparse,
    Bulk,
}

#[derive(Default)]
struct Flow {
    packets: VecDeque<(Packet, Duration)>,
    host: usize,
    standing: Standing,
    deficit: f64,
    dropping: bool,
    signals: u32,
    next_signal: Duration,
}

#[derive(Default)]
struct Tier {
    /// The time of one byte at the rate up to which the tier has its priority.
    byte_time: f64,
    free_at: Duration,
    queued: usize,
    sparse: VecDeque<usize>,
    bulk: VecDeque<usize>,
    bulk_flows_of_host: [u32; 4],
}

pub struct Cake {
    link: Link,
    free_at: Duration,
    /// In the order in which they win while they are within their rates.
    tiers: [Tier; 4],
    flows: Vec<Flow>,
}

impl Cake {
    pub fn new(link: Link) -> Self {
        let tier = |part: f64| Tier { byte_time: 8.0 * part / link.rate as f64, ..Tier::default() };
        let tiers = [4.0, 2.0, 16.0, 1.0].map(tier);
        Self { link, free_at: Duration::ZERO, tiers, flows: Vec::new() }
    }

    fn charge(&mut self, tier: usize, flow: usize, bytes: u32, now: Duration) {
        let tier = &mut self.tiers[tier];
        let time = tier.time(bytes);
        tier.free_at =
            if tier.free_at < now { tier.free_at + time } else { tier.free_at.max(now + time) };
        self.free_at += Duration::from_secs_f64(8.0 * f64::from(bytes) / self.link.rate as f64);
        self.flows[flow].deficit -= f64::from(bytes);
    }
}

impl Tier {
    fn time(&self, bytes: u32) -> Duration {
        Duration::from_secs_f64(self.byte_time * f64::from(bytes))
    }

    fn quantum(&self, host: usize) -> f64 {
        let whole = (1.0 / self.byte_time / 4096.0).clamp(300.0, FULL.into());
        whole / f64::from(self.bulk_flows_of_host[host].max(1))
    }

    /// The flow whose turn it is. The tier must have a packet.
    fn next_flow(&mut self, flows: &mut [Flow]) -> usize {
        loop {
            let list = if self.sparse.is_empty() { &mut self.bulk } else { &mut self.sparse };
            let (id, flow) = (list[0], &mut flows[list[0]]);
            if flow.deficit > 0.0 && !flow.packets.is_empty() {
                return id;
            }
            list.pop_front();
            let (was_bulk, spent) = (flow.standing == Standing::Bulk, flow.deficit <= 0.0);
            let is_bulk = spent && (was_bulk || !flow.packets.is_empty());
            self.bulk_flows_of_host[flow.host] += u32::from(is_bulk);
            self.bulk_flows_of_host[flow.host] -= u32::from(was_bulk);
            if spent {
                flow.standing = if is_bulk { Standing::Bulk } else { Standing::Sparse };
                flow.deficit += self.quantum(flow.host);
                self.bulk.push_back(id);
            } else {
                (flow.standing, flow.dropping) = (Standing::Idle, false);
            }
        }
    }
}

impl Flow {
    /// COBALT's part of CoDel, whose count of signals fades as it rose.
    fn signals(&mut self, above: bool, interval: Duration, now: Duration) -> bool {
        let spacing = |count: u32| interval.div_f64(f64::from(count.max(1)).sqrt());
        let due = self.signals != 0 && now >= self.next_signal;
        if above && !self.dropping {
            self.next_signal = now + spacing(self.signals);
        }
        (self.dropping, self.signals) = (above, self.signals.max(above.into()));
        if due && above {
            self.signals += 1;
            self.next_signal = (self.next_signal + spacing(self.signals)).max(now);
        }
        while !above && self.signals != 0 && now >= self.next_signal {
            self.signals -= 1;
            self.next_signal += spacing(self.signals);
        }
        due && above
    }
}

impl Shaper for Cake {
    fn enqueue(&mut self, packet: Packet, now: Duration) {
        if self.ready_at().is_none() {
            self.free_at = self.free_at.max(now);
        }
        let tier = [46, 34, 8].iter().position(|&dscp| dscp == packet.dscp).unwrap_or(3);
        let (tier, id) = (&mut self.tiers[tier], packet.flow());
        if tier.queued == 0 {
            tier.free_at = tier.free_at.max(now);
        }
        tier.queued += 1;
        self.flows.resize_with(self.flows.len().max(id + 1), Flow::default);
        let flow = &mut self.flows[id];
        flow.packets.push_back((packet, now));
        if flow.standing == Standing::Idle {
            (flow.standing, flow.host) = (Standing::Sparse, packet.host.into());
            flow.deficit = tier.quantum(flow.host);
            tier.sparse.push_back(id);
        }
    }

    fn ready_at(&self) -> Option<Duration> {
        self.tiers.iter().any(|tier| tier.queued != 0).then_some(self.free_at)
    }

    fn dequeue(&mut self, now: Duration) -> Option<Packet> {
        let waiting = (0..self.tiers.len()).filter(|&it| self.tiers[it].queued != 0);
        let number = waiting.min_by_key(|&it| self.tiers[it].free_at.max(now))?;
        let id = self.tiers[number].next_flow(&mut self.flows);
        loop {
            let (tier, flow) = (&mut self.tiers[number], &mut self.flows[id]);
            let (mut packet, arrived) = flow.packets.pop_front()?;
            tier.queued -= 1;
            let (full, bulk_flows) = (tier.time(FULL), tier.bulk_flows_of_host.iter().sum::<u32>());
            let target = TARGET.max(full * 3 / 2);
            let spared = full * if self.link.incoming { (2 * bulk_flows).max(4) } else { 4 };
            let interval = (INTERVAL + target - TARGET).max(2 * target);
            let signals = flow.signals(now - arrived > target.max(spared), interval, now);
            let drops = signals && packet.ecn == Ecn::Incapable && !flow.packets.is_empty();
            if signals && packet.ecn == Ecn::Capable {
                packet.ecn = Ecn::Marked;
            }
            if !drops || self.link.incoming {
                self.charge(number, id, packet.bytes, now);
            }
            if !drops {
                return Some(packet);
            }
        }
    }
}
