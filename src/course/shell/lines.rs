//! Replies from a server that speaks lines.
//!
//! Nothing marks the last line of a listing or a file, so such a reply ends when the server falls silent, or
//! sends its prompt. Text that comes later still is shown, but is not taken for the next reply.

use std::io::{self, ErrorKind, Read};
use std::time::Duration;

use super::reply::{is_no, is_yes};
use crate::course::file_server::protocol::verbs::Verb;
use crate::disk::remote::net::{STALL_TIMEOUT, Stream, Wire};

/// Ends a reply that may have more lines, or that has no newline.
pub const SILENCE: Duration = Duration::from_millis(250);
/// Ends the wait for a prompt that is due.
const PROMPT_TIMEOUT: Duration = Duration::from_secs(2);
/// A reply is kept whole in memory, since only its end shows what belongs to it.
const MAX_REPLY_BYTES: usize = 256 << 20;

/// How much of a reply is known beforehand.
#[derive(Clone, Copy)]
pub enum ReplyLength {
    /// One line, if it starts with `Yes` or `No`.
    Line,
    /// This many bytes and a newline, unless it is `No`.
    Bytes(usize),
    Unknown,
}

impl ReplyLength {
    pub fn of(request: &[u8]) -> Self {
        match Verb::name_in(request) {
            "" | "ls" | "cat" | "r" | "stats" => Self::Unknown,
            _ => Self::Line,
        }
    }
}

/// Appends what has arrived, waiting for one byte at least. False means that the connection has ended.
pub fn read_more(stream: &mut Stream, text: &mut Vec<u8>) -> io::Result<bool> {
    if text.len() > MAX_REPLY_BYTES {
        return Err(io::Error::other("the server's reply is too long"));
    }
    let mut chunk = [0; 16 << 10];
    let count = loop {
        match stream.read(&mut chunk) {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            outcome => break outcome?,
        }
    };
    text.extend(&chunk[..count]);
    Ok(count > 0)
}

/// Where the prompt at the end of `text` starts, if there is one.
pub fn prompt_start(text: &[u8]) -> Option<usize> {
    let is_prompt = matches!(text, [.., b'$' | b'>' | b'#' | b'%', b' '] | [.., b'$' | b'>']);
    is_prompt.then(|| text.iter().rposition(|&byte| byte == b'\n').map_or(0, |newline| newline + 1))
}

/// Reads one reply, and returns it without its last newline and without the server's prompt.
pub fn receive(stream: &mut Stream, length: ReplyLength, has_prompt: bool) -> io::Result<Vec<u8>> {
    let mut text = Vec::new();
    // NULs that pad the last reply to the size of a buffer may arrive only now.
    while text.is_empty() {
        if !read_more(stream, &mut text)? {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        text.drain(..text.iter().take_while(|&&byte| byte == 0).count());
    }
    let known_bytes = match length {
        ReplyLength::Bytes(count) if !is_no(&text) => count,
        _ => 0,
    };
    // Fewer bytes come if the file has shrunk meanwhile.
    while known_bytes >= text.len() && stream.wait(STALL_TIMEOUT)? && read_more(stream, &mut text)? {}
    loop {
        let tail = text.get(known_bytes..).unwrap_or_default();
        if let Some(start) = prompt_start(tail).filter(|&start| has_prompt && start > 0) {
            text.truncate(known_bytes + start);
            break;
        }
        let is_bounded = !matches!(length, ReplyLength::Unknown) && (is_yes(&text) || is_no(&text));
        let is_whole = is_bounded && !has_prompt && tail.ends_with(b"\n");
        let timeout = if has_prompt { PROMPT_TIMEOUT } else { SILENCE };
        if is_whole || !stream.wait(timeout)? || !read_more(stream, &mut text)? {
            break;
        }
    }
    let end = known_bytes.max(without_line_end(&text).len());
    text.truncate(end);
    Ok(text)
}

/// `text` without its NUL padding and its last newline.
pub fn without_line_end(text: &[u8]) -> &[u8] {
    let text = &text[..text.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)];
    text.strip_suffix(b"\r\n").or(text.strip_suffix(b"\n")).unwrap_or(text)
}
