//! `platterfs explain`.

use std::ffi::{OsStr, OsString};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::path::{Component, Path, PathBuf};
use std::process::{Command, ExitCode};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use anyhow::{Context, bail};
use signal_hook::consts::SIGINT;

use super::observe::Observation;
use super::{shown, warn};
use crate::view::explain::Story;

/// What ends a word in a shell's command line, or comes before a path in an argument such as `of=mnt/file`.
const WORD_BREAKS: &[u8] = b" \t\n<>|&;()'\"=";

/// Run a command on a mount, and tell what it did to the disk
///
/// It tells in order the operations, what changed in inodes, directories, extents and bitmaps, what went
/// to the journal and what went home, each flush, and the head's moves. The command's work is made durable.
///
/// The command runs in DIR, unless you are inside DIR already or the command names a path in it.
/// The exit code is the command's.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  platterfs explain mnt -- sh -c 'echo hi >greeting'
  platterfs explain mnt --checkpoint -- mv greeting hello
  platterfs explain mnt --json -- cp notes.txt mnt/")]
pub struct ExplainArgs {
    /// The mount point
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
    /// Tell every step, however many there are
    #[arg(long)]
    all: bool,
    /// Print every step in one JSON object. The command's own output goes to standard error
    #[arg(long)]
    json: bool,
    /// Go on until the journal's blocks are home too
    #[arg(long)]
    checkpoint: bool,
    /// A program and its arguments, or one quoted line for sh
    #[arg(value_name = "COMMAND", required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

pub fn run(args: ExplainArgs) -> anyhow::Result<ExitCode> {
    let (observation, mount) = Observation::open(&args.directory)?;
    let mut command = prepare(&args.command, &args.directory, &mount);
    if args.json {
        command.stdout(io::stderr());
    }
    let ended_early = || format!("{}: the mount ended before its story was told", shown(&args.directory));
    observation.begin_story(args.checkpoint).with_context(ended_early)?;
    let exit_code = match run_to_end(&mut command) {
        Ok(code) => code,
        Err(error) => {
            warn(format_args!("cannot run {}: {error}", shown(&args.command[0])));
            // The codes that a shell gives.
            return Ok(ExitCode::from(if error.kind() == ErrorKind::NotFound { 127 } else { 126 }));
        }
    };
    let (steps, ending) = observation.end_story().with_context(ended_early)?;
    let words = args.command.iter().map(|word| shown(word).to_string()).collect();
    let story = Story { command: words, exit_code, steps, ending };
    let mut out = BufWriter::new(io::stdout().lock());
    match args.json {
        true => writeln!(out, "{}", serde_json::to_string_pretty(&story)?)?,
        false => story.write(args.all, &mut out)?,
    }
    out.flush()?;
    if let Some(why) = &story.ending.error {
        bail!("{}: the command's work could not be made durable: {why}", shown(&args.directory));
    }
    if exit_code != 0 {
        warn(format_args!("the command failed, with exit code {exit_code}"));
    } else if story.is_empty() {
        warn(
            "note: the kernel answers repeated lookups and some reads itself, and a `>` belongs inside the command, \
             as in -- sh -c 'echo hi >greeting'",
        );
    }
    Ok(ExitCode::from(exit_code))
}

fn prepare(words: &[OsString], directory: &Path, mount: &Path) -> Command {
    let here = std::env::current_dir().unwrap_or_default();
    let program = Path::new(&words[0]);
    let mut command = match words {
        [line] if line.as_bytes().iter().any(|byte| WORD_BREAKS.contains(byte)) && !program.is_file() => {
            let mut shell = Command::new("sh");
            shell.arg("-c").arg(line);
            shell
        }
        // `./script` is the user's own, wherever it is to run.
        _ if program.components().count() > 1 && program.is_file() => Command::new(here.join(program)),
        _ => Command::new(program),
    };
    command.args(&words[1..]);
    let spellings = [mount.to_owned(), without_dots(&here.join(directory))];
    let leads_inside = |word: &[u8]| {
        let path = without_dots(&here.join(OsStr::from_bytes(word)));
        spellings.iter().any(|mount| path.starts_with(mount))
    };
    let whole = words.iter().map(|word| word.as_bytes());
    let mut pieces =
        whole.clone().flat_map(|word| word.split(|byte| WORD_BREAKS.contains(byte))).chain(whole);
    if !here.starts_with(mount) && !pieces.any(leads_inside) {
        command.current_dir(mount).env("PWD", mount).env("OLDPWD", &here);
    }
    command
}

/// Resolves `..` by the names alone. Asking the mount would warm its caches before the story begins.
pub fn without_dots(path: &Path) -> PathBuf {
    let mut plain = PathBuf::new();
    for component in path.components() {
        match component {
            Component::ParentDir => drop(plain.pop()),
            _ => plain.push(component),
        }
    }
    plain
}

/// Returns the exit code. Ctrl-C meanwhile ends only the command, so that what it did so far is still told.
fn run_to_end(command: &mut Command) -> io::Result<u8> {
    let has_ended = Arc::new(AtomicBool::new(false));
    signal_hook::flag::register_conditional_default(SIGINT, Arc::clone(&has_ended))?;
    let status = command.status();
    has_ended.store(true, SeqCst);
    let status = status?;
    Ok(status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or(0)) as u8)
}
