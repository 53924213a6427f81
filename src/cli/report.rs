//! `platterfs report`.

use std::fs::{File, OpenOptions};
use std::io::{self, BufReader, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, ensure};

use super::{WrongUsage, shown, text_file};
use crate::disk::trace::Reader;
use crate::harness::progress;
use crate::report::{TracedRun, render};

const MAX_TRACES: usize = 12;

/// Chart traces on one self-contained HTML page
///
/// The page shows the head's path over time, a map of the disk, the spread of seeks and waits, and the
/// cache's hit rate against its size. Several traces appear side by side.
#[derive(clap::Args)]
#[command(after_help = "Example:
  platterfs mount disk.img mnt -o profile=hdd,clock=virtual,trace=copy.trace
  cp -r /usr/include/linux mnt/
  platterfs unmount mnt
  platterfs report copy.trace -o copy.html")]
pub struct ReportArgs {
    /// Traces from `-o trace=FILE`, of a mount or a disk server (at most 12)
    #[arg(value_name = "TRACE", required = true)]
    traces: Vec<PathBuf>,

    /// The page to write
    #[arg(short, long, value_name = "FILE.html")]
    output: PathBuf,
}

pub fn run(args: ReportArgs) -> anyhow::Result<ExitCode> {
    let too_many = WrongUsage(format!("a page holds {MAX_TRACES} traces at most; make several"));
    ensure!(args.traces.len() <= MAX_TRACES, too_many);
    let output = &args.output;
    ensure!(!is_trace(output), "{}: it is a trace; give the page another name", shown(output));
    text_file::check(output).with_context(|| shown(output).to_string())?;

    let total_bytes = args.traces.iter().filter_map(|path| path.metadata().ok()).map(|file| file.len()).sum();
    let progress =
        progress::bar(total_bytes, "{msg} {wide_bar} {bytes}/{total_bytes}").with_message("reading");
    let read = |path: &PathBuf| {
        File::open(path)
            .and_then(|file| {
                TracedRun::read(title(path, &args.traces), BufReader::new(progress.wrap_read(file)))
            })
            .with_context(|| shown(path).to_string())
    };
    let runs = args.traces.iter().map(read).collect::<anyhow::Result<Vec<TracedRun>>>()?;
    progress.set_message("drawing");
    let page = render(&runs);
    drop(progress);

    // The page shows file names, so it is as private as a trace.
    let file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(output);
    match file.and_then(|mut file| file.write_all(page.as_bytes())) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(error).with_context(|| shown(output).to_string())
        }
        _ => Ok(ExitCode::SUCCESS),
    }
}

fn is_trace(path: &Path) -> bool {
    path.is_file() && File::open(path).and_then(|file| Reader::new(BufReader::new(file))).is_ok()
}

/// A trace's file name, or its whole path if another has the same name.
fn title(path: &Path, all: &[PathBuf]) -> String {
    let is_unique = all.iter().filter(|other| other.file_name() == path.file_name()).count() == 1;
    shown(path.file_name().filter(|_| is_unique).map_or(path, Path::new)).to_string()
}
