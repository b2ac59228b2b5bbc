//! `fsb analyze geg1`.

use crate::config::{Delay, List};
use crate::human;
use crate::planning::cli::{Report, SourceFlags, figure, for_each_class, time};
use crate::planning::models::bursty;
use crate::planning::traffic::{Load, SizeLaw};
use anyhow::Result;
use serde_json::json;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    sources: SourceFlags,

    /// Targets for the classes' mean sojourns, to find the largest burstiness that each allows
    #[arg(long, value_name = "D0,D1,...")]
    delays: Option<List<Delay>>,
}

pub fn report(args: &Args, loads: &[Load]) -> Result<Report> {
    let sources = args.sources.sources(loads, SizeLaw::Fixed)?;
    let each = |list: &List<Delay>| for_each_class("--delays", Some(list), list.0[0], loads.len());
    let targets = args.delays.as_ref().map(each).transpose()?;
    Load::ensure_stable(loads, "")?;

    let (mut rows, mut classes, mut warnings) = (Vec::new(), Vec::new(), Vec::new());
    for (class, (means, source)) in bursty::solve(&sources).iter().zip(&sources).enumerate() {
        let sojourn = means.sojourn_seconds;
        let delay = sojourn - source.service_seconds;
        let packets = sojourn * source.packets_per_second();
        let mut row = vec![class.to_string(), figure(packets), time(delay), time(sojourn)];
        let mut fields = json!({
            "mean_packets": packets,
            "mean_delay_seconds": delay,
            "mean_sojourn_seconds": sojourn,
        });
        if let Some(Delay(target)) = targets.as_ref().map(|targets| targets[class]) {
            let most = means.max_burstiness(human::seconds(target));
            row.push(human::or_dash(most.map(figure)));
            fields["max_burstiness"] = most.into();
            warnings.extend(most.is_none().then(|| {
                format!(
                    "class {class} misses {} even without bursts of its own; \
                     raise the target or the rate, or lower the loads",
                    human::duration(target)
                )
            }));
        }
        rows.push(row);
        classes.push(fields);
    }
    let mut header = vec!["class", "mean packets", "mean delay", "mean sojourn"];
    header.extend(targets.map(|_| "max burstiness"));
    Ok(Report { text: human::table(&header, rows), json: json!({ "classes": classes }), warnings })
}
