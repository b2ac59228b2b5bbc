//! The metrics' names, labels and meanings.

use super::Expected;
use crate::attachment::{AttachmentCounters, ClassStatus, Status};
use crate::autorate::{Health, Standing};
use crate::human::seconds;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{
    DescriptorEncoder, EncodeLabelSet, MetricEncoder, NoLabelSet, prometheus_text,
};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use scheduler_common::counters::{ClassCounters, Counter, DropReason, Histogram};
use scheduler_common::layout::Obstacle;
use std::collections::BTreeMap;
use std::fmt;

/// The engine has this many buckets to each doubling of the delay, and we export their sum.
const BUCKETS_PER_DOUBLING: usize = 4;

/// A name, which for a counter lacks its `_total`, the help, and where the value comes from.
type Metric<Source, Value> = (&'static str, &'static str, fn(&Source) -> Value);

const CLASS_GAUGES: [Metric<ClassStatus, Option<f64>>; 3] = [
    ("fsb_backlog_packets", "Packets queued.", |it| Some(it.counters.backlog() as f64)),
    ("fsb_threshold_packets", "The class's threshold.", |it| it.threshold.map(f64::from)),
    ("fsb_delay_bound_seconds", "The class's delay bound; absent where it has none.", |it| {
        it.delay_bound.map(seconds)
    }),
];

/// Rates are in bytes, as Prometheus would have them.
const ATTACHMENT_GAUGES: [Metric<Status, Option<f64>>; 4] = [
    ("fsb_rate_bytes_per_second", "The rate that it shapes to now; absent without one.", |it| {
        Some(it.rate_bits_per_second? as f64 / 8.0)
    }),
    ("fsb_autorate_working", "1 while the daemon probes and gets answers.", |it| {
        Some(it.autorate.as_ref()?.state.problem().is_none().into())
    }),
    ("fsb_autorate_delay_seconds", "What the path beyond fsb adds to its least delay.", |it| {
        it.autorate.as_ref()?.delay
    }),
    (
        "fsb_autorate_advised_bytes_per_second",
        "A fixed rate that would do; absent until there is one.",
        |it| Some(it.autorate.as_ref()?.advised_bits_per_second? as f64 / 8.0),
    ),
];

const REFLECTOR_COUNTERS: [Metric<Standing, u64>; 2] = [
    ("fsb_reflector_probes", "Probes sent to the reflector.", |it| it.probes),
    ("fsb_reflector_answers", "Probes that the reflector answered.", |it| it.answers),
];

const REFLECTOR_GAUGES: [Metric<Standing, Option<f64>>; 2] = [
    ("fsb_reflector_round_trip_seconds", "The round trip of the reflector's last answer.", |it| {
        it.round_trip
    }),
    (
        "fsb_reflector_timestamps",
        "1 if the reflector's timestamps tell the directions apart.",
        |it| Some(it.timestamps.into()),
    ),
];

/// Writes the page in Prometheus's own text format, which every version scrapes and `promtool`
/// checks.
pub fn render(statuses: Vec<Status>, expected: Vec<Expected>) -> Result<String, fmt::Error> {
    let mut registry = Registry::default();
    registry.register_collector(Box::new(Reading { statuses, expected }));
    let mut page = String::new();
    prometheus_text::encode(&mut page, &registry).map(|()| page)
}

#[derive(Debug)]
struct Reading {
    statuses: Vec<Status>,
    expected: Vec<Expected>,
}

type Label<'a> = (&'static str, &'a str);

fn hook_labels<'a>(device: &'a str, direction: &'a str) -> Vec<Label<'a>> {
    vec![("device", device), ("direction", direction)]
}

/// What every series of an attachment is labelled with.
fn labels_of(status: &Status) -> Vec<Label<'_>> {
    let mut labels = hook_labels(&status.device, status.direction);
    if let Some(pod) = &status.pod {
        let names = [("namespace", &pod.namespace), ("pod", &pod.name)];
        labels
            .extend(names.into_iter().filter_map(|(label, name)| Some((label, name.as_deref()?))));
    }
    labels
}

fn count(family: &mut MetricEncoder, labels: &impl EncodeLabelSet, value: u64) -> fmt::Result {
    family.encode_family(labels)?.encode_counter::<NoLabelSet, _, u64>(&value, None)
}

fn encode_counter<'a, Source: 'a>(
    encoder: &mut DescriptorEncoder,
    counter: &Counter<Source>,
    mut series: impl Iterator<Item = (Vec<Label<'a>>, &'a Source)>,
) -> fmt::Result {
    let name = format!("fsb_{}", counter.name);
    let mut family =
        encoder.encode_descriptor(&name, counter.description(), None, MetricType::Counter)?;
    series.try_for_each(|(labels, source)| count(&mut family, &labels, (counter.read)(source)))
}

