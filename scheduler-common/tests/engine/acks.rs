//! The ACK filter, from a segment's bytes to what leaves.

use crate::rig::{FULL, Rig, cases};
use crate::traffic::{DEFAULT, PACKET_TIME, diffserv4, packet};
use proptest::collection::vec;
use proptest::prelude::*;
use scheduler_common::classify::{LinkLayer, PacketFacts, classify};
use scheduler_common::counters::DropReason;
use scheduler_common::settings::{AckFilter, FlowKey, FlowMode};
use scheduler_common::{Bytes, Nanos, Settings};

#[derive(Clone, Copy, Debug, PartialEq)]
enum News {
    Duplicate,
    Window,
    Data,
    Sack,
    Flag(u16),
    Congestion,
}

const NEWS: [News; 12] = {
    use News::*;
    let [fin, syn, rst, urg, ece, cwr, ae] =
        [Flag(1), Flag(2), Flag(4), Flag(0x20), Flag(0x40), Flag(0x80), Flag(0x100)];
    [Duplicate, Window, Data, Sack, Congestion, fin, syn, rst, urg, ece, cwr, ae]
};

/// One end of a TCP connection.
struct Receiver {
    port: u16,
    ipv6: bool,
    sequence: u32,
    acknowledged: u32,
    window: u16,
}

impl Receiver {
    /// Its numbers wrap round within a few ACKs.
    fn new(port: u16) -> Self {
        Self { port, ipv6: port % 2 == 1, sequence: 7, acknowledged: u32::MAX - 9000, window: 500 }
    }

    fn segment(&mut self, news: Option<News>) -> Vec<u8> {
        let is = |kind| news == Some(kind);
        self.acknowledged =
            self.acknowledged.wrapping_add(if is(News::Duplicate) { 0 } else { 2896 });
        self.window += u16::from(is(News::Window));
        let mut options = [[1, 1, 8, 10], self.acknowledged.to_be_bytes(), [9; 4]].concat();
        if is(News::Sack) {
            options.extend([1, 1, 5, 10, 0, 0, 0, 1, 0, 0, 0, 2]);
        }
        let flags = if let Some(News::Flag(flag)) = news { flag } else { 0 };
        let control = (5 + options.len() as u16 / 4) << 12 | 0x10 | flags;
        let tcp = [
            &[self.port, 443].map(u16::to_be_bytes).concat()[..],
            &[self.sequence, self.acknowledged].map(u32::to_be_bytes).concat(),
            &[control, self.window, 0, 0].map(u16::to_be_bytes).concat(),
            &options,
            &vec![0; is(News::Data).into()],
        ]
        .concat();
        self.sequence += u32::from(is(News::Data));
        let (ecn, length) = (if is(News::Congestion) { 3 } else { 0 }, tcp.len() as u8);
        if self.ipv6 {
            return [&[0x60, ecn << 4, 0, 0, 0, length, 6, 64][..], &[1; 32], &tcp].concat();
        }
        [&[0x45, ecn, 0, 20 + length, 0, 0, 0x40, 0, 64, 6, 0, 0][..], &[1; 8], &tcp].concat()
    }
}

fn filtering(filter: AckFilter) -> Settings {
    let mut settings = diffserv4(FlowMode::Fair);
    (settings.ack_filter, settings.by_dscp) = (filter, [settings.default_class; 64]);
    settings
}

fn offer(rig: &mut Rig, bytes: &[u8]) -> u32 {
    let facts = PacketFacts::new(LinkLayer::RawIp, Bytes(bytes.len() as u32));
    let info = classify(bytes, &facts, rig.engine.settings(), || unreachable!("no rules"));
    rig.offer(&info).expect("room")
}

/// Which of these segments leave, if all come while the link is busy.
fn survivors(filter: AckFilter, port: u16, segments: &[Option<News>]) -> Vec<u32> {
    let (mut rig, mut receiver) = (Rig::new(&filtering(filter)), Receiver::new(port));
    rig.offer(&packet(DEFAULT, FULL, 0));
    rig.dequeue();
    segments.iter().for_each(|&news| _ = offer(&mut rig, &receiver.segment(news)));
    let sent: Vec<_> = rig.drain().into_iter().map(|number| number - 1).collect();
    assert_eq!(rig.drops(DropReason::AckFilter), (segments.len() - sent.len()) as u64);
    sent
}

