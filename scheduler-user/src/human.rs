//! Figures and tables for people to read.

use comfy_table::{CellAlignment, Table, presets};
use scheduler_common::{Nanos, Rate};

pub fn seconds(time: Nanos) -> f64 {
    time.0 as f64 / 1e9
}

/// Such as `4.84 ms`.
pub fn duration(time: Nanos) -> String {
    scaled(time.0 as f64, &["ns", "us", "ms", "s"])
}

/// Such as `20 Mbit/s`.
pub fn rate(rate: Rate) -> String {
    scaled(rate.0 as f64, &["bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"])
}

/// A table's cell for a value that may be missing.
pub fn or_dash(value: Option<String>) -> String {
    value.unwrap_or_else(|| "-".into())
}

/// Three significant digits, in the largest of `units`, a thousand apart, that keeps it above one.
fn scaled(mut value: f64, units: &[&str]) -> String {
    let mut unit = 0;
    while value >= 999.5 && unit + 1 < units.len() {
        value /= 1000.0;
        unit += 1;
    }
    let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
    let digits = format!("{value:.decimals$}");
    let digits =
        if decimals > 0 { digits.trim_end_matches('0').trim_end_matches('.') } else { &digits };
    format!("{digits} {}", units[unit])
}

/// A table with names in its first column and figures in the others.
pub fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).set_header(header).add_rows(rows);
    for (index, column) in table.column_iter_mut().enumerate() {
        column.set_padding((2, 0));
        if index > 0 {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}

/// A name from outside, with all escaped that is not [printable](is_printable).
pub fn printable(name: &str) -> String {
    name.chars()
        .map(|c| if is_printable(c) { c.into() } else { c.escape_default().to_string() })
        .collect()
}

/// Whether it is mere text to a terminal and in XML.
pub fn is_printable(c: char) -> bool {
    let reorders = matches!(
        c,
        '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
    );
    let ends_line = matches!(c, '\u{2028}' | '\u{2029}');
    let is_not_xml = matches!(c, '\u{fffe}' | '\u{ffff}');
    !(c.is_control() || reorders || ends_line || is_not_xml)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_have_three_digits_and_a_fitting_unit() {
        assert_eq!(duration(Nanos(4_844_800)), "4.84 ms");
        assert_eq!(duration(Nanos(999_900_000)), "1 s");
        assert_eq!(duration(Nanos(0)), "0 ns");
        assert_eq!(rate(Rate(100_000_000)), "100 Mbit/s");
        assert_eq!(rate(Rate(1_500)), "1.5 kbit/s");
    }
}
