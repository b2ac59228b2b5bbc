//! The table's columns, and which of them a narrow terminal keeps.

use super::recent::Activity;
use crate::attachment::ClassStatus;
use crate::human::{self, or_dash, printable};
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};

const NAME_WIDTHS: (usize, usize) = (5, 16);
const WIDEST_BAR: usize = 24;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Column {
    Class,
    Rate,
    Backlog,
    BacklogBar,
    Delay,
    DelayBar,
    Overflows,
    Drops,
    Late,
}

impl Column {
    fn title(self) -> &'static str {
        match self {
            Self::Class => "class",
            Self::Rate => "rate",
            Self::Backlog => "backlog/room",
            Self::Delay => "p99 delay/bound",
            Self::Overflows => "overflows/s",
            Self::Drops => "drops/s",
            Self::Late => "late",
            Self::BacklogBar | Self::DelayBar => "",
        }
    }

    fn is_bar(self) -> bool {
        matches!(self, Self::BacklogBar | Self::DelayBar)
    }
}

/// The columns that fit, left to right, each with its width. A space follows each.
pub struct Columns(Vec<(Column, usize)>);

impl Columns {
    pub fn fitting<'a>(width: usize, classes: impl Iterator<Item = &'a ClassStatus>) -> Self {
        let longest = classes.map(|class| Span::raw(printable(&class.name)).width()).max();
        let name = longest.unwrap_or(0).clamp(NAME_WIDTHS.0, NAME_WIDTHS.1);
        let most_wanted_first: [&[_]; 8] = [
            &[(Column::Class, name)],
            &[(Column::Rate, 11)],
            &[(Column::Delay, 16)],
            &[(Column::Backlog, 12)],
            &[(Column::Overflows, 11)],
            &[(Column::BacklogBar, 4), (Column::DelayBar, 4)],
            &[(Column::Late, 5)],
            &[(Column::Drops, 8)],
        ];
        let (mut columns, mut room) = (Vec::new(), width + 1);
        for group in most_wanted_first {
            let needed: usize = group.iter().map(|(_, width)| width + 1).sum();
            let Some(left) = room.checked_sub(needed) else { break };
            room = left;
            columns.extend_from_slice(group);
        }
        for (_, width) in columns.iter_mut().filter(|(column, _)| column.is_bar()) {
            *width = (*width + room / 2).min(WIDEST_BAR);
        }
        columns.sort();
        Self(columns)
    }

    pub fn header(&self) -> Line<'static> {
        self.line(|column, _| column.title().into()).dim()
    }

    /// A line for each of an attachment's classes.
    pub fn rows(&self, classes: &[ClassStatus], activity: &[Activity]) -> Vec<Line<'static>> {
        let rooms = rooms(classes.iter().map(|it| (it.counters.backlog(), it.threshold)));
        let all = classes.iter().zip(activity).zip(rooms);
        all.map(|((class, activity), room)| self.row(class, activity, room)).collect()
    }

    fn row(&self, class: &ClassStatus, activity: &Activity, room: Option<u64>) -> Line<'static> {
        let fill = room.map(|room| class.counters.backlog() as f64 / room as f64);
        let delays = [activity.p99_delay, class.delay_bound];
        let wait = class
            .delay_bound
            .map(|bound| activity.p99_delay.map_or(0.0, human::seconds) / human::seconds(bound));
        let late = activity.late_packets != 0;
        self.line(|column, width| match column {
            Column::Class => shortened(&printable(&class.name), width).into(),
            Column::Rate => human::rate(activity.rate).into(),
            Column::Backlog => {
                let room = or_dash(room.map(|room| room.to_string()));
                format!("{}/{room}", class.counters.backlog()).into()
            }
            Column::BacklogBar => bar(fill, width, false),
            Column::Delay => {
                let text = delays.map(|delay| or_dash(delay.map(human::duration))).join("/");
                if late { text.red() } else { text.into() }
            }
            Column::DelayBar => bar(wait, width, late),
            Column::Overflows => frequency(activity.overflows_per_second),
            Column::Drops => frequency(activity.drops_per_second),
            Column::Late if class.counters.late == 0 => "0".into(),
            Column::Late => class.counters.late.to_string().red(),
        })
    }

    fn line(&self, cell: impl Fn(Column, usize) -> Span<'static>) -> Line<'static> {
        let cells = self.0.iter().flat_map(|&(column, width)| {
            let cell = cell(column, width);
            let padding = Span::raw(" ".repeat(width.saturating_sub(cell.width())));
            let space = Span::raw(" ");
            if column == Column::Class { [cell, padding, space] } else { [padding, cell, space] }
        });
        cells.collect()
    }
}

/// What the classes above leave of each threshold, which counts their packets too. What they hold
/// beyond their own thresholds has been demoted, and is taken to wait further down.
fn rooms(classes: impl Iterator<Item = (u64, Option<u32>)>) -> impl Iterator<Item = Option<u64>> {
    let mut above = 0;
    classes.map(move |(backlog, threshold)| {
        let threshold = u64::from(threshold?);
        let room = threshold.saturating_sub(above);
        above = (above + backlog).min(threshold);
        Some(room)
    })
}

fn shortened(name: &str, width: usize) -> String {
    let mut short = name.to_owned();
    if Span::raw(name).width() > width {
        while Span::raw(&short).width() >= width {
            short.pop();
        }
        short.push('…');
    }
    short
}

/// Yellow when nearly full, which is no fault: only a late packet is.
fn bar(fraction: Option<f64>, width: usize, alarm: bool) -> Span<'static> {
    let Some(fraction) = fraction else { return Span::default() };
    let full = ((fraction * width as f64).ceil() as usize).min(width);
    let calm = if fraction < 0.8 { Color::Green } else { Color::Yellow };
    ("█".repeat(full) + &"·".repeat(width - full)).fg(if alarm { Color::Red } else { calm })
}

fn frequency(per_second: f64) -> Span<'static> {
    match per_second {
        0.0 => "0".into(),
        ..10.0 => format!("{per_second:.1}").yellow(),
        _ => format!("{per_second:.0}").yellow(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_classes_room_is_its_threshold_less_what_waits_above() {
        let of = |backlogs: [u64; 3]| {
            Vec::from_iter(rooms(backlogs.into_iter().zip([4, 16, 48].map(Some))).flatten())
        };
        assert_eq!(of([0, 0, 9]), [4, 16, 48]);
        assert_eq!(of([3, 13, 0]), [4, 13, 32]);
        assert_eq!(of([40, 0, 0]), [4, 12, 44]);
    }
}
