//! Prints measurements.

use comfy_table::{CellAlignment, Table, presets};
use lab::traffic::Received;
use std::time::Duration;

/// A Markdown table, ready for the docs.
pub fn table(title: &str, header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) {
    let mut table = Table::new();
    table.load_preset(presets::ASCII_MARKDOWN).set_header(header).add_rows(rows);
    table
        .column_iter_mut()
        .skip(1)
        .for_each(|column| column.set_cell_alignment(CellAlignment::Right));
    println!("\n{title}\n\n{table}\n");
}

pub fn target(met: bool, what: &str) {
    println!("{}: {what}", if met { "met   " } else { "MISSED" });
}

pub fn ms(time: Duration) -> String {
    let millis = time.as_secs_f64() * 1e3;
    let decimals = usize::from(millis < 100.0) + usize::from(millis < 10.0);
    format!("{millis:.decimals$} ms")
}

/// A flow's 99th-percentile delay, and its loss if any.
pub fn delay_and_loss(flow: &Received) -> String {
    match (flow.delay(0.99), flow.lost()) {
        (None, _) => "all lost".into(),
        (Some(delay), 0) => ms(delay),
        (Some(delay), lost) => {
            format!("{}, {:.1}% lost", ms(delay), 100.0 * lost as f64 / flow.sent as f64)
        }
    }
}
