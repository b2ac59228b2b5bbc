//! The guarantee of `flows: fair`, by a search of every state that the real queues can reach.
//!
//! At each step any flow may send a packet, light or heavy, within its class's share or over it. Or
//! the link may take one, or the packet whose turn it is may be dropped, which stands for whatever
//! CoDel and `expire` could do.

use super::{Assignment, Queues, Verdict};
use crate::counters::{Account, Counters, DropReason};
use crate::packets::{LinkTime, Stamp, Tag};
use crate::settings::{Excess, FlowMode};
use crate::{Bytes, Class, Nanos, Pace, PacketInfo, Rate, Settings, SlotId, bound};
use bytemuck::Zeroable;
use std::collections::{HashSet, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};

const FULL: Bytes = Bytes(1024);
/// At this rate a full packet takes [`PACKET_TIME`].
const RATE: Rate = Rate(8_000_000_000);
const PACKET_TIME: u64 = 1024;

/// A flow's class and its host.
type Flow = (usize, u32);

/// What the search itself knows of a queued packet.
#[derive(Clone, Copy)]
struct Queued {
    slot: u16,
    flow: usize,
    /// For a light packet, the time by which the guarantee says that it is sent.
    promised: Option<Nanos>,
}

#[derive(Clone)]
struct State {
    queues: Box<Queues<16, 64, 128>>,
    /// The queued packets, in the order of their arrival.
    packets: Vec<Queued>,
    /// When the packet on the wire began. Arrivals come just after, which is their worst case.
    now: Nanos,
}

#[derive(Clone, Copy)]
enum Step {
    Arrive {
        flow: usize,
        light: bool,
        within_share: bool,
    },
    /// The link takes a packet, while classes are within their shares or have used them up.
    Send {
        within_share: bool,
    },
    Drop,
}

struct Search<'a> {
    settings: Settings,
    flows: &'a [Flow],
    counters: Box<Counters>,
    /// The longest that a light packet waited, in departures, by class.
    longest_light: Vec<u64>,
}

