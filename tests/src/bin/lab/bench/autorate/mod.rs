//! A link whose rate moves, beside CAKE. docs/autorate.md gives the method.

mod course;

use super::peers::Shaper;
use crate::report::{self, ms};
use course::{PHASE, PHASES, SETTLE, TICK};
use lab::daemon::Daemon;
use lab::frames::DF;
use lab::radio::{Radio, Signal};
use lab::traffic::{Datagrams, Received, Transfer};
use lab::wire::wall_clock;
use lab::{Host, millis, quantile, seconds};
use nix::time::ClockId;
use std::ops::Range;
use std::time::Duration;

const ROUND_TRIP: Duration = millis(40);
const TRANSFERS: usize = 4;
const USAGE_TARGET: f64 = 0.85;
const DELAY_TARGET: Duration = millis(15);
const PROCESSOR_TARGET: f64 = 0.005;

#[derive(clap::Args)]
pub struct Args {
    /// Only the runs whose "direction shaper" holds all of these.
    words: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Contender {
    Fsb,
    CakeAtLeast,
    CakeAtMean,
    CakeAutorateIngress,
}

impl Contender {
    const ALL: [Self; 4] =
        [Self::Fsb, Self::CakeAtLeast, Self::CakeAtMean, Self::CakeAutorateIngress];

    fn name(self) -> &'static str {
        match self {
            Self::Fsb => "fsb",
            Self::CakeAtLeast => "CAKE at the least",
            Self::CakeAtMean => "CAKE at the mean",
            Self::CakeAutorateIngress => "CAKE autorate-ingress",
        }
    }

    /// Shapes both directions.
    fn shape(self, router: &Host) -> Option<Daemon<'_>> {
        if self == Self::Fsb {
            let policy = format!(
                "{{ rate: 12mbit, autorate: {{ min: 3mbit, max: 30mbit, reflectors: [{}] }} }}",
                Radio::REFLECTORS.join(", ")
            );
            let file = format!("interfaces: {{ wan: {{ egress: {policy}, ingress: {policy} }} }}");
            return Some(Daemon::start(router, &file));
        }
        let rate =
            if self == Self::CakeAtLeast { course::least_rate() } else { course::mean_rate() };
        for incoming in [false, true] {
            Shaper::Cake.shape_uplink(router, incoming, rate, "");
        }
        if self == Self::CakeAutorateIngress {
            router.run("tc qdisc change dev incoming root cake autorate-ingress");
        }
        None
    }
}

/// The measured part of a phase.
struct Window {
    on_wall_clock: Range<Duration>,
    possible_bits: f64,
    received_bits: f64,
}

/// A phase's figures.
struct Figures {
    usage: f64,
    delay: Duration,
}

struct Run {
    phases: Vec<Figures>,
    /// The daemon's share of a core.
    processor: Option<f64>,
    late_packets: Option<u64>,
}

/// Moves the link through its course.
fn play(radio: &Radio, transfers: &[Transfer]) -> Vec<Window> {
    let received = || 8.0 * transfers.iter().map(Transfer::received).sum::<u64>() as f64;
    let (start, mut last) = (wall_clock(), None);
    let phase = |index| {
        let begins = start + PHASE * index as u32;
        let (mut possible_bits, mut before) = (0.0, 0.0);
        for time in (0..).map(|ticks| TICK * ticks).take_while(|&time| time < PHASE) {
            let signal = course::signal(index, time);
            if last.replace(signal) != Some(signal) {
                radio.set(signal);
            }
            if time == SETTLE {
                (possible_bits, before) = (0.0, received());
            }
            if let Signal::Rate(rate) = signal {
                possible_bits += rate as f64 * TICK.as_secs_f64();
            }
            std::thread::sleep((begins + time + TICK).saturating_sub(wall_clock()));
        }
        let on_wall_clock = begins + SETTLE..begins + PHASE;
        Window { on_wall_clock, possible_bits, received_bits: received() - before }
    };
    (0..PHASES.len()).map(phase).collect()
}

