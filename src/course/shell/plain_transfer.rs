//! `put` and `get` for a server that knows only the course's requests. This `put` is not atomic.

use std::io::Read;

use super::channel::Transport;
use super::lines::ReplyLength;
use super::link::{ServerLink, ShellError};
use super::reply::after_yes;
use crate::course::file_server::protocol::words::as_word;

/// Course servers read a request into a buffer of a few KiB.
const PIECE_BYTES: usize = 1024;
/// The file is read whole, to be checked before anything is sent. A course's disk is far smaller.
const MAX_FILE_BYTES: u64 = 64 << 20;

/// Writes the file with `w` and `i`, and returns its size.
pub fn put(link: &mut ServerLink, source: impl Read, target: &[u8]) -> Result<u64, ShellError> {
    let mut data = Vec::new();
    let read = source.take(MAX_FILE_BYTES + 1).read_to_end(&mut data);
    if read.map_err(|error| ShellError::no(format!("host file: {error}")))? as u64 > MAX_FILE_BYTES {
        return Err(ShellError::no("with the course's requests, put stops at 64 MiB"));
    }
    // A server that reads lines would run the rest of the data as requests.
    if link.transport == Transport::Lines && data.iter().any(|byte| b"\r\n\0".contains(byte)) {
        return Err(ShellError::no("the file has a line break or a NUL, which a line cannot carry"));
    }
    let name = as_word(target);
    let mut send =
        |head: String, piece: &[u8]| link.require(&[head.as_bytes(), piece].concat(), ReplyLength::Line);
    let first = &data[..data.len().min(PIECE_BYTES)];
    let replace = || format!("w {name} {} ", first.len());
    // `w` needs a file that exists, and no course request asks whether one does.
    if let Err(refusal) = send(replace(), first) {
        if !matches!(refusal, ShellError::No(_)) || send(format!("mk {name}"), b"").is_err() {
            return Err(refusal);
        }
        // If this fails too, the file is left: some servers say Yes to `mk` for a file that was there before.
        send(replace(), first)?;
    }
    for (index, piece) in data.chunks(PIECE_BYTES).enumerate().skip(1) {
        let offset = index * PIECE_BYTES;
        send(format!("i {name} {offset} {} ", piece.len()), piece).inspect_err(|_| {
            super::advice::note(&format!("{name} may hold only the first {offset} bytes"));
        })?;
    }
    Ok(data.len() as u64)
}

/// Reads the file with `cat`.
pub fn get(link: &mut ServerLink, path: &[u8]) -> Result<Vec<u8>, ShellError> {
    let reply = link.require(format!("cat {}", as_word(path)).as_bytes(), ReplyLength::Unknown)?;
    Ok(after_yes(&reply).unwrap_or_default().to_vec())
}
