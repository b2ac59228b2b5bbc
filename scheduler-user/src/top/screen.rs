//! Lays the attachments out under a fixed header, above the key hints.

use super::columns::Columns;
use super::recent::Recent;
use super::users;
use crate::attachment::{AutorateStatus, Status};
use crate::autorate::Health;
use crate::human;
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout};
use ratatui::style::Stylize;
use ratatui::text::Line;
use ratatui::widgets::Paragraph;
use scheduler_common::Rate;
use std::time::Duration;

const KEYS: [(&str, &str); 4] = [("q", "quit"), ("p", "pause"), ("h", "hosts"), ("↑↓", "scroll")];

pub struct Screen {
    pub attachments: Vec<Recent>,
    pub paused: bool,
    pub shows_hosts: bool,
    interval: Duration,
    first_line: usize,
    /// The lines that were last in view.
    page: usize,
}

impl Screen {
    pub fn new(attachments: Vec<Recent>, interval: Duration) -> Self {
        Self { attachments, paused: false, shows_hosts: true, interval, first_line: 0, page: 0 }
    }

    pub fn scroll_lines(&mut self, lines: isize) {
        self.first_line = self.first_line.saturating_add_signed(lines);
    }

    pub fn scroll_pages(&mut self, pages: isize) {
        self.scroll_lines(pages * self.page.cast_signed());
    }

    pub fn draw(&mut self, frame: &mut Frame) {
        let parts = [Constraint::Length(1), Constraint::Fill(1), Constraint::Length(1)];
        let [head, body, foot] = Layout::vertical(parts).areas(frame.area());
        let classes = self.attachments.iter().flat_map(|it| &it.status.classes);
        let columns = Columns::fitting(body.width.into(), classes);
        let mut lines = self.lines(&columns);
        self.page = body.height.into();
        self.first_line = self.first_line.min(lines.len().saturating_sub(self.page));
        let more = lines.len() > self.first_line + self.page;

        frame.render_widget(columns.header(), head);
        frame.render_widget(Paragraph::new(lines.split_off(self.first_line)), body);
        frame.render_widget(self.hints(more), foot);
    }

    fn lines(&self, columns: &Columns) -> Vec<Line<'static>> {
        let mut lines = Vec::new();
        for Recent { status, activity } in &self.attachments {
            lines.extend((!lines.is_empty()).then(Line::default));
            lines.push(title(status, Rate(activity.iter().map(|it| it.rate.0).sum())));
            lines.extend(status.state.problem().map(|problem| Line::from(problem).red()));
            lines.extend(status.autorate.iter().flat_map(autorate_lines));
            lines.extend(columns.rows(&status.classes, activity));
            lines.extend(status.usage.iter().filter(|_| self.shows_hosts).flat_map(users::lines));
        }
        if lines.is_empty() {
            lines.push("Nothing is attached; `fsb attach IFACE` starts scheduling.".into());
        }
        lines
    }

    fn hints(&self, more: bool) -> Line<'static> {
        let keys = KEYS.map(|(key, what)| [key.bold().cyan(), format!(" {what}  ").into()]);
        let more = more.then(|| "more below  ".bold());
        let mut line: Line = more.into_iter().chain(keys.into_iter().flatten()).collect();
        line.push_span(if self.paused {
            "paused".bold().yellow()
        } else {
            format!("every {}", humantime::format_duration(self.interval)).dim()
        });
        line
    }
}

fn title(status: &Status, sending: Rate) -> Line<'static> {
    let name = format!("{} {}", human::printable(&status.device), status.direction);
    let limit = status
        .rate_bits_per_second
        .map_or(", unshaped".into(), |bits| format!(" of {}", human::rate(Rate(bits))));
    let Status { discipline, m, flows, backend, .. } = status;
    Line::from_iter([
        name.bold().cyan(),
        format!("  {}{limit}  ", human::rate(sending)).into(),
        format!("{discipline}, m = {m}, flows {flows}, {backend} back end").dim(),
    ])
}

/// The reflectors go three to a line, which fits a narrow terminal.
fn autorate_lines(autorate: &AutorateStatus) -> Vec<Line<'static>> {
    let summary = Line::from(autorate.summary());
    let mut lines = vec![if autorate.state.problem().is_some() { summary.red() } else { summary }];
    for reflectors in autorate.reflectors.chunks(3) {
        let spans = reflectors.iter().map(|it| {
            let round_trip = AutorateStatus::round_trip_of(it);
            let text = format!("{} {} {round_trip}  ", it.address, it.health.name());
            if it.health == Health::Good { text.dim() } else { text.yellow() }
        });
        lines.push(spans.collect());
    }
    lines
}
