//! The end-to-end suite: the real `fsb` on a real kernel. Run it with `cargo xtask test`.
//!
//! A test runs against both back ends, on the host and in every guest, unless a module in its path
//! says where it belongs: `qdisc`, `relay`, `host`, `guest` (whose clock is exact, and whose kernel
//! has every module), `old_kernel` (which has no BPF qdiscs) or `cards` (a guest with network cards).

mod autorate;
mod busybox;
mod cards;
mod changes;
mod classes;
mod cni;
mod commands;
mod daemon;
mod diagnosis;
mod differential;
mod failures;
mod fast_path;
mod flows;
mod guarantee;
mod hindrances;
mod links;
mod memory;
mod metrics;
mod neighbours;
mod offloads;
mod options;
mod order;
mod package;
mod patterns;
mod qdisc;
mod relay;
mod shapes;
mod switching;
mod top;
mod tunnels;
mod upgrades;