#[test]
fn of_a_run_of_plain_acks_the_first_and_the_last_leave() {
    for port in [1, 2] {
        assert_eq!(survivors(AckFilter::On, port, &[None; 20]), [0, 19]);
        assert_eq!(survivors(AckFilter::Aggressive, port, &[None; 20]), [0, 19]);
        assert_eq!(survivors(AckFilter::Off, port, &[None; 20]).len(), 20);
    }
}

#[test]
fn only_the_aggressive_filter_replaces_a_flows_only_queued_ack() {
    for (filter, left) in [(AckFilter::On, 2), (AckFilter::Aggressive, 1)] {
        let (mut rig, mut receiver) = (Rig::new(&filtering(filter)), Receiver::new(2));
        offer(&mut rig, &receiver.segment(None));
        rig.dequeue();
        (0..5).for_each(|_| _ = offer(&mut rig, &receiver.segment(None)));
        let sent = rig.drain();
        assert_eq!((sent.len(), sent.last()), (left, Some(&5)));
    }
}

#[test]
fn acks_whose_window_is_being_used_up_leave_an_upload_most_of_the_link() {
    let (mut rig, mut receiver) = (Rig::new(&filtering(AckFilter::On)), Receiver::new(2));
    receiver.window = u16::MAX;
    let (start, mut acks, mut sent) = (rig.now, Vec::new(), Vec::new());
    for step in 0..5000 {
        sent.extend(rig.run_until(start + Nanos(step * PACKET_TIME / 20)));
        receiver.window -= 2;
        acks.push(offer(&mut rig, &receiver.segment(None)));
        if rig.engine.backlog() < 6 {
            rig.offer(&packet(DEFAULT, FULL, 0));
        }
    }
    let full_packets =
        sent.iter().filter(|(number, _)| acks.binary_search(number).is_err()).count();
    assert!(full_packets > 250 * 9 / 10, "{full_packets} of 250");
}

#[test]
fn an_ack_with_news_always_leaves() {
    for (news, port) in NEWS.into_iter().flat_map(|news| [(news, 1), (news, 2)]) {
        let segments = [&[None; 4][..], &[Some(news); 2], &[None; 4]].concat();
        let sent = survivors(AckFilter::Aggressive, port, &segments);
        assert!(
            [3, 4, 5, 9].iter().all(|it| sent.contains(it)) && sent.len() < 10,
            "{news:?}: {sent:?}"
        );
    }
}

proptest! {
    #![proptest_config(cases(300))]

    #[test]
    fn only_redundant_acks_are_dropped_and_no_connection_is_reordered(
        aggressive: bool,
        one_queue: bool,
        steps in vec((0..3_usize, proptest::option::weighted(0.15, 0..NEWS.len()), 0..40_000_u64), 1..100),
    ) {
        let mut settings = filtering(if aggressive { AckFilter::Aggressive } else { AckFilter::On });
        settings.flow_key = if one_queue { FlowKey::Host } else { FlowKey::Connection };
        let (mut rig, mut sent) = (Rig::new(&settings), Vec::new());
        let mut receivers = [1, 2, 4].map(Receiver::new);
        for &(connection, news, gap) in &steps {
            offer(&mut rig, &receivers[connection].segment(news.map(|at| NEWS[at])));
            sent.extend(rig.run_until(rig.now + Nanos(gap)).into_iter().map(|(number, _)| number));
        }
        sent.extend(rig.drain());
        prop_assert_eq!(sent.len() + rig.evicted.len(), steps.len());
        for connection in 0..3 {
            let own = |number: &u32| steps[*number as usize].0 == connection;
            prop_assert!(sent.iter().copied().filter(own).is_sorted());
            for dropped in rig.evicted.iter().copied().filter(own) {
                let next = (dropped + 1..steps.len() as u32).find(own).expect("a later ACK");
                prop_assert_eq!([dropped, next].map(|it| steps[it as usize].1), [None; 2]);
            }
        }
    }
}
