//! Logs and pages go where the user says. A mistyped name must not make one overwrite a disk.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use anyhow::ensure;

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
