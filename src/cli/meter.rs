//! Shows the passes of `fsck` and `inspect` on a progress bar.

use std::cell::Cell;

use indicatif::ProgressBar;

use crate::trial::harness::progress;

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