impl Search<'_> {
    /// The last departure that W allows a place or a packet with this stamp.
    fn last_turn(&self, stamp: Stamp) -> Nanos {
        let departures = bound::departures(&self.settings, stamp.admitted_to()).unwrap();
        stamp.arrived() + Nanos(departures * PACKET_TIME)
    }

    fn class_of(&self, packet: &Queued) -> usize {
        self.flows[packet.flow].0
    }

    fn take(&mut self, state: &mut State, step: Step) {
        let (light, within_share) = match step {
            Step::Arrive { light, within_share, .. } => (light, within_share),
            Step::Send { within_share } => (false, within_share),
            Step::Drop => (false, false),
        };
        for class in 0..self.longest_light.len() {
            state.queues.fair.set_meters(Account::new(class), light, within_share);
        }
        match step {
            // A light packet that finds the queues empty meets an idle link or a busy one by its flow.
            Step::Arrive { flow, light, .. } => self.enqueue(state, flow, light && flow % 2 == 0),
            _ if state.packets.is_empty() => {}
            Step::Send { .. } => self.dequeue(state, false),
            Step::Drop => self.dequeue(state, true),
        }
        state.queues.fair.forgive_turns(self.settings.quantum());
    }

    fn enqueue(&mut self, state: &mut State, flow: usize, idle: bool) {
        let (class, host) = self.flows[flow];
        let spread = |number: u32| (number + 1).wrapping_mul(0x9e37_79b9);
        let info = PacketInfo {
            flow_hash: spread(flow as u32).into(),
            host_hash: spread(host),
            ..PacketInfo::plain(Class::new(class), FULL)
        };
        let mut assignment = Assignment {
            buffer: info.class,
            when_full: self.settings.classes[info.class].when_full,
            account: Account::new(class),
            fair: true,
            link_idle: idle && state.packets.is_empty(),
            tag: Tag::FAIR,
        };
        let queues = &mut *state.queues;
        if queues
            .enqueue(&self.settings, &mut self.counters, &info, &mut assignment, state.now)
            .is_err()
        {
            return;
        }
        // A light packet has the bound of its place, or that of the light packets ahead of it.
        let own = self.last_turn(Stamp::new(state.now, queues.current.buffer));
        let ahead = state.packets.iter().filter(|it| self.class_of(it) == class);
        let promised = ahead.filter_map(|it| it.promised).fold(own, Nanos::max);
        let slot = queues.current.slot;
        let light =
            !assignment.fair || queues.fair.is_light(assignment.account, &queues.packets, slot);
        let promised = light.then_some(promised);
        state.packets.push(Queued { slot, flow, promised });
        if let Some(victim) = queues.arrival().pushed_out.map(SlotId::number) {
            state.remove(victim);
        }
    }

    /// With `drop`, the packet whose turn it is gets dropped, and the link stays free.
    fn dequeue(&mut self, state: &mut State, drop: bool) {
        let now = state.now + Nanos(PACKET_TIME);
        let settings = &self.settings;
        let in_time = state.queues.choose_and_examine(settings, &mut self.counters, now, &mut || 0);
        if state.queues.current.verdict == Verdict::Yield {
            // The new place is taken as the next packet is about to start, like any arrival.
            state.queues.pass_over(settings, &mut self.counters, state.now);
            return;
        }
        let slot = state.queues.chosen().0;
        let at = state.packets.iter().position(|it| it.slot == slot).expect("a queued packet");
        let class = self.class_of(&state.packets[at]);
        assert!(
            state.packets[..at]
                .iter()
                .all(|it| self.class_of(it) != class || it.promised.is_none()),
            "a light packet was passed"
        );
        let packet = state.remove(slot);
        assert!(in_time || packet.promised.is_none(), "a light packet was dropped");
        if drop || !in_time {
            state.queues.drop_chosen(settings, &mut self.counters);
            return;
        }
        state.queues.send_chosen(settings, &mut self.counters, now, &mut || 0);
        state.now = now;

        let stamp = state.queues.packets.get(slot).stamp;
        assert!(now <= self.last_turn(stamp), "a packet was sent late");
        if let Some(promised) = packet.promised {
            assert!(now <= promised, "a light packet missed its bound");
            let waited = now.since(stamp.arrived()).0 / PACKET_TIME;
            self.longest_light[class] = self.longest_light[class].max(waited);
        }
    }

    /// Checks the places, and returns a hash of all that the future depends on.
    fn examine(&self, State { queues, packets, now }: &State) -> u64 {
        let (mut hasher, queue) = (DefaultHasher::new(), &queues.buffers.queue);
        let mut unplaced: Vec<_> = packets.iter().map(|it| self.class_of(it)).collect();
        for place in queue.in_order().map(|id| queue.place(id)) {
            let turns_left = self.last_turn(place.stamp).since(*now).0 / PACKET_TIME;
            assert!(turns_left > 0, "a place was not served within its bound");
            let owner = unplaced.iter().position(|&class| class == place.account.index());
            unplaced.swap_remove(owner.expect("a class has more places than packets"));
            (place.account.index(), place.buffer, place.stamp.admitted_to(), turns_left)
                .hash(&mut hasher);
        }
        assert!(unplaced.is_empty(), "a packet has no place");

        // Only light packets have an order across flows.
        let mut packets = packets.clone();
        packets.sort_by_key(|it| (self.class_of(it), it.promised.is_none().then_some(it.flow)));
        for Queued { slot, flow, promised } in packets {
            let packet = queues.packets.get(slot);
            let deadline = packet.deadline.after(LinkTime::of(queues.link_used)).max(-1);
            let due = [Some(self.last_turn(packet.stamp)), promised];
            let due = due.map(|time| time.map(|time| time.since(*now).0));
            (flow, deadline, due, packet.stamp.admitted_to()).hash(&mut hasher);
        }
        queues.buffers.credits.hash(&mut hasher);
        queues.fair.outline(self.longest_light.len(), &mut hasher);
        hasher.finish()
    }
}

impl State {
    /// Whether it is sent or dropped, a packet must be the oldest of its flow. Only a light one may
    /// stay while a later one of its flow makes way in a full queue.
    fn remove(&mut self, slot: u16) -> Queued {
        let at = self.packets.iter().position(|it| it.slot == slot).expect("a queued packet");
        let packet = self.packets.remove(at);
        let mut earlier = self.packets[..at].iter().filter(|it| it.flow == packet.flow);
        assert!(earlier.all(|it| it.promised.is_some()), "a flow was reordered");
        packet
    }
}

