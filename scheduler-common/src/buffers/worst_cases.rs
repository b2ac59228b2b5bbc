//! The true worst cases, by a search of every state that the real buffers can reach.

use super::{Buffers, PlaceId};
use crate::counters::{Account, Counters};
use crate::settings::BufferRule::{self, Nested, Partial, Separate};
use crate::settings::WhenFull;
use crate::{Class, Nanos, Settings, bound};
use std::collections::{HashMap, HashSet};

type State = Buffers<32>;
/// Each buffer's level and credit, which is all that the future depends on.
type Key = [(u32, u32); 4];

struct Search {
    settings: Settings,
    counters: Box<Counters>,
    /// The longest wait from a state, by the waiting packet's place in it.
    waits: HashMap<(Key, usize), u64>,
}

fn key(state: &State) -> Key {
    [0, 1, 2, 3]
        .map(|buffer| (state.queue.level(Class::new(buffer)), state.credits[Class::new(buffer)]))
}

impl Search {
    fn classes(&self) -> std::ops::RangeInclusive<usize> {
        0..=self.settings.last.index()
    }

    /// Overflowing into a buffer is the same as arriving in it, so only the latter is tried.
    fn enqueue(
        &mut self,
        state: &State,
        class: usize,
    ) -> Option<(State, PlaceId, Option<PlaceId>)> {
        let (mut next, settings, counters) = (*state, &self.settings, &mut *self.counters);
        let buffer = next.find_room(settings, counters, Class::new(class), WhenFull::Drop)?;
        let place = next.take_place(buffer, Account::new(class), Nanos::ZERO);
        let victim = next.is_overfull(settings, buffer).then(|| next.queue.last(Class::BOTTOM));
        victim.inspect(|&victim| next.queue.release(victim));
        next.after_arrival(settings, counters, buffer);
        Some((next, place, victim))
    }

    fn serve(&mut self, state: &State) -> Option<(State, PlaceId)> {
        let (mut next, first) = (*state, (state.queue.total() != 0).then(|| state.queue.first())?);
        next.serve(&self.settings, &mut self.counters, first, Nanos::ZERO, &mut || 0);
        Some((next, first))
    }

    fn place(&mut self, state: &State, packet: PlaceId) -> usize {
        let (next, served) = self.serve(state).expect("the packet is queued");
        if served == packet { 0 } else { 1 + self.place(&next, packet) }
    }

    /// The most departures up to and including `packet`'s. A cycle would overflow the stack.
    fn longest_wait(&mut self, state: &State, packet: PlaceId) -> u64 {
        let here = (key(state), self.place(state, packet));
        if let Some(&wait) = self.waits.get(&here) {
            return wait;
        }
        let (after, served) = self.serve(state).expect("the packet is queued");
        let mut wait = 1 + if served == packet { 0 } else { self.longest_wait(&after, packet) };
        for class in self.classes() {
            if let Some((next, ..)) =
                self.enqueue(state, class).filter(|&(.., victim)| victim != Some(packet))
            {
                wait = wait.max(self.longest_wait(&next, packet));
            }
        }
        self.waits.insert(here, wait);
        wait
    }
}

/// Each class's true worst case, and its proven bound.
fn worst_cases(thresholds: &[u16], m: u32, rule: BufferRule) -> (Vec<u64>, Vec<u64>) {
    let mut settings = Settings::new(thresholds, m);
    settings.buffer_rule = rule;
    settings.derive();
    let mut search = Search { settings, counters: bytemuck::zeroed_box(), waits: HashMap::new() };
    let mut empty: State = bytemuck::Zeroable::zeroed();
    empty.clear();
    let (mut worst, mut seen, mut pending) =
        (vec![0; thresholds.len()], HashSet::new(), vec![empty]);
    while let Some(state) = pending.pop() {
        if !seen.insert(key(&state)) {
            continue;
        }
        pending.extend(search.serve(&state).map(|(next, _)| next));
        for class in search.classes() {
            if let Some((next, packet, _)) = search.enqueue(&state, class) {
                worst[class] = worst[class].max(search.longest_wait(&next, packet));
                pending.push(next);
            }
        }
    }
    (
        worst,
        search
            .classes()
            .map(|class| bound::departures(&settings, Class::new(class)).unwrap())
            .collect(),
    )
}

/// K, m, the true worst case, W, and the true worst case with separate buffers.
type Case = (&'static [u16], u32, &'static [u64], &'static [u64], &'static [u64]);

const CASES: [Case; 5] = [
    (&[4, 8], 1, &[4, 15], &[4, 16], &[4, 13]),
    (&[4, 8], 2, &[4, 22], &[4, 24], &[4, 17]),
    (&[3, 6, 9], 1, &[3, 12, 32], &[3, 12, 35], &[3, 10, 21]),
    (&[2, 5, 7], 2, &[2, 15, 43], &[2, 15, 49], &[2, 12, 25]),
    (&[2, 4, 6, 8], 1, &[2, 8, 23, 48], &[2, 8, 24, 54], &[2, 7, 15, 26]),
];

#[test]
fn nested_buffers() {
    for (thresholds, m, worst, bounds, _) in CASES {
        assert_eq!(
            worst_cases(thresholds, m, Nested),
            (worst.into(), bounds.into()),
            "K = {thresholds:?}, m = {m}"
        );
    }
}

#[test]
fn separate_buffers_have_the_bounds_of_the_manual() {
    assert_eq!(worst_cases(&[3, 6, 9], 1, Separate).1, [3, 6 + 1 + 3, 9 + 3 + 5 + 2 * 3]);
}

#[test]
fn separate_and_partial_buffers_keep_their_bounds() {
    for (thresholds, m, .., separate) in CASES {
        assert_eq!(worst_cases(thresholds, m, Separate).0, separate, "K = {thresholds:?}, m = {m}");
        for rule in [Separate, Partial] {
            let (worst, bounds) = worst_cases(thresholds, m, rule);
            assert!(
                worst.iter().zip(&bounds).all(|(worst, bound)| worst <= bound),
                "{rule:?}: {worst:?} {bounds:?}"
            );
        }
    }
}
