//! Shows how far a long run has come. It shows only on a terminal, and goes when it is dropped.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub fn bar(length: u64) -> ProgressBar {
    styled(ProgressBar::new(length), "{wide_bar} {percent:>3}%, {eta} left")
}

/// A count of bytes, for input whose length is not known.
pub fn byte_count() -> ProgressBar {
    styled(ProgressBar::no_length(), "{decimal_bytes} read; Ctrl-C gives the results so far")
}

fn styled(bar: ProgressBar, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the template is well formed");
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}
