//! Plays sources through a home router's shaper.

use crate::bench::peers::Shaper;
use lab::traffic::mix::{Measured, Mix, Source};
use lab::{Home, Router, Status};
use lab_scenes::link::Link;

/// Beyond this share of its time, the guest's processor may be the bottleneck.
const BUSIEST: f64 = 0.85;

pub struct Stage {
    pub link: Link,
    pub ipv6: bool,
    pub ecn: bool,
}

impl Stage {
    /// Returns what each source measured, and fsb's status if it was the shaper.
    pub fn play(
        &self,
        sources: &[Source],
        shaper: Shaper,
        flags: &str,
    ) -> (Vec<Measured>, Option<Status>) {
        let (home, link) = (Home::new(self.ipv6), self.link);
        let Router { client, router, server } = &home.network;
        client.sysctl("net/ipv4/tcp_ecn", if self.ecn { "1" } else { "0" });
        // With all the delay on the way back, a one-way delay is the queue's alone.
        Home::delay(if link.incoming { client } else { server }, link.round_trip);
        shaper.shape_uplink(router, link.incoming, link.rate, flags);

        let (incoming, warm_up, length) = (link.incoming, link.warm_up(), link.length());
        let play = || Mix { home: &home, incoming, warm_up, length }.run(sources);
        // On a slow link the pauses are so long that halting is cheaper.
        let (measured, busy) = if link.rate < Link::USUAL.rate {
            (play(), 0.0)
        } else {
            lab::idle::without_halting(play)
        };
        if busy > BUSIEST {
            let (name, percent) = (shaper.name(), 100.0 * busy);
            println!(
                "warning: {name} on {link} kept the guest {percent:.0}% busy; distrust its row"
            );
        }
        (measured, (shaper == Shaper::Fsb).then(|| router.status()))
    }
}
