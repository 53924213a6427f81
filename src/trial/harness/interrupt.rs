//! Turns Ctrl-C into an error, so that guards unmount and remove things on the way out.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use signal_hook::consts::{SIGINT, SIGTERM};

/// `timeout` sends SIGTERM to the program and then to its group, so two signals this close count as one.
const REPEAT_WINDOW: Duration = Duration::from_millis(500);
const FAILURE_CODE: i32 = 2;

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// From now on the signals that ask a program to stop only make [`check`] fail.
pub fn watch() -> Result<()> {
    // A second Ctrl-C is for when something hangs, and ends the program where it is.
    signal_hook::flag::register_conditional_shutdown(SIGINT, FAILURE_CODE, Arc::clone(&INTERRUPTED))?;
    exit_on_second_sigterm()?;
    for signal in crate::signals::ending() {
        signal_hook::flag::register(signal, Arc::clone(&INTERRUPTED))?;
    }
    Ok(())
}

fn exit_on_second_sigterm() -> Result<()> {
    let (started, interrupted) = (Instant::now(), Arc::clone(&INTERRUPTED));
    let window_end_milliseconds = AtomicU64::new(0);
    let action = move || {
        let now = started.elapsed();
        if !interrupted.load(Ordering::SeqCst) {
            window_end_milliseconds.store((now + REPEAT_WINDOW).as_millis() as u64, Ordering::SeqCst);
        } else if now.as_millis() as u64 >= window_end_milliseconds.load(Ordering::SeqCst) {
            signal_hook::low_level::exit(FAILURE_CODE);
        }
    };
    // SAFETY: the action only reads the clock, uses atomics and calls `_exit`, as a signal handler may.
    unsafe { signal_hook::low_level::register(SIGTERM, action) }?;
    Ok(())
}

/// Fails once such a signal has arrived. Every long loop calls it.
pub fn check() -> Result<()> {
    ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
    Ok(())
}
