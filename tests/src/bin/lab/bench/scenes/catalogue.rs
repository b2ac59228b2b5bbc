//! The scenes: who sends what, and on which links.

use lab::frames::{CS1, DF, EF};
use lab::seconds;
use lab::traffic::Datagrams;
use lab::traffic::mix::{Bursts, Kind, Source};
use lab_scenes::link::{Link, MBIT};

/// What a source stands for, which decides its figures and its targets.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Light,
    Video,
    Flood,
    Pages,
    Transfers,
    /// Transfers that must keep this share of the link.
    Keeping(f64),
}

pub struct Part {
    pub name: &'static str,
    pub role: Role,
    pub source: Source,
}

pub struct Scene {
    pub name: &'static str,
    pub about: &'static str,
    pub parts: fn(Link) -> Vec<Part>,
    pub links: &'static [Link],
    pub ipv6: bool,
    pub ecn: bool,
}

fn part(name: &'static str, role: Role, host: u8, dscp: u8, kind: Kind) -> Part {
    Part { name, role, source: Source { host, dscp, kind } }
}

fn transfers(name: &'static str, host: u8, dscp: u8, count: usize) -> Part {
    part(name, Role::Transfers, host, dscp, Kind::Transfers { count, congestion_control: "cubic" })
}

fn pages(link: Link, connections: usize, kilobytes: f64) -> Part {
    let bytes = (kilobytes * 1e3 * link.scale()) as usize;
    part("pages", Role::Pages, 1, DF, Kind::Pages { connections, bytes })
}

fn small_pages() -> Part {
    part("small pages", Role::Pages, 1, DF, Kind::Pages { connections: 1, bytes: 15_000 })
}

fn light(
    link: Link,
    name: &'static str,
    host: u8,
    dscp: u8,
    each_second: u32,
    bytes: usize,
) -> Part {
    let interval = (seconds(1) / each_second).div_f64(link.scale().max(1.0));
    part(name, Role::Light, host, dscp, Kind::Bursts(Datagrams { dscp, bytes, interval }.into()))
}

fn voice(link: Link, host: u8) -> Part {
    light(link, "EF call", host, EF, 50, 214)
}

fn game(link: Link, host: u8) -> Part {
    light(link, "game", host, DF, 60, 164)
}

/// Thirty frames a second. The sizes are those on the usual link.
fn video(link: Link, host: u8, kbit: f64, key_frame_kilobytes: Option<f64>) -> Part {
    let frame = (kbit * 1e3 / 8.0 / 30.0 * link.scale()).max(100.0);
    let key_frame = key_frame_kilobytes.map_or(frame, |size| size * 1e3 * link.scale());
    part("video", Role::Video, host, DF, Kind::Bursts(Bursts::video(frame, key_frame)))
}

fn flood(dscp: u8, rate: u64) -> Part {
    part("flood", Role::Flood, 0, dscp, Kind::Bursts(Datagrams::heavy(dscp, rate).into()))
}

fn backup(link: Link, count: usize) -> Vec<Part> {
    let mut parts = vec![
        transfers("CS1 transfers", 0, CS1, count),
        Part { role: Role::Keeping(0.7), ..transfers("transfer", 1, DF, 1) },
        light(link, "CS1 call", 2, CS1, 50, 214),
    ];
    // On a slow link the pages themselves would take much of the transfer's share.
    parts.extend((link.rate >= 20 * MBIT).then(small_pages));
    parts
}

fn torrent(link: Link) -> Vec<Part> {
    vec![
        transfers("64 transfers", 0, DF, 64),
        transfers("transfer", 1, DF, 1),
        video(link, 2, 1500.0, None),
        game(link, 3),
        small_pages(),
    ]
}

const fn out(mbit: u64, round_trip_ms: u64) -> Link {
    Link::outgoing(mbit, round_trip_ms)
}

const fn into(mbit: u64, round_trip_ms: u64) -> Link {
    Link::incoming(mbit, round_trip_ms)
}

