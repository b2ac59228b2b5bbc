//! Turns a run's measurements into the figures of its row, each with its target.

use super::catalogue::{Part, Role, Scene};
use super::targets::Target;
use lab::traffic::mix::Measured;
use lab::{Status, quantile};
use lab_scenes::link::Link;
use std::collections::BTreeMap;

#[derive(Clone, Copy)]
enum Limit {
    AtMost(f64),
    AtLeast(f64),
    CakePlus(f64),
    CakeTimes(f64),
    ShareOfCake(f64),
}

pub struct Figure {
    /// Infinite for a delay of which nothing arrived.
    value: f64,
    pub text: String,
    target: Option<(Target, Limit)>,
}

impl Figure {
    /// To three digits or so.
    fn new(value: f64, unit: &str) -> Self {
        let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
        let decimals = if value == 0.0 { 0 } else { decimals };
        Self { value, text: format!("{value:.decimals$}{unit}"), target: None }
    }

    fn held_to(self, target: Target, limit: Limit) -> Self {
        Self { target: Some((target, limit)), ..self }
    }

    fn count(count: u64, target: Target) -> Self {
        let target = Some((target, Limit::AtMost(0.0)));
        Self { value: count as f64, text: count.to_string(), target }
    }

    /// `None` if it has no target, or one that needs CAKE's figure and there is none.
    pub fn verdict(&self, cake: Option<&Self>) -> Option<(Target, bool)> {
        let (target, limit) = self.target?;
        let met = match limit {
            Limit::AtMost(most) => self.value <= most,
            Limit::AtLeast(least) => self.value >= least,
            Limit::CakePlus(margin) => self.value <= cake?.value + margin,
            Limit::CakeTimes(factor) => self.value <= cake?.value * factor,
            Limit::ShareOfCake(factor) => self.value >= cake?.value * factor,
        };
        Some((target, met && self.value.is_finite()))
    }
}

pub struct Cell {
    pub heading: String,
    pub figures: Vec<Figure>,
}

fn cell(heading: impl Into<String>, figures: impl IntoIterator<Item = Figure>) -> Cell {
    Cell { heading: heading.into(), figures: figures.into_iter().collect() }
}

fn mbit(bytes: u64, link: Link) -> Figure {
    Figure::new(bytes as f64 * 8e-6 / link.length().as_secs_f64(), "")
}

fn of_part(scene: &Scene, link: Link, part: &Part, measured: &Measured) -> Cell {
    let ms = |fraction| {
        let time = quantile(&measured.times, fraction);
        Figure::new(time.map_or(f64::INFINITY, |time| time.as_secs_f64() * 1e3), "")
    };
    let near_cake = |fraction, target| ms(fraction).held_to(target, Limit::CakeTimes(1.1));
    let loss = || {
        Figure::new(100.0 * measured.lost as f64 / measured.sent as f64, "%")
            .held_to(Target::NoLoss, Limit::AtMost(0.0))
    };
    let mut goodput = mbit(measured.bytes, link);
    if let Role::Keeping(share) = part.role {
        goodput =
            goodput.held_to(Target::KeptShare, Limit::AtLeast(share * link.rate as f64 / 1e6));
    }
    let (legend, figures) = match part.role {
        Role::Light => {
            let limit = Limit::CakePlus(link.packet_time().as_secs_f64() * 1e3);
            ("p99, lost", vec![ms(0.99).held_to(Target::LightDelay, limit), loss()])
        }
        Role::Video => {
            let [median, tail] = [0.5, 0.99].map(|it| near_cake(it, Target::FrameDelay));
            ("p50, p99, lost", vec![median, tail, loss()])
        }
        Role::Flood => ("Mbit/s", vec![goodput]),
        Role::Pages => ("p50, p90", [0.5, 0.9].map(|it| near_cake(it, Target::LoadTime)).into()),
        Role::Transfers | Role::Keeping(_) => {
            let [median, tail] = [0.5, 0.99].map(|it| near_cake(it, Target::OwnDelay));
            if scene.ecn {
                let resent = Figure::count(measured.lost, Target::NothingResent);
                ("Mbit/s, p50, p99, resent", vec![goodput, median, tail, resent])
            } else {
                ("Mbit/s, p50, p99", vec![goodput, median, tail])
            }
        }
    };
    cell(format!("{}: {legend}", part.name), figures)
}

fn is_greedy(part: &Part) -> bool {
    matches!(part.role, Role::Flood | Role::Transfers | Role::Keeping(_))
}

/// How far from their mean the hosts are that would take all of the unmarked class, if several.
fn host_spread(parts: &[Part], measured: &[Measured]) -> Option<Figure> {
    let unmarked = || parts.iter().zip(measured).filter(|(part, _)| part.source.dscp == 0);
    let greedy = unmarked().filter(|(part, _)| is_greedy(part));
    let mut hosts: BTreeMap<_, _> = greedy.map(|(part, _)| (part.source.host, 0.0)).collect();
    for (part, measured) in unmarked() {
        hosts.entry(part.source.host).and_modify(|bytes| *bytes += measured.frame_bytes as f64);
    }
    let mean = hosts.values().sum::<f64>() / hosts.len() as f64;
    let furthest = hosts.values().map(|bytes| (bytes - mean).abs()).fold(0.0, f64::max);
    let spread = Figure::new(100.0 * furthest / mean, "%");
    (hosts.len() > 1).then(|| spread.held_to(Target::EqualShares, Limit::AtMost(10.0)))
}

fn drops(status: &Status) -> Vec<Figure> {
    let mut totals = BTreeMap::new();
    for (reason, &count) in status.classes.iter().flat_map(|class| &class.drops) {
        *totals.entry(reason).or_insert(0) += count;
    }
    let figure = |(reason, count): (&String, u64)| Figure {
        value: count as f64,
        text: format!("{reason} {count}"),
        target: None,
    };
    totals.into_iter().filter(|&(_, count)| count > 0).map(figure).collect()
}

/// `status` is fsb's, if the run was.
pub fn row(
    scene: &Scene,
    link: Link,
    parts: &[Part],
    measured: &[Measured],
    status: Option<&Status>,
) -> Vec<Cell> {
    let each = parts.iter().zip(measured);
    let mut row: Vec<_> = each.map(|(part, it)| of_part(scene, link, part, it)).collect();
    if parts.iter().any(is_greedy) {
        let total = mbit(measured.iter().map(|it| it.bytes).sum(), link);
        row.push(cell("all: Mbit/s", [total.held_to(Target::Goodput, Limit::ShareOfCake(0.98))]));
    }
    row.extend(host_spread(parts, measured).map(|spread| cell("hosts' spread", [spread])));
    if measured.iter().any(|it| it.sent > 0) {
        let reordered = measured.iter().map(|it| it.reordered).sum();
        row.push(cell("reordered", [Figure::count(reordered, Target::InOrder)]));
    }
    let late = status.map(|status| status.total(|class| class.late_packets));
    row.push(cell("late", late.map(|late| Figure::count(late, Target::OnTime))));
    row.push(cell("drops", status.map(drops).unwrap_or_default()));
    row
}
