//! The CAKE qdiscs that run in this network namespace. Reading them takes no privileges.

use super::cake::Cake;
use super::{Filter, Findings, Shaper, tc};
use crate::kernel::netlink::{self, Action, Link, Netlink};
use anyhow::{Result, anyhow};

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
