//! An interface, and what is on it already.

use super::machine::has_tcx;
use super::{Finding, Verdict};
use crate::attachment::preview::why_no_qdisc;
use crate::attachment::{RootQdisc, Site, Status, check_link};
use crate::human;
use crate::kernel::netlink::{Link, LinkType, Netlink, Qdisc};
use crate::kernel::{device, privileges};
use crate::schedule::Backpressure;
use anyhow::{Result, anyhow};
use scheduler_common::Rate;
use scheduler_common::layout::{Backend, Direction};

pub fn examine(netlink: &mut Netlink, link: &Link) -> Result<Vec<Finding>> {
    if let Err(error) = check_link(link) {
        let fix = "name an interface that carries your traffic as Ethernet or plain IP";
        let finding = Finding::of_error(Verdict::Problem, &error);
        return Ok(vec![Verdict::Problem.with(finding.text, fix)]);
    }
    let (name, qdiscs) = (&link.name, netlink.qdiscs(link.index)?);
    let kind = if link.link_type == LinkType::Ethernet { "Ethernet" } else { "plain IP" };
    let mut findings = vec![
        Finding::ok(format!("{name} carries {kind}, with an MTU of {}", link.mtu)),
        carrier(link),
        speed(link),
        root_qdisc(link, RootQdisc::of(netlink, link)?),
    ];
    findings.extend(ingress_qdisc(link, &qdiscs));
    if privileges::check().is_ok() {
        match Status::all(netlink, Some(link.index)) {
            Ok(all) => {
                findings.extend(all.iter().map(attachment));
                findings.extend(hindrances(netlink, link, &all)?);
            }
            Err(error) => findings
                .push(Verdict::Warning.with(format!("{error:#}"), format!("fsb detach {name}"))),
        }
    }
    Ok(findings)
}

fn carrier(Link { name, up, carrier, .. }: &Link) -> Finding {
    match (up, carrier) {
        (true, true) => Finding::ok(format!("{name} is up")),
        (true, false) => Verdict::Warning.with(
            format!("{name} has no carrier, so there is nothing to schedule yet"),
            "check its cable or its peer",
        ),
        (false, _) => Verdict::Warning.with(
            format!("{name} is down, so there is nothing to schedule yet"),
            format!("ip link set {name} up"),
        ),
    }
}

fn speed(link @ Link { name, kind, .. }: &Link) -> Finding {
    let speed = device::speed(link);
    if let Some(caveat) = Backpressure::of_kind(kind).caveat() {
        let reported = speed.map_or("no speed".into(), |speed| human::rate(Rate(speed)));
        return Verdict::Warning.with(
            format!("{name} reports {reported}; {caveat}"),
            "give a rate a little below the link's",
        );
    }
    match speed {
        Some(speed) => Finding::ok(format!(
            "{name} reports {}; if the path beyond is slower, give a rate a little below that path's",
            human::rate(Rate(speed))
        )),
        None => Verdict::Warning.with(
            format!("{name} reports no speed, so without a rate there is no delay bound"),
            "give a rate a little below the link's",
        ),
    }
}

fn root_qdisc(Link { name, qdisc, .. }: &Link, root: RootQdisc) -> Finding {
    match root {
        RootQdisc::Default => Finding::ok(format!("{name} has its default qdisc, {qdisc}")),
        RootQdisc::Ours => Finding::ok(format!("{name} has fsb's qdisc")),
        RootQdisc::Foreign(what) => Verdict::Warning.with(
            format!("{name} has {what} that someone configured"),
            "turn off whatever sets it; `fsb attach --replace` and the daemon destroy it",
        ),
    }
}

fn ingress_qdisc(Link { name, .. }: &Link, qdiscs: &[Qdisc]) -> Option<Finding> {
    let in_the_way = qdiscs.iter().any(|qdisc| qdisc.holds_filters() && qdisc.kind != "clsact")
        && why_no_qdisc().is_some()
        && !has_tcx(&rustix::system::uname().release().to_string_lossy());
    in_the_way.then(|| {
        Verdict::Problem.with(
            format!(
                "{name} has an `ingress` qdisc, beside which this kernel allows no egress filter"
            ),
            "move its filters to a `clsact` qdisc",
        )
    })
}

fn attachment(Status { device, direction, backend, state, .. }: &Status) -> Finding {
    match state.problem() {
        None => Finding::ok(format!("{device} {direction} is scheduled by the {backend} back end")),
        Some(problem) => Verdict::Warning.with(
            format!("{device} {direction}: {problem}"),
            "attach again, or let the daemon do so",
        ),
    }
}

/// What keeps traffic from the queue, or would once fsb was attached.
fn hindrances(netlink: &mut Netlink, link: &Link, attached: &[Status]) -> Result<Vec<Finding>> {
    let backend = if why_no_qdisc().is_none() { Backend::QDISC } else { Backend::RELAY };
    let mut texts = Vec::new();
    for direction in [Direction::EGRESS, Direction::INGRESS] {
        let site = Site { link, direction, backend };
        let found = match attached.iter().find(|it| it.direction == direction.name()) {
            Some(status) => {
                let fix = "leave room for them in the rate, or avoid the cause";
                let exempt = status.exemptions().map(|text| format!("{text}; {fix}"));
                status.warnings.iter().cloned().chain(exempt).collect()
            }
            None => {
                site.refusal().map_or_else(|| site.hindrances(netlink, None), |it| Ok(vec![it]))?
            }
        };
        // Outgoing packets meet every filter before the qdisc, but the relay only after its queue.
        let runs_later = direction == Direction::INGRESS || backend == Backend::RELAY;
        let filters = netlink.filters(link.index, direction == Direction::INGRESS)?;
        if let Some(filter) = filters.iter().find(|it| runs_later && it.is_foreign_program()) {
            texts.push(format!(
                "{direction}: the BPF filter of priority {} runs after fsb, which cannot see any code points that it sets, as qosify's does; write those as `rules`",
                filter.priority
            ));
        }
        texts.extend(found.into_iter().map(|text| format!("{direction}: {text}")));
    }
    Ok(texts.iter().map(|text| Finding::of_error(Verdict::Warning, &anyhow!("{text}"))).collect())
}
