//! The CAKE qdiscs that run in this network namespace. Reading them takes no privileges.

use super::cake::Cake;
use super::{Filter, Findings, Reach, Shaper, tc};
use crate::kernel::netlink::{self, Action, Link, Netlink};
use anyhow::{Result, anyhow};
use std::fs::DirEntry;

impl Findings {
    pub fn read_running(&mut self) -> Result<()> {
        let mut netlink = Netlink::open()?;
        let links = netlink.links()?;
        let link = |index| links.iter().find(|link: &&Link| link.index == index);
        let mut ifbs = Vec::new();
        for qdisc in netlink.all_qdiscs()? {
            let Some(Link { name, kind, .. }) = link(qdisc.device) else { continue };
            let convert = |filter: &netlink::Filter, incoming| Filter {
                device: Some(name.clone()),
                incoming,
                reach: match i32::from(filter.protocol()) {
                    _ if !filter.matches_all() => Reach::Part,
                    libc::ETH_P_ALL => Reach::All,
                    libc::ETH_P_IP => Reach::Ipv4,
                    libc::ETH_P_IPV6 => Reach::Ipv6,
                    _ => Reach::Part,
                },
                redirects_to: filter
                    .redirects_to()
                    .and_then(link)
                    .filter(|it| it.kind == "ifb")
                    .map(|it| it.name.clone()),
                restores: filter.actions.iter().filter_map(Action::restores).collect(),
            };
            if qdisc.holds_filters() {
                // Those that only belong to other tools will go on working, and need no word.
                let filters = netlink.filters(qdisc.device, true)?;
                let ours = |it: &Filter| it.redirects_to.is_some() || !it.restores.is_empty();
                self.filters.extend(filters.iter().map(|it| convert(it, true)).filter(ours));
                let outgoing = if qdisc.kind == "clsact" {
                    netlink.filters(qdisc.device, false)?
                } else {
                    Vec::new()
                };
                if filters.iter().chain(&outgoing).any(netlink::Filter::is_foreign_program) {
                    self.warnings.push(format!(
                        "{name} has another tool's BPF filter; if that sets code points, as qosify's does, fsb may not see them, so write them as `rules`"
                    ));
                }
            }
            self.warnings.extend(tc::other_shaper(&qdisc.kind, Some(name)));
            let Some(options) = qdisc.cake_options() else { continue };
            let mut cake = Cake::default();
            let table = qdisc.size_table().map_or(Ok(()), |table| cake.set_size_table(&table));
            table
                .and(cake.apply(&options))
                .map_err(|text| anyhow!("the qdisc on {name}: {text}"))?;
            if qdisc.is_configured() {
                let filters = netlink.filters_of(&qdisc)?;
                self.filters
                    .extend(filters.iter().filter(|it| it.is_rule()).map(|it| convert(it, false)));
            }
            let shaper = Shaper {
                device: Some(name.clone()),
                direction: None,
                is_leaf: !qdisc.is_root(),
                cake,
            };
            if kind == "ifb" { &mut ifbs } else { &mut self.shapers }.push(shaper);
        }
        if is_autorate_running() {
            self.warnings.push("cake-autorate is running, so the rates are those of this instant; import its settings file too".into());
        }
        // Here every redirect is known, so an ifb device without one must not be paired by a guess.
        for shaper in ifbs {
            if self.filters.iter().any(|it| it.redirects_to == shaper.device) {
                self.shapers.push(shaper);
            } else {
                let name = shaper.device.unwrap_or_default();
                self.warnings
                    .push(format!("{name} is left out, as no ingress filter redirects to it"));
            }
        }
        Ok(())
    }
}

fn is_autorate_running() -> bool {
    let command = |process: DirEntry| std::fs::read(process.path().join("cmdline")).ok();
    let commands = std::fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(command);
    commands.into_iter().any(|line| {
        line.split(|&byte| byte == 0).take(2).any(|word| word.ends_with(b"cake-autorate.sh"))
    })
}
