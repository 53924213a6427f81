//! `platterfs fsck`. Its flags and exit codes are those that fsck(8) expects of a checker.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Context;
use indicatif::ProgressBar;

use super::span::SpanArgs;
use super::{meter, warn};
use crate::disk::Disk;
use crate::fs::attach::{self, Location, OpenMode};
use crate::fs::error::Result;
use crate::fs::fsck::{self, Depth, Problem, Remedy, Report};
use crate::text::{Escaped, counted};

pub(super) const CLEAN: u8 = 0;
pub(super) const REPAIRED: u8 = 1;
pub(super) const DAMAGE_LEFT: u8 = 4;

/// Check a file system, and with -y repair it
///
/// Without -y or -p nothing is changed, and each problem is shown with what -y would do about it.
/// Exits 0 if the disk is clean, 1 if it was repaired, 4 if damage is left, and 8 if it could not be checked.
#[derive(clap::Args)]
#[command(args_override_self = true, after_help = "Example:\n  platterfs fsck disk.img -y")]
pub struct FsckArgs {
    /// An image's path, tcp://HOST:PORT or nbd://HOST:PORT[/EXPORT]
    #[arg(value_parser = super::disk_location())]
    disk: Location,
    /// Change nothing
    #[arg(short = 'n', conflicts_with = "yes")]
    no: bool,
    /// Repair everything
    #[arg(short = 'y')]
    yes: bool,
    /// Repair only if no file loses anything by it, as at boot
    #[arg(short = 'p', visible_short_alias = 'a')]
    preen: bool,
    /// Do not read file data, to check its sums and find bad sectors; -p and -a never do
    #[arg(long)]
    metadata_only: bool,
    /// Ignored: the check is always a full one
    #[arg(short = 'f', short_aliases = ['r', 'v'])]
    _force: bool,
    /// Ignored: a terminal always shows progress
    #[arg(short = 'C', value_name = "FD", hide = true)]
    _progress: Option<i32>,
    #[command(flatten)]
    span: SpanArgs,
}

pub fn run(args: FsckArgs) -> anyhow::Result<ExitCode> {
    let location = &args.disk;
    let may_write = args.yes || (args.preen && !args.no);
    let access = if may_write { OpenMode::ReadWrite } else { OpenMode::Observe };
    let attached = attach::open_damaged(location, access, &args.span.drive_options())?;
    if attached.live {
        warn(format_args!("{location}: it is in use, so what changes meanwhile may look like damage"));
    }
    // A boot must not wait for every file to be read.
    let depth = if args.metadata_only || (args.preen && !args.yes) { Depth::Metadata } else { Depth::Data };
    let (bar, progress) = meter::new();
    let run = FsckRun { location, disk: &*attached.disk, depth, bar, progress: &progress };
    let code = if args.yes { run.repair() } else { run.check(may_write) };
    Ok(ExitCode::from(code.with_context(|| location.to_string())?))
}

struct FsckRun<'a> {
    location: &'a Location,
    disk: &'a dyn Disk,
    depth: Depth,
    bar: ProgressBar,
    progress: fsck::OnProgress<'a>,
}

impl FsckRun<'_> {
    /// A closed pipe must not stop a repair halfway.
    fn say(&self, line: impl Display) {
        self.bar.suspend(|| writeln!(io::stdout(), "{line}").ok());
    }

    fn conclude(&self, verdict: impl Display, report: &Report) {
        self.bar.finish_and_clear();
        let Report { inodes, used_blocks, file_blocks, .. } = report;
        let location = self.location;
        if report.unsummed_blocks > 0 {
            let blocks = counted(report.unsummed_blocks as usize, "block");
            self.say(format_args!("{blocks} of data without a checksum; `platterfs checksum` adds them"));
        }
        let inodes = counted(*inodes as usize, "inode");
        self.say(format_args!("{location}: {verdict} ({inodes}, {used_blocks} of {file_blocks} blocks)"));
    }

    fn check(&self, repairs_if_harmless: bool) -> Result<u8> {
        let report = fsck::report(self.disk, self.depth, self.progress)?;
        if report.problems.is_empty() {
            return Ok(self.declare_clean(&report));
        }
        if repairs_if_harmless && report.problems.iter().all(Problem::is_harmless) {
            return self.repair();
        }
        self.bar.finish_and_clear();
        for problem in &report.problems {
            self.say(format_args!("{problem}; -y would {}", problem.remedy()));
        }
        let problems = counted(report.problems.len(), "problem");
        self.conclude(format!("{problems}; nothing was changed, `platterfs fsck -y` repairs it"), &report);
        Ok(DAMAGE_LEFT)
    }

    fn declare_clean(&self, report: &Report) -> u8 {
        match report.journal_records {
            0 => self.conclude("clean", report),
            records => {
                let records = counted(records, "journal record");
                self.conclude(format_args!("clean, with {records} for the next mount to replay"), report);
            }
        }
        CLEAN
    }

    fn repair(&self) -> Result<u8> {
        let (mut found, mut victims) = (0, BTreeSet::new());
        let mut announce = |problem: &Problem| {
            self.say(format_args!("{problem}; will {}", problem.remedy()));
            victims.extend(problem.victim().map(<[u8]>::to_vec));
            found += 1;
        };
        let report = fsck::repair(self.disk, self.depth, self.progress, &mut announce)?;
        if found == 0 {
            return Ok(self.declare_clean(&report));
        }
        if !victims.is_empty() {
            self.say("These may have lost contents, attributes or their names:");
            victims.iter().for_each(|path| self.say(format_args!("  {}", Escaped(path))));
        }
        if report.problems.is_empty() {
            self.conclude(format_args!("{} repaired", counted(found, "problem")), &report);
            return Ok(REPAIRED);
        }
        report.problems.iter().for_each(|problem| self.say(format_args!("not repaired: {problem}")));
        let left = counted(report.problems.len(), "problem");
        let why = match report.problems.iter().any(|problem| problem.remedy() == Remedy::Leave) {
            true => "on bad sectors; copy the disk with ddrescue, and repair the copy",
            false => "for want of room; delete some files and run this again",
        };
        self.conclude(format_args!("{left} left {why}"), &report);
        Ok(DAMAGE_LEFT)
    }
}
