//! `platterfs grade`.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use super::{text_file, warn};
use crate::course::file_server::PORT;
use crate::course::shell::Transport;
use crate::disk::remote::Address;
use crate::disk::remote::net::Listener;
use crate::trial::grade::{CheckSet, Reach, SubjectKind, Submission, grade};
use crate::trial::harness::printing::say;

/// Mark a student's disk server, file server or FUSE file system
///
/// It prints a line for each check, and the score. Exits 0 if no check failed, 1 if one did, and 2 if none
/// could be run.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  platterfs grade disk 10356 -- ./BDS disk.img 64 16 0 10356
  platterfs grade files 12356 --gradescope results.json
  platterfs grade mount mnt --only 'rename*' -- ./myfs mnt
  platterfs grade files --print-checks >my.checks")]
pub struct GradeArgs {
    #[command(subcommand)]
    subject: GradeCommand,
}

#[derive(clap::Subcommand)]
enum GradeCommand {
    /// Mark a disk server. This overwrites sectors all over its disk
    #[command(after_help = "Example:\n  platterfs grade disk 10356 -- ./BDS disk.img 64 16 0 10356")]
    Disk {
        #[command(flatten)]
        server: ServerArgs,
        #[command(flatten)]
        marking: MarkingArgs,
    },
    /// Mark a file server. This formats its disk
    #[command(after_help = "Example:\n  platterfs grade files 12356 -- ./FS 10356 12356")]
    Files {
        #[command(flatten)]
        server: ServerArgs,
        /// Log in with these words, as a user who may format [default: no login, or uid 1 or 0]
        #[arg(long, value_name = "'NAME KEY'")]
        login: Option<String>,
        #[command(flatten)]
        marking: MarkingArgs,
    },
    /// Mark the file system that holds a directory. The files that are there already are left alone
    #[command(after_help = "Example:\n  platterfs grade mount mnt -- ./myfs mnt")]
    Mount {
        /// Any directory in the file system
        #[arg(value_name = "DIR", required_unless_present = "print_checks")]
        inside: Option<PathBuf>,
        #[command(flatten)]
        marking: MarkingArgs,
    },
}

#[derive(clap::Args)]
struct ServerArgs {
    /// The server: HOST:PORT, or a port on this machine
    #[arg(value_name = "ADDRESS", required_unless_present = "print_checks")]
    server: Option<String>,
    /// The server reads lines, so do not try a frame first
    #[arg(long)]
    lines: bool,
    /// Go ahead although the disk holds files
    #[arg(long)]
    force: bool,
}

#[derive(clap::Args)]
struct MarkingArgs {
    /// Print the built-in checks, to be changed and given to --checks
    #[arg(long, conflicts_with_all = ["checks", "only", "junit", "gradescope"])]
    print_checks: bool,
    /// Run these checks in place of the built-in ones; - is standard input
    #[arg(long, value_name = "FILE")]
    checks: Option<PathBuf>,
    /// Run only these checks. A name may hold * and ?
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    only: Vec<String>,
    /// Also write the results as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Also write Gradescope's results.json
    #[arg(long, value_name = "FILE")]
    gradescope: Option<PathBuf>,
    /// How long a reply may take. Starting and formatting get four times as long
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = parse_timeout)]
    timeout: Duration,
    /// Start the student's program with this, and again after a crash and to see what it keeps
    #[arg(last = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

fn parse_timeout(text: &str) -> anyhow::Result<Duration> {
    let timeout = super::parse_timeout(text)?;
    anyhow::ensure!((10..=3_600_000).contains(&timeout.as_millis()), "a timeout is from 10ms to 1h");
    Ok(timeout)
}

impl ServerArgs {
    fn reach(self, usual_port: u16) -> io::Result<Reach> {
        let text = self.server.unwrap_or_default();
        let text = if text.contains("://") { text } else { Listener::full_address(&text, usual_port) };
        let transport = self.lines.then_some(Transport::Lines);
        Ok(Reach { address: Address::of_disk_server(&text)?, transport, force: self.force })
    }
}

pub fn run(args: GradeArgs) -> anyhow::Result<ExitCode> {
    let (kind, marking, submission) = match args.subject {
        GradeCommand::Disk { server, marking } => (
            SubjectKind::Disk,
            marking,
            server.reach(crate::disk::remote::sectors::PORT).map(Submission::Disk),
        ),
        GradeCommand::Files { server, login, marking } => {
            (SubjectKind::Files, marking, server.reach(PORT).map(|reach| Submission::Files { reach, login }))
        }
        GradeCommand::Mount { inside, marking } => {
            (SubjectKind::Mount, marking, Ok(Submission::Mount(inside.unwrap_or_default())))
        }
    };
    if marking.print_checks {
        io::stdout().write_all(kind.built_in_checks().as_bytes())?;
        return Ok(ExitCode::SUCCESS);
    }
    let mut checks = CheckSet::read(kind, marking.checks.as_deref())?;
    checks.keep_only(&marking.only)?;
    // Emptied now, a file cannot keep an earlier student's marks if this run is cut short.
    marking.junit.iter().chain(&marking.gradescope).try_for_each(|path| text_file::save(path, "", 0o666))?;
    let marks = grade(submission?, &marking.command, &checks, marking.timeout)?;
    marks.obstacle.iter().for_each(|obstacle| warn(obstacle.replace('\n', "; ")));
    say(marks.summary());
    for (path, text) in [(&marking.junit, marks.junit()), (&marking.gradescope, marks.gradescope())] {
        path.as_ref().map(|path| text_file::save(path, &text, 0o666)).transpose()?;
    }
    Ok(ExitCode::from(if marks.is_empty() { 2 } else { marks.has_failure().into() }))
}
