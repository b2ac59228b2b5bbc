//! The metrics' names, labels and meanings.

use super::Expected;
use crate::attachment::{ClassStatus, Status};
use crate::autorate::{Health, Standing};
use crate::human::seconds;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{
    DescriptorEncoder, EncodeLabelSet, MetricEncoder, NoLabelSet, prometheus_text,
};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use scheduler_common::counters::{DropReason, Histogram};
use scheduler_common::layout::Obstacle;
use std::collections::BTreeMap;
use std::fmt;

/// The engine has this many buckets to each doubling of the delay, and we export their sum.
const BUCKETS_PER_DOUBLING: usize = 4;

/// A name, which for a counter lacks its `_total`, the help, and where the value comes from.
type Metric<Source, Value> = (&'static str, &'static str, fn(&Source) -> Value);

const CLASS_COUNTERS: [Metric<ClassStatus, u64>; 7] = [
    ("fsb_overflows", "Arrivals for which the class had no room.", |it| it.overflows),
    ("fsb_push_outs", "Packets pushed out of the class's buffer.", |it| it.push_outs),
    ("fsb_promotions", "Packets that moved up out of the class's buffer.", |it| it.promotions),
    ("fsb_sent_packets", "Packets sent.", |it| it.sent_packets),
    ("fsb_sent_bytes", "Bytes sent.", |it| it.sent_bytes),
    ("fsb_late_packets", "Packets that left later than their bound.", |it| it.late_packets),
    ("fsb_marked_packets", "Packets given an ECN mark in place of a drop.", |it| it.marked_packets),
];

const CLASS_GAUGES: [Metric<ClassStatus, Option<f64>>; 3] = [
    ("fsb_backlog_packets", "Packets queued.", |it| Some(it.backlog_packets as f64)),
    ("fsb_threshold_packets", "The class's threshold.", |it| it.threshold.map(f64::from)),
    ("fsb_delay_bound_seconds", "The class's delay bound.", |it| it.delay_bound.map(seconds)),
];

const ATTACHMENT_COUNTERS: [Metric<Status, u64>; 4] = [
    ("fsb_unparsed_packets", "Packets whose headers could not be read.", |it| it.unparsed_packets),
    ("fsb_oversize_packets", "Packets larger than the bounds allow for.", |it| it.oversize_packets),
    ("fsb_bypassed_packets", "Packets let past a broken detour.", |it| it.bypassed_packets),
    ("fsb_lost_packets", "Packets lost on the way to the relay.", |it| it.lost_packets),
];

/// Rates are in bytes, as Prometheus would have them.
const ATTACHMENT_GAUGES: [Metric<Status, Option<f64>>; 4] = [
    ("fsb_rate_bytes_per_second", "The rate that it shapes to.", |it| {
        Some(it.rate_bits_per_second? as f64 / 8.0)
    }),
    ("fsb_autorate_working", "1 while the daemon probes and gets answers.", |it| {
        Some(it.autorate.as_ref()?.state.problem().is_none().into())
    }),
    ("fsb_autorate_delay_seconds", "What the path beyond us adds to its least delay.", |it| {
        it.autorate.as_ref()?.delay
    }),
    ("fsb_autorate_advised_bytes_per_second", "A fixed rate that would do.", |it| {
        Some(it.autorate.as_ref()?.advised_bits_per_second? as f64 / 8.0)
    }),
];

const REFLECTOR_COUNTERS: [Metric<Standing, u64>; 2] = [
    ("fsb_reflector_probes", "Probes sent to the reflector.", |it| it.probes),
    ("fsb_reflector_answers", "Probes that it answered.", |it| it.answers),
];

const REFLECTOR_GAUGES: [Metric<Standing, Option<f64>>; 2] = [
    ("fsb_reflector_round_trip_seconds", "Of its last answer.", |it| it.round_trip),
    ("fsb_reflector_timestamps", "1 if its timestamps tell the directions apart.", |it| {
        Some(it.timestamps.into())
    }),
];

/// In Prometheus's own text format, which every version scrapes and `promtool` checks.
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

fn place<'a>(device: &'a str, direction: &'a str) -> Vec<Label<'a>> {
    vec![("device", device), ("direction", direction)]
}

/// What every series of an attachment is labelled with.
fn labels_of(status: &Status) -> Vec<Label<'_>> {
    let mut labels = place(&status.device, status.direction);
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
        let repairs: BTreeMap<_, _> =
            self.expected.iter().map(|it| (place(&it.device, it.direction), it.repairs)).collect();
        let mut attached: BTreeMap<_, _> = repairs.keys().map(|it| (it.clone(), false)).collect();
        for status in &self.statuses {
            attached.remove(&place(&status.device, status.direction));
        }
        attached.extend(self.statuses.iter().map(|it| (labels_of(it), it.attached)));

        let help = "1 while traffic is being scheduled, and 0 if it should be but is not.";
        let mut family =
            encoder.encode_descriptor("fsb_attached", help, None, MetricType::Gauge)?;
        for (labels, &attached) in &attached {
            family.encode_family(labels)?.encode_gauge(&u32::from(attached))?;
        }
        let help = "Times that the daemon mended a broken attachment.";
        let mut family =
            encoder.encode_descriptor("fsb_repairs", help, None, MetricType::Counter)?;
        for (labels, &repairs) in &repairs {
            count(&mut family, labels, repairs)?;
        }
        for (name, help, value) in ATTACHMENT_COUNTERS {
            let mut family = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
            for status in &self.statuses {
                count(&mut family, &labels_of(status), value(status))?;
            }
        }
        for (name, help, value) in ATTACHMENT_GAUGES {
            let mut family = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
            for status in &self.statuses {
                gauge(&mut family, &labels_of(status), value(status))?;
            }
        }
        let (name, help) = ("fsb_exempt_packets", "Packets that a detour would harm, by reason.");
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
        let (name, help) =
            ("fsb_reflector_health", "1 for the reflector's health, and 0 for the others.");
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
        for (name, help, value) in CLASS_COUNTERS {
            let mut family = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
            for (labels, class) in self.classes() {
                count(&mut family, &labels, value(class))?;
            }
        }
        let (name, help) = ("fsb_dropped_packets", "Packets dropped, each once, by reason.");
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
                class.sent_packets,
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
