//! Checks where `--plot` is to write, before the run starts.

use super::capture::{self, STANDARD_INPUT};
use super::usage;
use anyhow::Result;
use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// Names under which a viewer would not expect SVG.
const OTHER_FORMATS: [&str; 6] = ["png", "jpg", "jpeg", "gif", "pdf", "eps"];

/// Refuses a plot that would replace an input under any of its names. A capture that comes through
/// a pipe has no name, so no capture at all is replaced.
pub fn check<'a>(plot: &Path, inputs: impl IntoIterator<Item = &'a Path>) -> Result<()> {
    let Some(existing) = fs::metadata(plot).ok().filter(Metadata::is_file) else { return Ok(()) };
    let is_same = |input: &Path| {
        let input = if input == STANDARD_INPUT { Path::new("/dev/stdin") } else { input };
        fs::metadata(input).is_ok_and(|it| (it.dev(), it.ino()) == (existing.dev(), existing.ino()))
    };
    let what = if inputs.into_iter().any(is_same) {
        "which this run reads"
    } else if capture::is_capture(plot) {
        "which is a capture"
    } else {
        return Ok(());
    };
    usage(format!(
        "--plot would replace {}, {what}; choose another name, like delays.svg",
        plot.display()
    ))
}

pub fn warning(plot: &Path) -> Option<String> {
    let extension = plot.extension()?.to_str()?.to_ascii_lowercase();
    OTHER_FORMATS.contains(&extension.as_str()).then(|| {
        let better = plot.with_extension("svg");
        format!("the plot is SVG, whatever its name says; name it {}", better.display())
    })
}
