//! The log of a daemon or a server.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::Context;
use log::LevelFilter;

use super::{shown, text_file};

/// Starts the log: in the file at `path` a line for each operation, and otherwise warnings on standard error.
/// `RUST_LOG` overrides how much is said.
pub fn start(path: Option<&Path>) -> anyhow::Result<()> {
    let mut builder = env_logger::Builder::new();
    builder.filter_level(if path.is_some() { LevelFilter::Info } else { LevelFilter::Warn });
    // fuser would repeat each request, and warn of those that are refused on purpose.
    builder.filter_module("fuser", LevelFilter::Error);
    builder.parse_default_env().format(|line, record| {
        let now = humantime::format_rfc3339_micros(std::time::SystemTime::now());
        // Later lines of a message are indented, so that none can pass for a message of its own.
        let message = record.args().to_string().replace('\n', "\n    ");
        writeln!(line, "[{now} {:<5}] {message}", record.level())
    });
    if let Some(path) = path {
        let file = open_log(path).with_context(|| format!("log {}", shown(path)))?;
        builder.target(env_logger::Target::Pipe(Box::new(file)));
        // A daemon has no standard error, so a panic would leave no trace.
        let print_panic = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            log::error!("{}", panic.to_string().escape_debug());
            print_panic(panic);
        }));
    }
    Ok(builder.try_init()?)
}

/// Shows as notes what is logged while a disk is identified, which can be slow.
pub fn show_identifying() {
    let mut builder = env_logger::Builder::new();
    builder.filter_module("platterfs::fs::attach::identify", LevelFilter::Info);
    builder.format(|line, record| writeln!(line, "platterfs: note: {}", record.args())).try_init().ok();
}

fn open_log(path: &Path) -> anyhow::Result<File> {
    text_file::check(path)?;
    Ok(File::options().append(true).create(true).mode(0o600).open(path)?)
}
