//! Compression, and tars that can be read only once.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use flate2::Compression;
use flate2::bufread::GzDecoder;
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
    let stream = BufReader::with_capacity(CHUNK_BYTES, stream);
    let undo = |program| {
        Err(damaged(format!(
            "it is compressed with {program}; pipe it through `{program} -dc` to `--from -`"
        )))
    };
    let stream: Box<dyn Read + 'a> = match start[..] {
        _ if is_header(&start) => Box::new(stream),
        [0x1f, 0x8b, ..] => {
            Box::new(Frames::new(stream, |rest| Ok(GzDecoder::new(rest)), GzDecoder::into_inner)?)
        }
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            let begin = |rest| zstd::Decoder::with_buffer(rest).map(zstd::Decoder::single_frame);
            Box::new(Frames::new(stream, begin, zstd::Decoder::finish)?)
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

/// Decodes one compressed frame after another. bsdtar pads the last with zeros, which a decoder takes for damage.
struct Frames<R, D> {
    /// `None` after the last frame.
    decoder: Option<D>,
    begin: fn(R) -> io::Result<D>,
    end: fn(D) -> R,
}

impl<R, D> Frames<R, D> {
    fn new(stream: R, begin: fn(R) -> io::Result<D>, end: fn(D) -> R) -> io::Result<Self> {
        Ok(Self { decoder: Some(begin(stream)?), begin, end })
    }
}

impl<R: BufRead, D: Read> Read for Frames<R, D> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(decoder) = &mut self.decoder {
            let count = decoder.read(buffer)?;
            if count > 0 || buffer.is_empty() {
                return Ok(count);
            }
            let mut rest = self.decoder.take().map(self.end).expect("it was just read");
            if rest.fill_buf()?.first().is_some_and(|&byte| byte != 0) {
                self.decoder = Some((self.begin)(rest)?);
            } else if !is_padding(rest)? {
                return Err(damaged("more follows the end of its compressed data"));
            }
        }
        Ok(0)
    }
}

fn is_padding(rest: impl Read) -> io::Result<bool> {
    let mut bytes = Vec::new();
    let length = rest.take(MAX_PADDING_BYTES + 1).read_to_end(&mut bytes)?;
    Ok(length as u64 <= MAX_PADDING_BYTES && is_zeros(&bytes))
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
