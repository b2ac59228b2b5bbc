//! The engine's own time on this machine's processor, which instruction counts do not show.

use crate::report;
use lab::frames::{self, AF41, CS1, DF, EF};
use nix::time::ClockId;
use scheduler_common::classify::{LinkLayer, PacketFacts, classify};
use scheduler_common::settings::{FlowMode, HostSide};
use scheduler_common::{Bytes, Class, Departure, Nanos, Rate, Scheduler, Settings};
use std::hint::black_box;
use std::time::Duration;

const PACKETS: usize = 10_000_000;
const DSCPS: [u8; 4] = [EF, AF41, DF, CS1];
const BACKLOGS: [u32; 3] = [0, 1000, 60_000];

/// To classify, queue and send a packet, with 64 flows over four classes.
fn nanos_a_packet(flows: FlowMode, backlog: u32) -> f64 {
    let mut settings = Settings::new(&[65_200, 65_300, 65_400, 65_500], 1);
    DSCPS
        .iter()
        .enumerate()
        .for_each(|(class, &dscp)| settings.by_dscp[usize::from(dscp)] = Class::new(class));
    (settings.flows, settings.default_class) = (flows, Class::new(2));
    (settings.hosts, settings.ecn) = (HostSide::Source, true);
    if flows != FlowMode::Off {
        settings.inner_side = HostSide::Source;
    }
    settings.shape(Rate::MAX);
    let mut scheduler: Box<Scheduler> = bytemuck::zeroed_box();
    scheduler.clear();
    scheduler.configure(&settings, Nanos::ZERO, &mut || 0);

    let frame = |flow: u16| {
        frames::ethernet(
            frames::IPV4,
            &frames::ipv4(DSCPS[usize::from(flow) % 4], frames::UDP, &frames::udp(flow, 9, 30, 0)),
        )
    };
    let (frames, facts) =
        ((0..64).map(frame).collect::<Vec<_>>(), PacketFacts::new(LinkLayer::Ethernet, Bytes(64)));
    let clock = || Duration::from(ClockId::CLOCK_THREAD_CPUTIME_ID.now().unwrap());
    let start = clock();
    for (count, frame) in frames.iter().cycle().take(PACKETS).enumerate() {
        let now = Nanos(100 * count as u64);
        let info = classify(black_box(&frame[..]), &facts, scheduler.settings(), || None);
        black_box(scheduler.enqueue(&info, now));
        if scheduler.backlog() > backlog {
            assert!(matches!(scheduler.dequeue(now, &mut || 0), Departure::Send(_)));
        }
    }
    (clock() - start).as_nanos() as f64 / PACKETS as f64
}

pub fn run() {
    let row = |(name, flows): (&str, FlowMode)| {
        [name.into()]
            .into_iter()
            .chain(BACKLOGS.map(|backlog| format!("{:.1}", nanos_a_packet(flows, backlog))))
            .collect()
    };
    let header = ["flows", "empty queue", "1,000 queued", "60,000 queued"];
    report::table(
        "The engine's nanoseconds a packet",
        &header,
        [("off", FlowMode::Off), ("fair", FlowMode::Fair), ("wfq", FlowMode::Wfq)].map(row),
    );
}
