//! The live view: takes readings, follows keys, and leaves the terminal as it found it.

mod columns;
mod recent;
mod screen;
mod users;

use crate::attachment::Status;
use anyhow::{Context, Result};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use recent::Reading;
use screen::Screen;
use signal_hook::consts::{SIGINT, SIGTERM};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// How soon a signal is noticed, and the first rates appear.
const GLANCE: Duration = Duration::from_millis(250);

struct Terminal(DefaultTerminal);

impl Drop for Terminal {
    fn drop(&mut self) {
        ratatui::try_restore().ok();
    }
}

pub fn run(interval: Duration, mut read: impl FnMut() -> Result<Vec<Status>>) -> Result<()> {
    let ended = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, ended.clone())?;
    }
    let mut take = || read().map(Reading::new);
    let mut last = take()?;
    let mut screen = Screen::new(last.since(&last), interval);
    let mut terminal = Terminal(ratatui::try_init().context("cannot take over the terminal")?);
    let mut due = last.at + interval.min(GLANCE);
    while !ended.load(Relaxed) {
        if Instant::now() >= due {
            let reading = take()?;
            if !screen.paused {
                screen.attachments = reading.since(&last);
            }
            (due, last) = (reading.at + interval, reading);
        }
        terminal.0.draw(|frame| screen.draw(frame))?;
        if event::poll(due.saturating_duration_since(Instant::now()).min(GLANCE))?
            && let Event::Key(key) = event::read()?
        {
            match key.code {
                KeyCode::Char('q') | KeyCode::Esc => break,
                KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => break,
                KeyCode::Char('p' | ' ') => screen.paused = !screen.paused,
                KeyCode::Char('h') => screen.shows_hosts = !screen.shows_hosts,
                KeyCode::Up | KeyCode::Char('k') => screen.scroll_lines(-1),
                KeyCode::Down | KeyCode::Char('j') => screen.scroll_lines(1),
                KeyCode::PageUp => screen.scroll_pages(-1),
                KeyCode::PageDown => screen.scroll_pages(1),
                _ => {}
            }
        }
    }
    Ok(())
}
