//! Does the same work on two file systems and reports where they differ.
//!
//! The work is either the user's shell scripts or seeded system calls. Each piece runs in a fresh work directory on
//! the *subject* and on the *reference*; its results and the trees it leaves are compared, and a difference
//! is shrunk to a few steps. An `Err` from here means that nothing could be compared, never a finding.
//! `docs/compare.md` lists what is left out of the comparison.

pub mod watchdog;
mod focus;
pub mod status;
mod inode_flags;
mod side;
mod contents;
mod tree;
mod work_directory;
mod kernel;
mod matching;
mod finding;
mod random;
mod script;

use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use crate::text::shown;
use crate::trial::harness::interrupt;
use crate::trial::harness::printing::say;
use crate::trial::harness::shrink::ShrinkLimit;
pub use focus::narrow;
pub use random::Steps;
pub use script::{Script, read_text};
use side::{Ext4Layout, Side};

/// Mounting, reading a tree and removing it each get this long, however short a script's time limit is.
const MIN_TIMEOUT: Duration = Duration::from_secs(60);
const SHRINK_LIMIT: ShrinkLimit = ShrinkLimit::Time(Duration::from_secs(45));
const SCRATCH_PREFIX: &str = "platterfs-compare.";

/// What to run on both file systems.
pub enum Work {
    Scripts { scripts: Vec<Script>, limit: Duration },
    Random { count: u64, seed: u64 },
    Replay(Steps),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Same,
    Different,
}

/// The two file systems being compared.
struct Pair {
    subject: Side,
    reference: Side,
}

/// Compares `subject` (or else a fresh platterfs) with `reference` (or else a fresh ext4), printing as it goes.
pub fn compare(work: &Work, subject: Option<&Path>, reference: Option<&Path>) -> Result<Verdict> {
    interrupt::watch()?;
    let timeout = match work {
        Work::Scripts { limit, .. } => MIN_TIMEOUT.max(*limit),
        Work::Random { .. } | Work::Replay(_) => Duration::MAX,
    };
    let given = |directory| Side::given(directory, timeout);
    let reference = reference.map_or_else(|| Side::ext4(Ext4Layout::Usual, timeout), given)?;
    let subject = subject.map_or_else(|| Side::platterfs(timeout), given)?;
    say(format_args!("subject:   {subject}\nreference: {reference}"));
    kernel::probe(&subject, &reference)?;
    let pair = Pair { subject, reference };
    let verdict = match work {
        Work::Scripts { scripts, limit } => script::compare(&pair, scripts, *limit)?,
        Work::Random { count, seed } => random::compare(&pair, *count, *seed)?,
        Work::Replay(steps) => random::replay(&pair, steps)?,
    };
    if verdict == Verdict::Same
        && let Err(error) = pair.subject.remount_and_check()
    {
        interrupt::check()?;
        say(format_args!("DIFFERENT: after everything was removed: {error:#}"));
        return Ok(Verdict::Different);
    }
    Ok(verdict)
}
