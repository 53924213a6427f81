//! `platterfs report`.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, ensure};

use super::{WrongUsage, shown, text_file};
use crate::trial::harness::progress;
use crate::view::report::{TracedRun, render, slides};

const MAX_TRACES: usize = 12;
/// Pages and charts show file names, so they are as private as a trace.
const PRIVATE: u32 = 0o600;

/// Chart traces on one self-contained HTML page, or as SVG files
///
/// The page shows the head's path over time, a map of the disk, the spread of seeks and waits, and the
/// cache's hit rate against its size. Several traces appear side by side.
#[derive(clap::Args)]
#[command(after_help = "Example:
  platterfs mount disk.img mnt -o profile=hdd,clock=virtual,trace=copy.trace
  cp -r /usr/include/linux mnt/
  platterfs unmount mnt
  platterfs report copy.trace -o copy.html --svg slides")]
pub struct ReportArgs {
    /// Traces from `-o trace=FILE`, of a mount or a disk server (at most 12)
    #[arg(value_name = "TRACE", required = true)]
    traces: Vec<PathBuf>,

    /// The page to write
    #[arg(short, long, value_name = "FILE.html", required_unless_present = "svg")]
    output: Option<PathBuf>,

    /// Save each chart as an SVG file in this directory, which is made if it is missing
    #[arg(long, value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    svg: Option<PathBuf>,
}

pub fn run(args: ReportArgs) -> anyhow::Result<ExitCode> {
    let too_many = WrongUsage(format!("a page holds {MAX_TRACES} traces at most; make several"));
    ensure!(args.traces.len() <= MAX_TRACES, too_many);
    // A bad name is refused before the traces are read, which can take long.
    args.output.as_deref().map(text_file::check_output).transpose()?;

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
    let page = args.output.as_ref().map(|output| (output, render(&runs)));
    let slides = args.svg.as_ref().map(|directory| (directory, slides(&runs)));
    drop(progress);

    if let Some((output, page)) = page {
        text_file::save(output, &page, PRIVATE)?;
    }
    if let Some((directory, slides)) = slides {
        let cannot_make =
            || format!("{}: --svg needs a directory, for a file to each chart", shown(directory));
        std::fs::create_dir_all(directory).with_context(cannot_make)?;
        for (run, chart, svg) in slides {
            let path = directory.join(slide_name(run, chart, &args.traces));
            text_file::save(&path, &svg, PRIVATE)?;
            writeln!(io::stdout(), "{}", shown(&path))?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// `copy-path.svg` for `copy.trace`. If two traces have one name, each gets its place in the list as well.
fn slide_name(run: usize, chart: &str, traces: &[PathBuf]) -> OsString {
    let stems: BTreeSet<_> = traces.iter().map(|path| path.file_stem()).collect();
    let mut name =
        OsString::from(if stems.len() < traces.len() { format!("{}-", run + 1) } else { String::new() });
    name.extend([traces[run].file_stem().unwrap_or_default(), format!("-{chart}.svg").as_ref()]);
    name
}

/// A trace's file name, or its whole path if another has the same name.
fn title(path: &Path, all: &[PathBuf]) -> String {
    let is_unique = all.iter().filter(|other| other.file_name() == path.file_name()).count() == 1;
    shown(path.file_name().filter(|_| is_unique).map_or(path, Path::new)).to_string()
}
