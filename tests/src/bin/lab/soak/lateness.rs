//! Checks `late` against the wire, on attachments that have been through the churn.
//!
//! Under the churn itself `late` says little: each change excuses the packets queued, and many of the
//! bounds are shorter than the machine's own pauses. So this holds the settings still, with bounds
//! of half a second, and floods the link until packets wait nearly that long.
//!
//! A long pause still makes packets truly late. The far end sees it as time that the link lost, and
//! also measures each wait in the frames that left meanwhile, which no pause changes.

use super::books::Books;
use lab::frames::{DF, EF};
use lab::traffic::{Datagrams, Received};
use lab::{Outcome, Pair, Status, config_file, millis, seconds};
use std::time::Duration;

/// The rule keeps the classifier's tables in use in the churn that follows.
const FILE: &str = "interfaces:
  v0:
    egress: &both
      rate: 1mbit
      classes:
        - { name: voice, threshold: 40, dscp: EF, overflow: drop }
        - { name: besteffort, threshold: 50 }
      rules: [{ class: besteffort, src-port: 3 }]
    ingress: *both";
/// Of a full frame's 1,514, which leaves a tenth of each bound to spare.
const FRAME_BYTES: usize = 1360;
const FRAME_TIME: Duration = Duration::from_micros(8 * FRAME_BYTES as u64);
/// Pauses that add up to less fit in that tenth.
const HARMLESS_PAUSES: Duration = millis(25);
/// Shorter waits in the top class would prove little.
const NEAR_ENOUGH: f64 = 0.8;
/// A sender that is held up between reading the clock and sending overstates a wait.
const ATTEMPTS: usize = 3;

/// Says what it found.
pub fn check(pair: &Pair) -> String {
    // A flap has flushed them.
    pair.a.run(&format!("ip neighbour replace {} lladdr 02:00:00:00:00:02 dev v0", Pair::B));
    pair.b.run(&format!("ip neighbour replace {} lladdr 02:00:00:00:00:01 dev v1", Pair::A));
    pair.a.run("ip link set v0 mtu 1500");
    // A veth hands each packet to the processor that sent it, and so reorders if that one pauses.
    receive_on(pair, "1");
    let file = config_file(FILE);
    let path = file.path().display();
    let [fair, off] = ["fair", "off"].map(|flows| {
        for direction in ["", "--ingress"] {
            pair.a.fsb(&format!("set v0 {direction} --config {path} --flows {flows}")).ok();
        }
        let sound = |findings: &[Findings; 2]| {
            let sound = findings.iter().all(|it| it.are_sound(flows == "fair"));
            if !sound {
                println!("with flows {flows}: {findings:?}");
            }
            sound
        };
        (0..ATTEMPTS).map(|_| flood(pair)).find(sound).expect("the bounds hold, and `late` is true")
    });
    receive_on(pair, "0");
    let nearest = 100.0 * off[0].longest[0].max(off[1].longest[0]);
    let late: u64 = fair.iter().chain(&off).map(|it| it.late).sum();
    format!("a flood's waits reached {nearest:.0}% of their bound, and pauses made {late} late")
}

/// `processors` is a mask, or zero for the sender's own.
fn receive_on(pair: &Pair, processors: &str) {
    for (host, device) in [(&pair.a, "v0"), (&pair.b, "v1")] {
        let script = format!("echo {processors} >/sys/class/net/{device}/queues/rx-0/rps_cpus");
        Outcome::of(host.command("sh").args(["-c", &script])).ok();
    }
}

fn flood(pair: &Pair) -> [Findings; 2] {
    let before = Books::close(pair);
    let floods = [pair.forward(), pair.backward()].map(|route| {
        let flood = |dscp| Datagrams { dscp, bytes: FRAME_BYTES, interval: millis(5) };
        [EF, DF].map(|dscp| flood(dscp).start(route))
    });
    std::thread::sleep(seconds(2));
    floods.iter().flatten().for_each(|flood| flood.stop_sending());
    let after = Books::close(pair);
    let received = floods.map(|floods| floods.map(|flood| flood.finish(Duration::ZERO)));
    [0, 1].map(|way| Findings::new(&received[way], &before[way].status, &after[way].status))
}

/// Of one direction.
#[derive(Debug)]
struct Findings {
    /// What fsb counted.
    late: u64,
    /// The packets that reached the far end later than their class's bound.
    seen_late: u64,
    /// The time for which the link stood still.
    paused: Duration,
    /// Each class's longest wait in link time, as a fraction of its bound.
    longest: [f64; 2],
}

impl Findings {
    fn new(classes: &[Received; 2], before: &Status, after: &Status) -> Self {
        assert!(classes.iter().all(Received::in_order), "{}: reordered", after.direction);
        let mut times: Vec<_> =
            classes.iter().flat_map(|it| &it.packets).map(|it| it.arrived).collect();
        times.sort();
        let gone_by = |time| times.partition_point(|&other| other < time) as u32;
        let mut seen_late = 0;
        let longest = [0, 1].map(|class| {
            let bound = Duration::from_secs_f64(after.classes[class].delay_bound_seconds.unwrap());
            let packets = &classes[class].packets;
            seen_late += packets.iter().filter(|it| it.delay > bound).count() as u64;
            let waits =
                packets.iter().map(|it| gone_by(it.arrived) - gone_by(it.arrived - it.delay));
            (FRAME_TIME * waits.max().expect("no class is starved")).div_duration_f64(bound)
        });
        let last = times.len() - 1;
        let late = |status: &Status| status.total(|class| class.late_packets);
        Self {
            late: late(after) - late(before),
            seen_late,
            paused: (times[last] - times[0]).saturating_sub(FRAME_TIME * last as u32),
            longest,
        }
    }

    /// With fair flows a flood waits behind itself, so its waits say nothing of the bound.
    fn are_sound(&self, fair: bool) -> bool {
        let [top, last] = self.longest;
        let bounds_hold = (NEAR_ENOUGH..=1.0).contains(&top) && last <= 1.0;
        // A pause can also catch a few packets just outside the queue.
        let counted_truly = (self.late..=self.late + 4).contains(&self.seen_late);
        (self.late == 0 || self.paused > HARMLESS_PAUSES) && (fair || bounds_hold && counted_truly)
    }
}
