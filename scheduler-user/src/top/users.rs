//! The lines that name an attachment's busiest hosts and flows.

use crate::attachment::Usage;
use crate::human;
use ratatui::style::Stylize;
use ratatui::text::Line;
use scheduler_common::Rate;

/// This many hosts are shown, and as many flows. `fsb status --hosts` lists more.
const SHOWN: usize = 5;

pub fn lines(usage: &Usage) -> impl Iterator<Item = Line<'static>> {
    let hosts = usage.hosts.iter().take(SHOWN).map(|host| {
        let flows = if host.flows == 1 { "flow" } else { "flows" };
        line("host", host.rate, host.name(), format!("{} {flows}", host.flows))
    });
    let flows = usage.flows.iter().take(SHOWN).map(|flow| {
        let behind_nat =
            flow.host.filter(|_| ![flow.source, flow.destination].contains(&flow.host));
        let host = behind_nat.map(|host| format!(", of {host}")).unwrap_or_default();
        line("flow", flow.rate, flow.name(), human::printable(&flow.class) + &host)
    });
    hosts.chain(flows)
}

/// The rate comes before the name, which a narrow terminal cuts short.
fn line(kind: &str, rate: Rate, name: String, detail: String) -> Line<'static> {
    let figures = format!("{:>12}  {name}  ", human::rate(rate));
    Line::from_iter([format!("  {kind}").dim(), figures.into(), detail.dim()])
}
