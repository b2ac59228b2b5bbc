//! The guarantee of `flows: fair`, by a search of every state that the real queues can reach.
//!
//! At each step any flow may send a packet of any size, light or heavy, within its class's share or
//! over it. Or the link may take one, or the packet whose turn it is may be dropped, which stands for
//! whatever CoDel, deadlines and `expire` could do.

use super::{Assignment, Queues, Verdict};
use crate::counters::{Account, Counters};
use crate::meter::Meter;
use crate::packets::{Stamp, Tag};
use crate::settings::{Excess, FlowMode, Policing};
use crate::{Bytes, Class, Nanos, Pace, PacketInfo, Rate, Settings, SlotId, bound};
use bytemuck::Zeroable;
use std::collections::{HashMap, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};

const FULL: Bytes = Bytes(1024);
const HALF: Bytes = Bytes(512);
/// At this rate a byte takes a nanosecond.
const RATE: Rate = Rate(8_000_000_000);

/// A flow's class, its host, and the sizes of its packets.
type Flow = (usize, u32, &'static [Bytes]);

/// What the search itself knows of a queued packet.
#[derive(Clone, Copy)]
struct Queued {
    slot: u16,
    flow: usize,
    /// For a light packet, the time by which the guarantee says that it has been sent.
    promised: Option<Nanos>,
}

#[derive(Clone)]
struct State {
    queues: Box<Queues<32, 64, 128>>,
    /// The queued packets, in the order of their arrival.
    packets: Vec<Queued>,
    /// When the link is free. An arrival that comes earlier waits for no more than the packet on the wire besides.
    now: Nanos,
}

#[derive(Clone, Copy)]
enum Action {
    Arrive { flow: usize, size: Bytes, light: bool },
    Send,
    Drop,
}

/// An action, and whether the classes are within their shares meanwhile.
type Step = (Action, bool);

struct Search<'a> {
    settings: Settings,
    flows: &'a [Flow],
    counters: Box<Counters>,
    /// The longest that a light packet took, by class.
    longest_light: Vec<Nanos>,
}

