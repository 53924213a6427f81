//! Compression, and tars that can be read only once.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use flate2::Compression;
use flate2::read::MultiGzDecoder;
use flate2::write::GzEncoder;

use super::entry::is_header;
use super::{BLOCK_BYTES, damaged};
use crate::fs::archive::Meter;
use crate::fs::archive::pending::{in_scratch, scratch_file};
use crate::fs::archive::tree::{CHUNK_BYTES, is_zeros};
use crate::fs::attach::{prefixed, recognise};

/// More zeros than any program puts after a tar's last entry.
pub const MAX_PADDING_BYTES: u64 = 16 << 20;
const NOT_A_SOURCE: &str = "it is not a directory, a tar (plain, gzip or zstd) or a platterfs disk";

/// Copies a tar to a temporary file, without its compression.
pub fn spool<'a>(stream: impl Read + 'a, meter: &dyn Meter) -> io::Result<File> {
    let (start, stream) = peek(stream)?;
    let undo = |program| {
        Err(damaged(format!(
            "it is compressed with {program}; pipe it through `{program} -dc` to `--from -`"
        )))
    };
    let stream: Box<dyn Read + 'a> = match start[..] {
        _ if is_header(&start) => Box::new(stream),
        [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(stream)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(zstd::Decoder::new(stream)?)
        }
        [0xfd, b'7', b'z', b'X', b'Z', ..] => return undo("xz"),
        [b'B', b'Z', b'h', ..] => return undo("bzip2"),
        _ => Box::new(stream),
    };
    let (start, stream) = peek(stream).map_err(unreadable)?;
    // A tar with no entries is all zeros.
    let most_bytes = match &start[..] {
        [] => return Err(damaged("it is empty")),
        _ if is_header(&start) => u64::MAX,
        _ if is_zeros(&start) => MAX_PADDING_BYTES + 1,
        _ => {
            return Err(damaged(
                recognise(&start).map_or(NOT_A_SOURCE.into(), |what| format!("it holds {what}, not a tar")),
            ));
        }
    };
    meter.begin("reading", 0);
    let (file, mut stream, mut chunk, mut offset) =
        (scratch_file()?, stream.take(most_bytes), Vec::with_capacity(CHUNK_BYTES), 0);
    while stream.by_ref().take(CHUNK_BYTES as u64).read_to_end(&mut chunk).map_err(unreadable)? > 0 {
        if !is_zeros(&chunk) {
            file.write_all_at(&chunk, offset).map_err(in_scratch)?;
        }
        offset += chunk.len() as u64;
        meter.advance(chunk.len() as u64);
        chunk.clear();
    }
    file.set_len(offset).map_err(in_scratch)?;
    Ok(file)
}

/// A stream's first block, and the whole stream.
fn peek(mut stream: impl Read) -> io::Result<(Vec<u8>, impl Read)> {
    let mut start = Vec::new();
    stream.by_ref().take(BLOCK_BYTES as u64).read_to_end(&mut start)?;
    Ok((start.clone(), io::Cursor::new(start).chain(stream)))
}

fn unreadable(error: io::Error) -> io::Error {
    if error.kind() == ErrorKind::UnexpectedEof {
        cut_short()
    } else {
        prefixed("it cannot be read to its end", error)
    }
}

pub fn cut_short() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "the tar is cut short")
}

/// Gives `write` a stream to `file`, compressed as the end of `name` says.
pub fn compressed_as(
    name: &Path,
    mut file: &File,
    write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<()> {
    match name.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
        Some("gz" | "tgz") => {
            let mut stream = GzEncoder::new(file, Compression::default());
            write(&mut stream).and_then(|()| stream.try_finish())
        }
        Some("zst" | "tzst") => {
            let mut stream = zstd::Encoder::new(file, zstd::DEFAULT_COMPRESSION_LEVEL)?;
            stream.include_checksum(true)?;
            write(&mut stream).and_then(|()| stream.do_finish())
        }
        Some("xz" | "txz" | "bz2" | "tbz2") => {
            Err(damaged("only .gz and .zst are written; pipe `-o -` through another program"))
        }
        _ => write(&mut file),
    }
}
