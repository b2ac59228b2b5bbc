//! Delay, goodput and fairness on a loaded link, beside other qdiscs.

use super::peers::Shaper;
use crate::report::{self, delay_and_loss, ms};
use lab::frames::{DF, EF};
use lab::traffic::{Datagrams, Received, Route, Transfer, TransferDelays};
use lab::wire::wall_clock;
use lab::{Host, Pair, Router, millis, quantile, seconds};
use scheduler_chart::{Axis, Chart, Point, Series, Stroke};
use std::path::PathBuf;
use std::time::Duration;

const WARM_UP: Duration = seconds(3);

#[derive(clap::Args)]
pub struct Args {
    #[arg(long)]
    plot: PathBuf,
    /// Only the runs whose "link scenario qdisc" holds all of these
    only: Vec<String>,
}

#[derive(Clone, Copy)]
struct Link {
    name: &'static str,
    rate: u64,
    round_trip: Duration,
    /// Whether traffic is shaped as it enters a router, instead of as it leaves its sender.
    ingress: bool,
    length: Duration,
}

const BASE: Link = Link {
    name: "20 Mbit/s",
    rate: 20_000_000,
    round_trip: Duration::ZERO,
    ingress: false,
    length: seconds(10),
};
const LINKS: [Link; 5] = [
    BASE,
    Link { name: "5 Mbit/s", rate: 5_000_000, length: seconds(20), ..BASE },
    Link { name: "200 Mbit/s", rate: 200_000_000, length: seconds(3), ..BASE },
    Link { name: "20 Mbit/s, 30 ms round trip", round_trip: millis(30), ..BASE },
    Link { name: "20 Mbit/s, ingress", ingress: true, ..BASE },
];

#[derive(Clone, Copy)]
struct Scenario {
    name: &'static str,
    transfers: usize,
    /// The DSCP of a UDP flow at 1.5 times the link's rate.
    flood: Option<u8>,
    light: &'static [u8],
}

const SCENARIOS: [Scenario; 4] = [
    Scenario { name: "uploads", transfers: 4, flood: None, light: &[EF, DF] },
    Scenario { name: "flood", transfers: 0, flood: Some(EF), light: &[DF] },
    Scenario { name: "eight", transfers: 8, flood: None, light: &[] },
    Scenario { name: "unresponsive", transfers: 8, flood: Some(DF), light: &[] },
];

struct Run {
    light: Vec<Received>,
    /// Of each TCP flow and then of the flood, in bits a second.
    goodputs: Vec<f64>,
    transfer_delays: Vec<Duration>,
    late: u64,
}

impl Run {
    fn goodput(&self) -> f64 {
        self.goodputs.iter().sum()
    }

    fn median_delay(&self) -> Duration {
        quantile(&self.transfer_delays, 0.5).unwrap_or_default()
    }

    /// Jain's index of the first `flows`.
    fn fairness(&self, flows: usize) -> f64 {
        let rates = &self.goodputs[..flows];
        rates.iter().sum::<f64>().powi(2)
            / (flows as f64 * rates.iter().map(|rate| rate * rate).sum::<f64>())
    }
}

fn measure(link: Link, scenario: Scenario, shaper: Shaper) -> Run {
    if link.ingress {
        let network = Router::new();
        shaper.shape_ingress(&network.router, "wan", link.rate);
        return load(
            link,
            scenario,
            network.downstream(),
            "v0",
            (shaper == Shaper::Fsb).then_some(&network.router),
        );
    }
    let pair = Pair::new();
    shaper.shape_egress(&pair.a, "v0", link.rate);
    if !link.round_trip.is_zero() {
        pair.b.run(&format!(
            "tc qdisc add dev v1 root netem delay {}ms limit 100000",
            link.round_trip.as_millis()
        ));
    }
    load(link, scenario, pair.forward(), "v1", (shaper == Shaper::Fsb).then_some(&pair.a))
}

fn load(link: Link, scenario: Scenario, route: Route, far_device: &str, fsb: Option<&Host>) -> Run {
    let capture = (scenario.name == "uploads")
        .then(|| TransferDelays::capture(route.from, route.to, far_device));
    let transfers: Vec<_> = (0..scenario.transfers).map(|_| Transfer::start(route)).collect();
    let heavy = scenario.flood.map(|dscp| Datagrams::heavy(dscp, link.rate * 3 / 2));
    let flood = heavy.map(|flood| flood.start(route));
    std::thread::sleep(WARM_UP.min(link.length / 2));

    let (start, before) =
        (wall_clock(), transfers.iter().map(Transfer::received).collect::<Vec<_>>());
    let light: Vec<_> =
        scenario.light.iter().map(|&dscp| Datagrams::light(dscp).start(route)).collect();
    std::thread::sleep(link.length);
    let end = wall_clock();
    let mut bytes: Vec<_> = transfers
        .iter()
        .zip(before)
        .map(|(transfer, before)| transfer.received() - before)
        .collect();
    let transfer_delays = capture.map(|capture| capture.finish(start)).unwrap_or_default();
    light.iter().for_each(|stream| stream.stop_sending());
    transfers.into_iter().for_each(|transfer| _ = transfer.finish());
    if let Some((flood, heavy)) = flood.zip(heavy) {
        let packets = flood.finish(Duration::ZERO).packets;
        bytes.push(
            (packets.iter().filter(|packet| (start..end).contains(&packet.arrived)).count()
                * heavy.bytes) as u64,
        );
    }
    Run {
        light: light.into_iter().map(|stream| stream.finish(seconds(5))).collect(),
        goodputs: bytes
            .iter()
            .map(|&bytes| 8.0 * bytes as f64 / (end - start).as_secs_f64())
            .collect(),
        transfer_delays,
        late: fsb.map_or(0, |host| host.status().total(|class| class.late_packets)),
    }
}