impl Search<'_> {
    /// When W ends for a place or a packet with this stamp.
    fn due(&self, stamp: Stamp) -> Nanos {
        let departures = bound::departures(&self.settings, stamp.admitted_to()).unwrap();
        stamp.arrived() + Nanos(departures * u64::from(FULL.0))
    }

    fn class_of(&self, packet: &Queued) -> usize {
        self.flows[packet.flow].0
    }

    fn take(&mut self, state: &mut State, (action, within_share): Step) {
        let light = matches!(action, Action::Arrive { light: true, .. });
        for account in (0..self.longest_light.len()).map(Account::new) {
            state.queues.fair.set_meter(account, light);
            let (share, debt) =
                (&mut state.queues.turns(account).share, Nanos(u64::from(!within_share) << 60));
            *share = Meter::zeroed();
            share.charge(debt, debt, Nanos::ZERO);
        }
        match action {
            // A light packet that finds the queues empty meets an idle link or a busy one by its flow.
            Action::Arrive { flow, size, light } => {
                self.enqueue(state, flow, size, light && flow % 2 == 1)
            }
            _ if state.packets.is_empty() => {}
            Action::Send | Action::Drop => {
                state.queues.serve_waiting(
                    &self.settings,
                    &mut self.counters,
                    state.now,
                    &mut || 0,
                );
                assert!(state.queues.buffers.queue.total() != 0, "the link is idle with a backlog");
                self.dequeue(state, matches!(action, Action::Drop));
            }
        }
        state.queues.fair.forgive_turns(self.settings.quantum());
    }

    fn enqueue(&mut self, state: &mut State, flow: usize, size: Bytes, idle: bool) {
        let (class, host, _) = self.flows[flow];
        let spread = |number: u32| (number + 1).wrapping_mul(0x9e37_79b9);
        let info = PacketInfo {
            flow_hash: spread(flow as u32).into(),
            host_hash: spread(host),
            ..PacketInfo::plain(Class::new(class), size)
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
        let slot = queues.current.slot;
        let light =
            !assignment.fair || queues.fair.is_light(assignment.account, &queues.packets, slot);
        let promised = light.then(|| self.due(Stamp::new(state.now, info.class)));
        state.packets.push(Queued { slot, flow, promised });
        if let Some(victim) = queues.arrival().pushed_out.map(SlotId::number) {
            state.remove(victim);
        }
    }

    /// With `drop`, the packet whose turn it is gets dropped, and the link stays free.
    fn dequeue(&mut self, state: &mut State, drop: bool) {
        let (settings, counters, queues) =
            (&self.settings, &mut *self.counters, &mut *state.queues);
        assert!(
            queues.buffers.queue.total() != 0 || queues.waiting != 0,
            "the link is idle with a backlog"
        );
        queues.ensure_place(settings, state.now);
        let in_time = queues.choose_and_examine(settings, counters, state.now, &mut || 0);
        if queues.current.verdict == Verdict::EndTurn {
            assert!(!queues.pass_over(settings, counters));
            return self.dequeue(state, drop);
        }
        let slot = queues.chosen().0;
        let end = state.now + Nanos(queues.packets.get(slot).charge.0.into());
        let stamps = [
            queues.packets.get(slot).stamp,
            queues.buffers.queue.place(queues.current.place).stamp,
        ];
        if drop || !in_time {
            queues.current.verdict = Verdict::Drop;
            queues.pass_over(settings, counters);
        } else {
            queues.send_chosen(settings, counters, end, &mut || 0);
            let stamps = [queues.packets.get(slot).stamp, stamps[1]];
            assert!(stamps.iter().all(|&it| end <= self.due(it)), "a packet or a place was late");
            state.now = end;
        }

        let at = state.packets.iter().position(|it| it.slot == slot).expect("a queued packet");
        let class = self.class_of(&state.packets[at]);
        let mut earlier = state.packets[..at].iter().filter(|it| self.class_of(it) == class);
        assert!(earlier.all(|it| it.promised.is_none()), "a light packet was passed");
        if let Some(promised) = state.remove(slot).promised {
            assert!(in_time && (drop || end <= promised), "a light packet missed its bound");
            self.longest_light[class] =
                self.longest_light[class].max(state.now.since(stamps[0].arrived()));
        }
    }

    /// A hash of all that the order of later packets depends on, and the time that each place and each light
    /// packet has left.
    fn examine(&self, State { queues, packets, now }: &State) -> (u64, Vec<Nanos>) {
        let (mut hasher, queue, mut times) =
            (DefaultHasher::new(), &queues.buffers.queue, Vec::new());
        for id in queue.in_order() {
            let place = queue.place(id);
            times.push(self.due(place.stamp).since(*now));
            let has_begun = queues.turns[place.account.index()].begun == id;
            let kind = place.is_open().then(|| place.is_prompt());
            (place.account.index(), place.buffer, kind, has_begun).hash(&mut hasher);
        }
        // Only light packets have an order across flows.
        let mut packets = packets.clone();
        packets.sort_by_key(|it| (self.class_of(it), it.promised.is_none().then_some(it.flow)));
        for Queued { slot, flow, promised } in packets {
            (flow, queues.packets.get(slot).charge.0, promised.is_some()).hash(&mut hasher);
            times.extend(promised.map(|it| it.since(*now)));
        }
        for (index, turns) in queues.turns[..self.longest_light.len()].iter().enumerate() {
            turns.outline(queues.fair.has_light(Account::new(index))).hash(&mut hasher);
        }
        queues.buffers.credits.hash(&mut hasher);
        queues.fair.outline(self.longest_light.len(), &mut hasher);
        (hasher.finish(), times)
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

/// For each class, the longest that a light packet took and its W, in halves of a full packet's time. The queues
/// hold `most_packets`, which shortens the search and takes nothing from the places.
fn search(mut settings: Settings, most_packets: u32, flows: &[Flow]) -> Vec<[u64; 2]> {
    (settings.flows, settings.max_charge) = (FlowMode::Fair, FULL);
    settings.shape(RATE);
    settings.packet_limit = most_packets;
    let longest_light = vec![Nanos::ZERO; settings.in_use().len()];
    let mut search = Search { settings, flows, counters: bytemuck::zeroed_box(), longest_light };
    let mut empty =
        State { queues: bytemuck::zeroed_box(), packets: Vec::new(), now: Nanos::from_millis(1) };
    empty.queues.clear();
    // Each flow begins with an entry of its own, and so does its host.
    for flow in (0..flows.len()).flat_map(|flow| [flow; 2]) {
        search.take(&mut empty, (Action::Arrive { flow, size: FULL, light: true }, true));
        search.take(&mut empty, (Action::Send, true));
    }
    let is_metered = |class: usize| settings.classes.0[class].ration.turn != Nanos::ZERO;
    let mut steps = vec![(Action::Drop, true), (Action::Send, true)];
    steps.extend(is_metered(0).then_some((Action::Send, false)));
    for (flow, &(class, _, sizes)) in flows.iter().enumerate() {
        for (&size, light) in sizes.iter().flat_map(|size| [(size, true), (size, false)]) {
            let action = Action::Arrive { flow, size, light };
            steps.extend(
                [(action, true)].into_iter().chain(is_metered(class).then_some((action, false))),
            );
        }
    }
    // A state takes 20 kB, so only the way to it is kept.
    let (mut seen, mut pending) =
        (HashMap::<_, Vec<Nanos>>::new(), VecDeque::from([Vec::<u8>::new()]));
    while let Some(way) = pending.pop_front() {
        let mut state = empty.clone();
        way.iter().for_each(|&step| search.take(&mut state, steps[usize::from(step)]));
        for (number, &step) in (0..).zip(&steps) {
            let mut next = state.clone();
            search.take(&mut next, step);
            // A state is worth another visit only if something in it has less time left than ever before.
            let (key, times) = search.examine(&next);
            let (is_new, least) =
                (!seen.contains_key(&key), seen.entry(key).or_insert(times.clone()));
            let shortened = least.iter_mut().zip(times).filter(|(least, time)| time < least);
            if shortened.map(|(least, time)| *least = time).count() != 0 || is_new {
                pending.push_back([&way[..], &[number]].concat());
            }
        }
    }
    let halves = |(index, longest): (usize, &Nanos)| {
        [
            longest.0 / u64::from(HALF.0),
            2 * bound::departures(&settings, Class::new(index)).unwrap(),
        ]
    };
    search.longest_light.iter().enumerate().map(halves).collect()
}

#[test]
fn flows_and_hosts_in_one_class() {
    let flows: [Flow; 3] = [(0, 0, &[FULL]), (0, 1, &[FULL]), (1, 0, &[FULL])];
    assert_eq!(search(Settings::new(&[2, 3], 1), 3, &flows), [[4, 4], [10, 12]]);
}

#[test]
fn small_packets_that_overtake_on_change() {
    assert_eq!(
        search(Settings::new(&[1, 3], 1), 4, &[(0, 0, &[HALF, FULL]), (1, 0, &[FULL])]),
        [[2, 2], [11, 12]]
    );
}

#[test]
fn light_packets_that_share_turns_in_a_class_that_drops_its_overflow() {
    let mut settings = Settings::new(&[2, 4], 1);
    settings.classes[Class::TOP].overflow = Excess::Drop;
    assert_eq!(search(settings, 4, &[(0, 0, &[HALF, FULL]), (0, 0, &[HALF])]), [[4, 4], [0, 16]]);
}

#[test]
fn three_classes_with_a_share() {
    let mut settings = Settings::new(&[1, 3, 6], 1);
    settings.classes[Class::TOP].share = Pace::of(Rate(RATE.0 / 2));
    assert_eq!(
        search(settings, 2, &[(0, 0, &[HALF]), (1, 0, &[FULL])]),
        [[2, 2], [7, 12], [0, 46]]
    );
}

#[test]
fn places_that_a_policer_demotes() {
    let mut settings = Settings::new(&[1, 3], 1);
    let pace = Pace::of(Rate(RATE.0 / 2));
    settings.classes[Class::TOP].policing =
        Policing { pace, burst: Nanos::ZERO, excess: Excess::Demote };
    assert_eq!(search(settings, 2, &[(0, 0, &[HALF, FULL]), (1, 0, &[FULL])]), [[2, 2], [11, 12]]);
}
