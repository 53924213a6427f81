//! Frames: a 4-byte big-endian length, then that many bytes.

use std::io::{self, ErrorKind, Read, Write};

use super::{Counted, Incoming, Input, ReplyWriter};
use crate::disk::remote::net::{STALL_TIMEOUT, Wire};

const LENGTH_BYTES: usize = 4;

pub(super) fn next<W: Wire>(
    input: &mut Input<W>,
    limit_bytes: usize,
    find_counted: impl Fn(&[u8]) -> Option<Counted>,
) -> io::Result<Incoming> {
    let unfinished = || io::Error::new(ErrorKind::UnexpectedEof, "a frame was left unfinished");
    if !input.fill_to(1, None)? {
        return Ok(Incoming::End);
    }
    input.fill_to(LENGTH_BYTES, Some(STALL_TIMEOUT))?;
    let length_bytes = u32::from_be_bytes(*input.pending().first_chunk().ok_or_else(unfinished)?) as usize;
    if length_bytes > limit_bytes {
        return Ok(Incoming::TooLong);
    }
    input.skip(LENGTH_BYTES);
    if !input.fill_to(length_bytes, Some(STALL_TIMEOUT))? {
        return Err(unfinished());
    }
    Ok(Incoming::from_message(input.take_front(length_bytes), find_counted))
}

/// Sends one frame, as a client does.
pub fn write_frame(output: &mut impl Write, parts: &[&[u8]]) -> io::Result<()> {
    let mut frame = ReplyWriter::begin(output, true, parts.iter().map(|part| part.len() as u64).sum())?;
    parts.iter().try_for_each(|part| frame.write_all(part))?;
    frame.finish()
}

/// Receives one frame, as a client does. One past `limit_bytes` is `InvalidData`.
pub fn read_frame(input: &mut impl Read, limit_bytes: usize) -> io::Result<Vec<u8>> {
    let closed = || io::Error::new(ErrorKind::UnexpectedEof, "the server closed the connection");
    let mut length = [0; LENGTH_BYTES];
    input
        .read_exact(&mut length)
        .map_err(|e| if e.kind() == ErrorKind::UnexpectedEof { closed() } else { e })?;
    let length_bytes = u32::from_be_bytes(length) as usize;
    if length_bytes > limit_bytes {
        let why = format!("the server's reply, which starts \"{}\", is not a frame", length.escape_ascii());
        return Err(io::Error::new(ErrorKind::InvalidData, why));
    }
    let mut bytes = Vec::new();
    input.take(length_bytes as u64).read_to_end(&mut bytes)?;
    if bytes.len() < length_bytes { Err(closed()) } else { Ok(bytes) }
}