/// Returns the longest wait of a light packet in each class, and what was counted on the way.
fn search(mut settings: Settings, flows: &[Flow]) -> (Vec<u64>, Box<Counters>) {
    (settings.flows, settings.max_charge) = (FlowMode::Fair, FULL);
    settings.shape(RATE);
    let longest_light = vec![0; settings.in_use().len()];
    let mut search = Search { settings, flows, counters: bytemuck::zeroed_box(), longest_light };
    let mut empty =
        State { queues: bytemuck::zeroed_box(), packets: Vec::new(), now: Nanos::from_millis(1) };
    empty.queues.clear();
    // Each flow begins with an entry of its own, and so does its host.
    for flow in (0..flows.len()).flat_map(|flow| [flow; 2]) {
        search.take(&mut empty, Step::Arrive { flow, light: true, within_share: true });
        search.take(&mut empty, Step::Drop);
    }
    let metered = |class: usize| settings.classes.0[class].share.pace != Pace::zeroed();
    let mut steps = vec![Step::Drop, Step::Send { within_share: true }];
    let in_last = flows.iter().any(|&(class, _)| class == settings.last.index());
    steps.extend((metered(0) || in_last).then_some(Step::Send { within_share: false }));
    for (flow, &(class, _)) in flows.iter().enumerate() {
        steps.extend([true, false].map(|light| Step::Arrive { flow, light, within_share: true }));
        steps.extend(metered(class).then_some(Step::Arrive {
            flow,
            light: false,
            within_share: false,
        }));
    }
    // A state takes 20 kB, so only the way to it is kept.
    let (mut seen, mut pending) = (HashSet::new(), VecDeque::from([Vec::<u8>::new()]));
    while let Some(way) = pending.pop_front() {
        let mut state = empty.clone();
        way.iter().for_each(|&step| search.take(&mut state, steps[usize::from(step)]));
        for (number, &step) in (0..).zip(&steps) {
            let mut next = state.clone();
            search.take(&mut next, step);
            if seen.insert(search.examine(&next)) {
                pending.push_back([&way[..], &[number]].concat());
            }
        }
    }
    (search.longest_light, search.counters)
}

fn dropped(counters: &Counters, reason: DropReason) -> bool {
    counters.accounts.iter().any(|class| class.drops[reason as usize] != 0)
}

#[test]
fn flows_and_hosts_of_the_top_class_that_overflow_into_the_next() {
    let (longest_light, counters) = search(Settings::new(&[2, 3], 1), &[(0, 0), (0, 1), (1, 0)]);
    assert_eq!(longest_light, [3, 5]);
    assert!(dropped(&counters, DropReason::Overdue) && dropped(&counters, DropReason::PushOut));
}

#[test]
fn flows_of_a_lower_class_that_higher_arrivals_overtake() {
    let (longest_light, counters) = search(Settings::new(&[1, 3], 1), &[(0, 0), (1, 0), (1, 0)]);
    assert_eq!(longest_light, [3, 5]);
    assert!(dropped(&counters, DropReason::Overdue));
}

#[test]
fn a_class_that_drops_its_overflow() {
    let mut settings = Settings::new(&[3, 4], 1);
    settings.classes[Class::TOP].overflow = Excess::Drop;
    let (longest_light, counters) = search(settings, &[(0, 0), (0, 0), (1, 0)]);
    assert_eq!(longest_light, [3, 7]);
    assert!(dropped(&counters, DropReason::Overflow));
}

#[test]
fn three_classes_with_shares() {
    let mut settings = Settings::new(&[1, 2, 3], 1);
    settings.classes.0[..2].iter_mut().for_each(|class| class.has_share = true);
    settings.classes[Class::TOP].share.pace = Pace::of(Rate(RATE.0 / 2));
    let (longest_light, counters) = search(settings, &[(0, 0), (1, 0)]);
    assert_eq!(longest_light[..2], [7, 6]);
    assert!(dropped(&counters, DropReason::PushOut));
}
