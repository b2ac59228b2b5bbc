//! What the hooks and the datapath tell each other through the shared map.

use crate::rig::{Dice, FULL};
use crate::traffic::{PACKET_TIME, diffserv4};
use bytemuck::Zeroable;
use scheduler_common::Signal;
use scheduler_common::counters::Account;
use scheduler_common::layout::OwedMark;
use scheduler_common::layout::relay::{Labels, Parcels, Stub};
use scheduler_common::layout::{
    Connection, Connections, OwedMarks, Passage, Shared, Word, wake_time,
};
use scheduler_common::settings::FlowMode;
use scheduler_common::{Bytes, Nanos};

const NOW: Nanos = Nanos::from_millis(100_000);

fn after(millis: u64) -> Nanos {
    NOW + Nanos::from_millis(millis)
}

#[test]
fn each_mark_is_owed_to_its_own_flow_once_and_for_a_while() {
    let marks = OwedMarks::zeroed();
    assert!(!marks.may_owe_any() && !marks.owes(0, Nanos::ZERO));
    let mark = |signal| OwedMark { signal, account: Account::new(3) };
    [7, 8].into_iter().for_each(|flow| marks.owe(flow, mark(Signal::Classic), NOW));
    assert_eq!([7, 8, 9, 7 + 1024].map(|flow| marks.owes(flow, NOW)), [true, true, false, false]);
    marks.pay(7);
    assert_eq!([7, 8].map(|flow| marks.owes(flow, after(1950))), [false, true]);
    assert!(marks.may_owe_any());
    assert!(!marks.owes(8, after(2050)) && !marks.may_owe_any());

    (0..3).for_each(|_| marks.owe(9, mark(Signal::Scalable), NOW));
    assert!(!marks.owes(9, after(150)));
    let counters = std::iter::from_fn(|| marks.owes(9, NOW).then(|| marks.pay(9)));
    counters.for_each(|counter| counter.set(counter.get() + 1));
    assert_eq!(marks.given[3].each_ref().map(|it| it.get()), [0, 3]);
}

#[test]
fn a_connection_reaches_the_qdisc_whole_or_not_at_all() {
    let table = Connections::zeroed();
    let of = |number: u32| Connection { host: [1, 2 + number, 3, u32::MAX], mark: 5 };
    let carried = [0, 1].map(|number| table.send(&of(number), true));
    assert_eq!(carried.map(|it| table.receive(it, true)), [Some(of(0)), Some(of(1))]);
    (2..5000).for_each(|number| _ = table.send(&of(number), true));
    assert_eq!(table.receive(carried[0], true), None, "its slot has been reused");

    let ipv4 = Connection { host: [9, 0, 0, 0], mark: 0 };
    assert_eq!(table.receive(table.send(&ipv4, false), false), Some(ipv4));
    assert_eq!(table.receive(Connections::NONE, false), None);
}

#[test]
fn a_parcel_keeps_its_labels_until_its_place_is_reused() {
    let (parcels, first) = (Parcels::zeroed(), 1 << 32);
    let labels = |number: u64| Labels { mark: number as u32, ..Labels::default() };
    let send = |number| {
        let start = parcels.send(number, [7; 12], labels(number));
        assert_eq!(bytemuck::pod_read_unaligned::<u64>(&start[..8]), number);
    };
    (first..=first + Parcels::COUNT as u64).for_each(send);
    let found = [first, first + 1].map(|number| parcels.receive(number));
    assert_eq!(found, [None, Some(([7; 12], labels(first + 1)))]);
}

#[test]
fn stubs_keep_their_time_and_sort_by_it() {
    let stubs = [(u64::from(u32::MAX), 9), (1 << 32, 0)].map(|(time, it)| Stub::new(time, it));
    assert!(stubs[0] < stubs[1]);
    assert_eq!(stubs.map(|stub| stub.seen_at().0), [(1 << 32) - 1, 1 << 32]);
}

#[test]
fn a_flood_of_probes_gets_a_burst_and_then_a_hundred_a_second() {
    let passage = Passage::zeroed();
    let admitted = |millis| (0..100).filter(|_| passage.admits_probe(after(millis))).count();
    assert_eq!([0, 0, 50, 5000].map(admitted), [32, 0, 5, 32]);
}

#[test]
fn packets_that_went_past_are_paid_for_in_instalments_unless_the_link_was_idle() {
    let passage = Passage::zeroed();
    let paid = |bytes, millis| {
        passage.owed.set(passage.owed.get() + bytes);
        let pay = || passage.instalment(Bytes(1000), after(millis)).0;
        std::iter::from_fn(|| passage.is_in_debt().then(pay)).take(1000).collect::<Vec<_>>()
    };
    assert_eq!(paid(7000, 0), [0]);
    assert_eq!(paid(7000, 250), [3000, 3000, 1000]);
    assert_eq!(paid(10_000_000, 300).iter().sum::<u32>(), 256 * 1024);
    assert_eq!(paid(7000, 551), [0]);
}

#[test]
fn the_datapath_takes_up_a_change_that_it_has_claimed_and_charges_the_link_for_debts() {
    let mut shared: Box<Shared> = bytemuck::zeroed_box();
    shared.scheduler.clear();
    let (word, settings) = (shared.header.exchange(), diffserv4(FlowMode::Fair));
    shared.banks[word.free().index()].settings = settings;
    shared.header.exchange.set(word.published(word.free()).0);
    for wins in [false, true] {
        assert!(shared.header.exchange().is_pending());
        let exchange = |word: &Word, _, new| wins.then(|| word.set(new)).is_some();
        shared.take_up_change(NOW, &mut Dice::default(), exchange);
        assert_eq!(*shared.scheduler.settings() == settings, wins);
    }
    let word = shared.header.exchange();
    assert!(!word.is_pending() && word.changes() == 1);

    shared.header.passage.paid_at.set(NOW.0);
    shared.header.passage.owed.set(FULL.0.into());
    shared.pay_debt(NOW);
    assert!(shared.scheduler.link_free_at().since(NOW).0.abs_diff(PACKET_TIME) <= 1);
}

#[test]
fn a_long_sleep_ends_early_at_one_time_however_often_it_is_asked_for() {
    assert_eq!(wake_time(after(4), NOW), after(4));
    let early = wake_time(after(100), NOW);
    assert!(NOW < early && early < after(5));
    assert_eq!(wake_time(after(100), Nanos(early.0 - 1)), early);
    assert_eq!(wake_time(after(100), early).since(early), Nanos(1 << 22));
}
