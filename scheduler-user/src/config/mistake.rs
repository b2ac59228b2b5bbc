//! What is wrong with settings, and where.

use crate::human::printable;
use std::fmt;

/// An error or a warning about a line of a file.
#[derive(Debug)]
pub struct Remark {
    pub line: Option<usize>,
    pub message: String,
}

impl Remark {
    pub fn at(line: usize, message: impl Into<String>) -> Self {
        Self { line: Some(line), message: message.into() }
    }

    /// The whole message, for the file called `title`.
    pub fn in_file(&self, title: &str) -> String {
        let line = self.line.map(|line| format!(", line {line}")).unwrap_or_default();
        format!("{title}{line}: {}", printable(&self.message))
    }
}

impl fmt::Display for Remark {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Remark {}

/// One step from the top of the settings toward a value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    Key(String),
    Item(usize),
}

impl From<&str> for Step {
    fn from(key: &str) -> Self {
        Self::Key(key.into())
    }
}

impl From<usize> for Step {
    fn from(index: usize) -> Self {
        Self::Item(index)
    }
}

/// Why well-formed settings cannot work, and the fix. Its path finds its line, if they came from a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mistake {
    pub message: String,
    pub path: Vec<Step>,
}

impl Mistake {
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), path: Vec::new() }
    }

    /// Puts `step` at the front of the path.
    pub fn under(mut self, step: impl Into<Step>) -> Self {
        self.path.insert(0, step.into());
        self
    }

    /// A mistake in `key` of the class numbered `index`.
    pub fn in_class(index: usize, key: &str, message: impl Into<String>) -> Self {
        Self::new(message).under(key).under(index).under("classes")
    }
}

impl fmt::Display for Mistake {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Mistake {}
