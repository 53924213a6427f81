//! Shows the passes of long work on a progress bar.

use std::cell::Cell;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use crate::fs::archive::Meter;
use crate::trial::harness::progress;

const OF_KNOWN_LENGTH: &str = "{msg} {wide_bar} {bytes}/{total_bytes}";
const OF_UNKNOWN_LENGTH: &str = "{msg} {spinner} {bytes}";

/// A bar, and the [`crate::fs::fsck::OnProgress`] callback that moves it.
pub fn new() -> (ProgressBar, impl Fn(&'static str, u64, u64)) {
    let bar = progress::bar(0, "{msg} {wide_bar} {percent}%");
    let (moved, current_pass) = (bar.clone(), Cell::new(""));
    let show = move |pass, done: u64, total| {
        if current_pass.replace(pass) != pass {
            moved.set_message(pass);
        }
        // Each update takes the bar's lock, which costs more than checking a block.
        if done.is_multiple_of(64) {
            moved.set_length(total);
            moved.set_position(done);
        }
    };
    (bar, show)
}

/// For work that copies files, with its complaints above the bar. That is erased when this is dropped.
pub struct ByteMeter(ProgressBar);

impl ByteMeter {
    pub fn new(is_quiet: bool) -> Self {
        let bar = progress::bar(0, OF_UNKNOWN_LENGTH);
        if is_quiet {
            bar.set_draw_target(ProgressDrawTarget::hidden());
        }
        Self(bar)
    }
}

impl Meter for ByteMeter {
    fn begin(&self, pass: &'static str, total_bytes: u64) {
        let template = if total_bytes > 0 { OF_KNOWN_LENGTH } else { OF_UNKNOWN_LENGTH };
        self.0.set_style(ProgressStyle::with_template(template).expect("the template is valid"));
        self.0.set_length(total_bytes);
        self.0.set_position(0);
        self.0.set_message(pass);
    }

    fn advance(&self, bytes: u64) {
        self.0.inc(bytes);
    }

    fn warn(&self, line: String) {
        self.lose(format!("warning: {line}"));
    }

    fn lose(&self, line: String) {
        self.0.suspend(|| super::warn(line));
    }
}