/// A value that is missing has no series.
fn gauge(
    family: &mut MetricEncoder,
    labels: &impl EncodeLabelSet,
    value: Option<f64>,
) -> fmt::Result {
    value.map_or(Ok(()), |value| family.encode_family(labels)?.encode_gauge(&value))
}

impl Collector for Reading {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        self.encode_attachments(&mut encoder)?;
        self.encode_reflectors(&mut encoder)?;
        self.encode_classes(&mut encoder)
    }
}

impl Reading {
    fn encode_attachments(&self, encoder: &mut DescriptorEncoder) -> fmt::Result {
        let repairs: BTreeMap<_, _> = self
            .expected
            .iter()
            .map(|it| (hook_labels(&it.device, it.direction), it.repairs))
            .collect();
        let mut attached: BTreeMap<_, _> = repairs.keys().map(|it| (it.clone(), false)).collect();
        for status in &self.statuses {
            attached.remove(&hook_labels(&status.device, status.direction));
        }
        attached.extend(self.statuses.iter().map(|it| (labels_of(it), it.attached)));

        let help = "1 while traffic is being scheduled, and 0 if the attachment is broken, or is listed and missing.";
        let mut family =
            encoder.encode_descriptor("fsb_attached", help, None, MetricType::Gauge)?;
        for (labels, &attached) in &attached {
            family.encode_family(labels)?.encode_gauge(&u32::from(attached))?;
        }
        let help = "Times that this daemon repaired a broken attachment.";
        let mut family =
            encoder.encode_descriptor("fsb_repairs", help, None, MetricType::Counter)?;
        for (labels, &repairs) in &repairs {
            count(&mut family, labels, repairs)?;
        }
        for counter in AttachmentCounters::shown() {
            let series = self.statuses.iter().map(|it| (labels_of(it), &it.counters));
            encode_counter(encoder, &counter, series)?;
        }
        for (name, help, value) in ATTACHMENT_GAUGES {
            let mut family = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
            for status in &self.statuses {
                gauge(&mut family, &labels_of(status), value(status))?;
            }
        }
        let (name, help) =
            ("fsb_exempt_packets", "Packets that a redirect would have harmed, by `reason`.");
        let mut family = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
        for status in &self.statuses {
            let labels = labels_of(status);
            for (obstacle, packets) in Obstacle::ALL.into_iter().zip(status.exempt_packets) {
                count(&mut family, &(labels.as_slice(), [("reason", obstacle.name())]), packets)?;
            }
        }
        Ok(())
    }

    fn encode_reflectors(&self, encoder: &mut DescriptorEncoder) -> fmt::Result {
        let mut reflectors = Vec::new();
        for status in &self.statuses {
            for standing in status.autorate.iter().flat_map(|it| &it.reflectors) {
                let address = [("reflector", standing.address.to_string())];
                reflectors.push(((labels_of(status), address), standing));
            }
        }
        for (name, help, value) in REFLECTOR_COUNTERS {
            let mut family = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
            for (labels, standing) in &reflectors {
                count(&mut family, labels, value(standing))?;
            }
        }
        for (name, help, value) in REFLECTOR_GAUGES {
            let mut family = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
            for (labels, standing) in &reflectors {
                gauge(&mut family, labels, value(standing))?;
            }
        }
        let (name, help) = (
            "fsb_reflector_health",
            "1 for the `health` that the reflector has, and 0 for the others.",
        );
        let mut family = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
        for (labels, standing) in &reflectors {
            for health in Health::ALL {
                let labels = (labels.clone(), [("health", health.name())]);
                gauge(&mut family, &labels, Some((health == standing.health).into()))?;
            }
        }
        Ok(())
    }

    /// Removed classes too, since their packets drain and count after the change.
    fn classes(&self) -> impl Iterator<Item = (Vec<Label<'_>>, &ClassStatus)> {
        self.statuses.iter().flat_map(|status| {
            let labels = labels_of(status);
            let all = status.classes.iter().chain(&status.removed_classes);
            all.map(move |class| ([&labels[..], &[("class", class.name.as_str())]].concat(), class))
        })
    }

