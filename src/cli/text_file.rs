//! Logs and pages go where the user says. A mistyped name must not make one overwrite a disk.

use std::fs::{File, OpenOptions};
use std::io::{BufReader, ErrorKind, Read, Write};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, ensure};

use super::shown;
use crate::disk::trace::Reader;

/// Any disk has a zero byte this near its start, and no text has.
const SAMPLE_BYTES: u64 = 4096;

/// Fails if text that is written to `path` would spoil something else, such as an image.
pub fn check(path: &Path) -> anyhow::Result<()> {
    let Ok(kind) = path.metadata().map(|metadata| metadata.file_type()) else { return Ok(()) };
    ensure!(!kind.is_block_device(), "it is a block device; name a file");
    let mut start = Vec::new();
    if kind.is_file() {
        File::open(path)?.take(SAMPLE_BYTES).read_to_end(&mut start)?;
    }
    ensure!(!start.contains(&0), "it holds something other than text; name another file");
    Ok(())
}

/// As [`check`], for a page or a chart, which must not replace a trace either. The error names the file.
pub fn check_output(path: &Path) -> anyhow::Result<()> {
    let is_trace =
        path.is_file() && File::open(path).and_then(|file| Reader::new(BufReader::new(file))).is_ok();
    ensure!(!is_trace, "{}: it is a trace; give the page another name", shown(path));
    check(path).with_context(|| shown(path).to_string())
}

/// Writes a page or a chart. A new file gets `mode`, less the umask.
pub fn save(path: &Path, text: &str, mode: u32) -> anyhow::Result<()> {
    check_output(path)?;
    let file = OpenOptions::new().write(true).create(true).truncate(true).mode(mode).open(path);
    match file.and_then(|mut file| file.write_all(text.as_bytes())) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(error).with_context(|| shown(path).to_string())
        }
        _ => Ok(()),
    }
}