const fn scene(
    name: &'static str,
    about: &'static str,
    links: &'static [Link],
    parts: fn(Link) -> Vec<Part>,
) -> Scene {
    Scene { name, about, parts, links, ipv6: false, ecn: false }
}

pub const SCENES: [Scene; 13] = [
    scene(
        "page",
        "pages of six connections on an idle link",
        &[out(1, 20), out(20, 20), into(20, 5), into(20, 150), into(200, 20)],
        |link| vec![pages(link, 6, 200.0)],
    ),
    scene(
        "browse",
        "pages beside four transfers",
        &[into(1, 50), out(20, 20), into(20, 20), out(20, 150), into(200, 5)],
        |link| vec![transfers("transfers", 0, DF, 4), pages(link, 6, 50.0)],
    ),
    scene(
        "call",
        "unmarked video, a game and a call beside four transfers",
        &[out(1, 20), out(20, 20), into(20, 5), into(20, 150), out(200, 20)],
        |link| {
            let video = video(link, 1, 2500.0, Some(40.0));
            vec![transfers("transfers", 0, DF, 4), video, game(link, 2), voice(link, 2)]
        },
    ),
    scene(
        "slow",
        "calls and small pages beside two transfers",
        &[out(1, 5), out(1, 20), into(1, 20), out(1, 150), into(1, 150)],
        |link| {
            let unmarked = light(link, "unmarked call", 2, DF, 50, 134);
            vec![transfers("transfers", 0, DF, 2), voice(link, 1), unmarked, small_pages()]
        },
    ),
    scene(
        "flood",
        "two transfers beside a UDP flood",
        &[out(1, 50), out(20, 20), into(20, 20), out(20, 150), out(200, 5)],
        |link| {
            // The guest could not send three times a fast link's rate.
            let rate = (3 * link.rate).min(link.rate + 100 * MBIT);
            let (flood, video) = (flood(DF, rate), video(link, 2, 1500.0, None));
            vec![flood, transfers("transfers", 1, DF, 2), video, small_pages()]
        },
    ),
    scene(
        "marked_flood",
        "two transfers beside EF at 1.5 times the link's rate",
        &[out(1, 20), out(20, 20), into(20, 5), out(20, 150), into(200, 20)],
        |link| {
            let transfers = Part { role: Role::Keeping(0.55), ..transfers("transfers", 1, DF, 2) };
            vec![flood(EF, link.rate * 3 / 2), transfers, voice(link, 1), game(link, 2)]
        },
    ),
    scene("backup_1", "a transfer beside one marked CS1", &[out(20, 20), into(20, 5)], |link| {
        backup(link, 1)
    }),
    scene(
        "backup_8",
        "a transfer beside eight marked CS1",
        &[out(20, 20), into(20, 20), out(20, 150), out(200, 5), out(1, 20)],
        |link| backup(link, 8),
    ),
    scene("backup_64", "a transfer beside 64 marked CS1", &[out(20, 20), into(20, 50)], |link| {
        backup(link, 64)
    }),
    scene(
        "torrent_ipv4",
        "another host has 64 transfers",
        &[out(1, 20), out(20, 20), into(20, 5), out(20, 150), into(200, 20)],
        torrent,
    ),
    Scene {
        ipv6: true,
        ..scene("torrent_ipv6", "the same over IPv6", &[out(20, 20), into(20, 20)], torrent)
    },
    scene(
        "bbr",
        "BBR beside CUBIC on one host",
        &[into(1, 50), out(20, 20), into(20, 20), into(20, 150), out(200, 5)],
        |link| {
            let bbr = Kind::Transfers { count: 2, congestion_control: "bbr" };
            let bbr = part("BBR", Role::Transfers, 0, DF, bbr);
            vec![bbr, transfers("CUBIC", 0, DF, 2), video(link, 2, 1500.0, None)]
        },
    ),
    Scene {
        ecn: true,
        ..scene(
            "ecn",
            "four transfers that ask for ECN",
            &[out(1, 20), out(20, 20), into(20, 5), out(20, 150), into(200, 20)],
            |_| vec![transfers("transfers", 0, DF, 4)],
        )
    },
];