    fn encode_classes(&self, encoder: &mut DescriptorEncoder) -> fmt::Result {
        for counter in ClassCounters::shown() {
            encode_counter(
                encoder,
                &counter,
                self.classes().map(|(labels, it)| (labels, &it.counters)),
            )?;
        }
        let (name, help) = ("fsb_dropped_packets", "Packets dropped, each once, by `reason`.");
        let mut family = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
        for (labels, class) in self.classes() {
            for (reason, drops) in DropReason::ALL.into_iter().zip(class.counters.drops) {
                count(&mut family, &(labels.as_slice(), [("reason", reason.name())]), drops)?;
            }
        }
        for (name, help, value) in CLASS_GAUGES {
            let mut family = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
            for (labels, class) in self.classes() {
                gauge(&mut family, &labels, value(class))?;
            }
        }
        let (name, help) = ("fsb_queue_delay_seconds", "How long the packets sent had waited.");
        let mut family = encoder.encode_descriptor(name, help, None, MetricType::Histogram)?;
        for (labels, class) in self.classes() {
            family.encode_family(&labels)?.encode_histogram::<NoLabelSet>(
                seconds(class.counters.total_delay),
                class.counters.sent(),
                &doublings(&class.counters.delays),
                None,
            )?;
        }
        Ok(())
    }
}

/// Each bucket's upper edge in seconds, and its own count.
fn doublings(delays: &Histogram) -> Vec<(f64, u64)> {
    let bucket = |(index, counts): (usize, &[u64])| {
        let next = (index + 1) * BUCKETS_PER_DOUBLING;
        let last = next >= delays.0.len();
        let edge = if last { f64::INFINITY } else { seconds(Histogram::lower_edge(next)) };
        (edge, counts.iter().sum())
    };
    delays.0.chunks(BUCKETS_PER_DOUBLING).enumerate().map(bucket).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use bytemuck::Zeroable;
    use scheduler_common::Nanos;

    /// A table of the metrics on an empty page whose names `belongs` picks.
    fn table(belongs: impl Fn(&str) -> bool) -> String {
        let page = render(Vec::new(), Vec::new()).unwrap();
        let field =
            |kind| page.lines().filter_map(move |it| it.strip_prefix(kind)?.split_once(' '));
        let rows = field("# HELP ").zip(field("# TYPE ")).filter(|((name, _), _)| belongs(name));
        let rows =
            rows.map(|((name, help), (_, kind))| format!("| `{name}` | {kind} | {help} |\n"));
        "| Metric | Type | Meaning |\n|---|---|---|\n".to_owned() + &rows.collect::<String>()
    }

    /// With `FSB_WRITE_DOCS` set, it brings them up to date.
    #[test]
    fn the_manuals_tables_are_those_of_the_code() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/metrics.md");
        let page = render(Vec::new(), Vec::new()).unwrap();
        let classes = page.find("fsb_sent_packets").unwrap();
        let of_class = |name: &str| page.find(name).unwrap() >= classes;
        let of_autorate = |name: &str| name.contains("autorate") || name.contains("reflector");
        let reasons =
            DropReason::ALL.map(|it| format!("| `{}` | {} |\n", it.name(), it.description()));
        let tables = [
            ("classes", table(of_class)),
            (
                "drops",
                "| `reason` | Why a packet was dropped |\n|---|---|\n".to_owned()
                    + &reasons.concat(),
            ),
            ("attachments", table(|name| !of_class(name) && !of_autorate(name))),
            ("autorate", table(of_autorate)),
        ];
        let mut manual = std::fs::read_to_string(path).unwrap();
        for (name, table) in tables {
            let marker = format!("<!-- generated: {name} -->\n");
            let start = manual.find(&marker).unwrap() + marker.len();
            let end = start + manual[start..].find("\n\n").unwrap() + 1;
            manual.replace_range(start..end, &table);
        }
        if std::env::var_os("FSB_WRITE_DOCS").is_some() {
            std::fs::write(path, &manual).unwrap();
        }
        assert!(
            manual == std::fs::read_to_string(path).unwrap(),
            "run this test with FSB_WRITE_DOCS=1"
        );
    }

    #[test]
    fn a_delay_is_counted_in_the_first_bucket_whose_edge_is_above_it() {
        for delay in (0..50).flat_map(|bits| [(1 << bits) - 1, 1 << bits, 3 << bits]).map(Nanos) {
            let mut delays = Histogram::zeroed();
            delays.0[Histogram::bucket(delay)] = 1;
            let buckets = doublings(&delays);
            assert_eq!(
                buckets.iter().position(|&(_, count)| count == 1),
                buckets.iter().position(|&(edge, _)| seconds(delay) < edge),
                "{delay:?}"
            );
        }
    }
}
