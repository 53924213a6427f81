//! Help for newcomers' mistakes. Each hint names the cause and the next step.
//!
//! - [`usage`] finds the command that a wrong command line meant.
//! - [`mix_ups`] recognises one thing given for another: an image, a mount point, an address, a server.
//! - [`notes`] says why a command that works will not have the effect that the user expects.
//!
//! A hint goes to standard error. It never changes standard output or an exit code, and never runs what it suggests.

mod words;
mod usage;
mod mix_ups;
mod notes;

use std::ffi::OsString;
use std::process::ExitCode;

use super::WrongUsage;
pub use notes::{Notes, on_drive, on_fault, on_mount_point, on_stats, on_users};
use words::Invocation;

/// Calls `run` with the words of a command line, and adds to its failure what they show of the cause.
pub fn around(
    run: fn(Vec<OsString>) -> anyhow::Result<ExitCode>,
    words: Vec<OsString>,
) -> anyhow::Result<ExitCode> {
    let invocation = Invocation::parse(&words);
    invocation.iter().try_for_each(mix_ups::check)?;
    run(words.clone()).map_err(|error| {
        let known = invocation.and_then(|invocation| mix_ups::explain(&invocation, &error));
        match known.or_else(|| usage::explain(&words, &format!("{error:#}"))) {
            Some(better) if error.is::<WrongUsage>() => WrongUsage(better).into(),
            Some(better) => anyhow::Error::msg(better),
            None => error,
        }
    })
}
