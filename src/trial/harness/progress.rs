//! The progress bar of every command that takes a while.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A bar for `length` units of work, laid out by an `indicatif` template. It is drawn on standard
/// error if that is a terminal, and is erased when dropped.
pub fn bar(length: u64, template: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the template is valid");
    ProgressBar::new(length).with_style(style).with_finish(ProgressFinish::AndClear)
}