/// The 90th percentile of what the packets sent in `window` waited beyond `least`.
fn added_delay(light: &Received, window: &Range<Duration>, least: Duration) -> Duration {
    let sent_in = light.packets.iter().filter(|it| window.contains(&(it.arrived - it.delay)));
    let delays: Vec<_> = sent_in.map(|packet| packet.delay.saturating_sub(least)).collect();
    quantile(&delays, 0.9).expect("some of the light flow arrives")
}

fn measure(contender: Contender, incoming: bool) -> Run {
    let radio = Radio::new(course::mean_rate(), ROUND_TRIP);
    let daemon = contender.shape(&radio.router);
    let used = || {
        let clock = ClockId::pid_cpu_clock_id(daemon.as_ref()?.pid()).unwrap();
        Some(Duration::from(clock.now().unwrap()))
    };
    std::thread::sleep(seconds(1));

    let light = Datagrams::light(DF).start(radio.route(incoming));
    let transfers: Vec<_> =
        (0..TRANSFERS).map(|_| Transfer::start(radio.route(incoming))).collect();
    let before = used();
    let windows = play(&radio, &transfers);
    let processor = used().zip(before).map(|(after, before)| after - before);
    drop(transfers);
    let light = light.finish(seconds(3));

    let least = if incoming { ROUND_TRIP } else { Duration::ZERO };
    let figures = |window: &Window| Figures {
        usage: window.received_bits / window.possible_bits,
        delay: added_delay(&light, &window.on_wall_clock, least),
    };
    let late = |status: &lab::Status| status.total(|class| class.late_packets);
    Run {
        phases: windows.iter().map(figures).collect(),
        processor: processor.map(|time| time.div_duration_f64(PHASE * PHASES.len() as u32)),
        late_packets: daemon.as_ref().map(|_| radio.router.statuses().iter().map(late).sum()),
    }
}

pub fn run(args: &Args) {
    let (mut rows, mut ours) = (Vec::new(), Vec::new());
    for (incoming, direction) in [(false, "egress"), (true, "ingress")] {
        for contender in Contender::ALL {
            let name = format!("{direction}, {}", contender.name());
            let wanted = args.words.iter().all(|word| name.contains(word));
            if !wanted || contender == Contender::CakeAutorateIngress && !incoming {
                continue;
            }
            let run = measure(contender, incoming);
            let cell = |it: &Figures| format!("{:.0}%, {}", 100.0 * it.usage, ms(it.delay));
            rows.push([name].into_iter().chain(run.phases.iter().map(cell)).collect());
            ours.extend((contender == Contender::Fsb).then_some(run));
        }
    }
    let names = PHASES.map(|phase| phase.name());
    let header: Vec<_> = ["link, Mbit/s"].into_iter().chain(names.iter().map(|it| &**it)).collect();
    let title = "The transfers' share of the true rate, and the light flow's added delay at p90";
    report::table(title, &header, rows);

    let phases = || ours.iter().flat_map(|run| &run.phases);
    let Some(delay) = phases().map(|it| it.delay).max() else { return };
    let usage = phases().map(|it| it.usage).fold(1.0, f64::min);
    let processor = ours.iter().filter_map(|run| run.processor).fold(0.0, f64::max);
    let late: u64 = ours.iter().filter_map(|run| run.late_packets).sum();
    let text =
        format!("transfers get 85% of the true rate or more: {:.1}% at worst", 100.0 * usage);
    report::target(usage >= USAGE_TARGET, &text);
    let text = format!("the light flow's added delay is under 15 ms: {} at worst", ms(delay));
    report::target(delay < DELAY_TARGET, &text);
    let text = format!("the daemon uses under 0.5% of a core: {:.2}%", 100.0 * processor);
    report::target(processor < PROCESSOR_TARGET, &text);
    report::target(late == 0, &format!("no packet is late: {late} were"));
}