/// One shaper's runs on one link, in the order of [`SCENARIOS`].
type Runs = [Option<Run>; 4];

fn row(shaper: Shaper, [uploads, flood, eight, unresponsive]: &Runs) -> Vec<String> {
    let cell =
        |run: &Option<Run>, text: &dyn Fn(&Run) -> String| run.as_ref().map_or("-".into(), text);
    vec![
        shaper.name().into(),
        cell(uploads, &|run| delay_and_loss(&run.light[0])),
        cell(uploads, &|run| delay_and_loss(&run.light[1])),
        cell(flood, &|run| delay_and_loss(&run.light[0])),
        cell(uploads, &|run| format!("{:.2}", run.goodput() / 1e6)),
        cell(uploads, &|run| ms(run.median_delay())),
        cell(eight, &|run| format!("{:.3}", run.fairness(8))),
        cell(unresponsive, &|run| format!("{:.3}", run.fairness(8))),
        cell(unresponsive, &|run| format!("{:.0}%", 100.0 * run.goodputs[8] / run.goodput())),
    ]
}

fn check_targets(link: Link, fsb: &Runs, cake: &Runs) {
    let packet_time = Duration::from_secs_f64(1514.0 * 8.0 / link.rate as f64);
    for (scenario, (ours, theirs)) in SCENARIOS.iter().zip(fsb.iter().zip(cake)) {
        let Some((ours, theirs)) = ours.as_ref().zip(theirs.as_ref()) else { continue };
        let target = |met, what: &str| report::target(met, &format!("{}: {what}", scenario.name));
        for (dscp, (ours, theirs)) in
            scenario.light.iter().zip(ours.light.iter().zip(&theirs.light))
        {
            let limit = theirs.delay(0.99).unwrap_or_default() + 2 * packet_time;
            let flow = if *dscp == EF { "EF" } else { "unmarked" };
            let met = ours.lost() == 0 && ours.delay(0.99).is_some_and(|delay| delay <= limit);
            target(met, &format!("the {flow} light flow within {}, with no loss", ms(limit)));
        }
        if scenario.name == "uploads" {
            let (share, limit) =
                (ours.goodput() / theirs.goodput(), millis(20).max(16 * packet_time));
            target(
                share >= 0.97,
                &format!("goodput {:.1}% of CAKE's, at least 97%", 100.0 * share),
            );
            target(
                ours.median_delay() <= limit,
                &format!("their own median delay within {}", ms(limit)),
            );
        }
        if scenario.transfers == 8 {
            let all = ours.goodputs.len();
            let least = ours.fairness(8).min(ours.fairness(all));
            target(
                least >= 0.95,
                &format!(
                    "Jain's index {:.3} among all {all} flows, at least 0.95",
                    ours.fairness(all)
                ),
            );
        }
    }
    let late: u64 = fsb.iter().flatten().map(|run| run.late).sum();
    report::target(late == 0, &format!("{late} late packets"));
}

pub fn run(args: &Args) {
    for (index, link) in LINKS.into_iter().enumerate() {
        let runs = Shaper::ALL.map(|shaper| {
            SCENARIOS.map(|scenario| {
                let name = format!("{}; {} {}", link.name, scenario.name, shaper.name());
                args.only
                    .iter()
                    .all(|word| name.contains(word))
                    .then(|| measure(link, scenario, shaper))
            })
        });
        let measured: Vec<_> = Shaper::ALL
            .into_iter()
            .zip(&runs)
            .filter(|(_, runs)| runs.iter().any(Option::is_some))
            .collect();
        if measured.is_empty() {
            continue;
        }
        let header = [
            "qdisc",
            "EF",
            "unmarked",
            "under a flood",
            "goodput",
            "own delay",
            "Jain",
            "with UDP",
            "UDP's share",
        ];
        report::table(link.name, &header, measured.iter().map(|&(shaper, runs)| row(shaper, runs)));
        check_targets(link, &runs[0], &runs[1]);
        if index == 0 && runs.iter().flatten().all(Option::is_some) {
            draw(args, &runs);
        }
    }
}

fn draw(args: &Args, runs: &[Runs]) {
    let chart = |title: &str, scenario: usize, delays: &dyn Fn(&Run) -> Vec<Duration>| {
        let curve = |(colour, (shaper, runs)): (usize, (Shaper, &Runs))| {
            let delays = runs[scenario].as_ref().map(delays).unwrap_or_default();
            let point = |percent: f64| {
                Some(Point::exact(quantile(&delays, percent / 100.0)?.as_secs_f64() * 1e3, percent))
            };
            let points = (1..=100).map(f64::from).filter_map(point).collect();
            // Dashed, so that fsb's curve shows through where they coincide.
            Series {
                label: shaper.name().into(),
                colour,
                stroke: if colour == 0 { Stroke::Line } else { Stroke::Dashes },
                points,
            }
        };
        let (x, y) =
            (Axis::logarithmic("one-way delay, ms"), Axis::linear("% of the packets received"));
        Chart {
            title: title.into(),
            x,
            y,
            series: Shaper::ALL.into_iter().zip(runs).enumerate().map(curve).collect(),
        }
    };
    let charts = [
        chart("An EF light flow beside four uploads", 0, &|run| run.light[0].delays()),
        chart("An unmarked light flow beside four uploads", 0, &|run| run.light[1].delays()),
        chart("An unmarked light flow under an EF flood", 1, &|run| run.light[0].delays()),
        chart("The four uploads themselves", 0, &|run| run.transfer_delays.clone()),
    ];
    scheduler_chart::save(&charts, &args.plot).unwrap();
}
