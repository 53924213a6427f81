//! The framing that the sector protocol and the file protocol share.
//!
//! A connection's first byte decides, once: 0 means frames (a 4-byte big-endian length, then that
//! many bytes), and anything else means lines. Either way a protocol gets whole [`TextRequest`]s. It
//! only has to tell this module where a request's counted data starts: the raw bytes that follow a count,
//! as in `w f 5 hello`.
//!
//! Memory is taken as bytes arrive, never because a length was announced.

mod input;
mod lines;
mod frames;
mod reply;
#[cfg(any(test, fuzzing))]
pub mod script;
#[cfg(test)]
mod tests;

use std::io::{self, Read, Write};

use super::net::Wire;
pub use frames::{read_frame, write_frame};
use input::Input;
pub use reply::ReplyWriter;

/// Counted data must start within this many bytes of a request's start.
const HEAD_LIMIT_BYTES: usize = 32 << 10;

/// Where a request's counted data lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Counted {
    /// The offset of the data's first byte: just after the one space that follows the count.
    pub start: usize,
    /// The count, saturated if it is too large to hold.
    pub length_bytes: u64,
}

/// One request, without its terminator or what followed its counted data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TextRequest {
    bytes: Vec<u8>,
    data_start: Option<usize>,
}

impl TextRequest {
    fn plain(mut bytes: Vec<u8>) -> Self {
        let kept = bytes.iter().rposition(|byte| !b"\0\r\n".contains(byte)).map_or(0, |last| last + 1);
        bytes.truncate(kept);
        Self { bytes, data_start: None }
    }

    /// All that comes before the counted data, the count and its space included; or, if there is
    /// no counted data, the whole request.
    pub fn head(&self) -> &[u8] {
        &self.bytes[..self.data_start.unwrap_or(self.bytes.len())]
    }

    /// The counted data: exactly as many bytes as the count said.
    pub fn data(&self) -> Option<&[u8]> {
        self.data_start.map(|start| &self.bytes[start..])
    }
}

/// What a client sent next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Incoming {
    Request(TextRequest),
    /// Less counted data came than was announced. Answer `No`, and go on.
    Short {
        head: Vec<u8>,
        announced_bytes: u64,
        received_bytes: usize,
    },
    /// A frame or line is past the limit. Answer `No`, and close.
    TooLong,
    /// A web browser is speaking. Close without a reply.
    Http,
    /// The client has finished.
    End,
}

impl Incoming {
    /// Reads one whole message as a frame is read. The shells use it to understand what they send.
    pub fn from_message(bytes: Vec<u8>, find_counted: impl Fn(&[u8]) -> Option<Counted>) -> Self {
        let counted = find_counted(first_line(&bytes));
        Self::cut(bytes, counted)
    }

    fn cut(mut bytes: Vec<u8>, counted: Option<Counted>) -> Self {
        let Some(Counted { start, length_bytes }) = counted else {
            return Self::Request(TextRequest::plain(bytes));
        };
        let received_bytes = bytes.len() - start;
        if (received_bytes as u64) < length_bytes {
            return Self::Short {
                head: bytes[..start].to_vec(),
                announced_bytes: length_bytes,
                received_bytes,
            };
        }
        bytes.truncate(start + length_bytes as usize);
        Self::Request(TextRequest { bytes, data_start: Some(start) })
    }
}

/// The part of a request in which its count may stand.
pub fn first_line(bytes: &[u8]) -> &[u8] {
    let head = &bytes[..bytes.len().min(HEAD_LIMIT_BYTES)];
    head.split(|byte| matches!(byte, b'\n' | b'\0')).next().unwrap_or(head)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Framing {
    Undecided,
    Frames,
    /// `terminated`: the client has ended a line with a newline, so silence no longer ends one.
    Lines {
        terminated: bool,
    },
}

/// The server's end of one connection. As a [`Read`] it is the raw stream, starting
/// with whatever came after the last request.
pub struct Conversation<W> {
    input: Input<W>,
    framing: Framing,
}

impl<W: Wire> Conversation<W> {
    /// A conversation whose first byte will decide its framing.
    pub fn new(wire: W) -> Self {
        Self { input: Input::new(wire), framing: Framing::Undecided }
    }

    /// A conversation in lines that only newlines end, as on standard input.
    pub fn in_lines(wire: W) -> Self {
        Self { input: Input::new(wire), framing: Framing::Lines { terminated: true } }
    }

    /// Whether the client speaks in frames.
    pub fn is_framed(&self) -> bool {
        self.framing == Framing::Frames
    }

    /// Waits for the next request, of at most `limit_bytes`.
    ///
    /// `find_counted` sees the start of the request, cut before any newline or NUL, and perhaps
    /// again as more arrives. It answers `Some` only when that holds a count and the space after it.
    pub fn next(
        &mut self,
        limit_bytes: usize,
        find_counted: impl Fn(&[u8]) -> Option<Counted>,
    ) -> io::Result<Incoming> {
        if self.framing == Framing::Undecided {
            if !self.input.fill_to(1, None)? {
                return Ok(Incoming::End);
            }
            let framed = self.input.pending()[0] == 0;
            self.framing = if framed { Framing::Frames } else { Framing::Lines { terminated: false } };
        }
        match &mut self.framing {
            Framing::Lines { terminated } => {
                lines::next(&mut self.input, terminated, limit_bytes, find_counted)
            }
            _ => frames::next(&mut self.input, limit_bytes, find_counted),
        }
    }

    /// Sends one reply, in a frame or with a newline after it.
    pub fn reply(&mut self, bytes: &[u8]) -> io::Result<()> {
        let mut reply = self.begin_reply(bytes.len() as u64)?;
        reply.write_all(bytes)?;
        reply.finish()
    }

    /// Sends text that is no reply: in a frame, or else bare. Before the client's first byte it is bare.
    pub fn prompt(&mut self, text: &[u8]) -> io::Result<()> {
        if self.is_framed() { self.reply(text) } else { self.input.wire().write_all(text) }
    }

    /// Starts a reply of exactly `length_bytes`, to be written in parts. A frame holds under 4 GiB.
    pub fn begin_reply(&mut self, length_bytes: u64) -> io::Result<ReplyWriter<'_>> {
        let framed = self.is_framed();
        ReplyWriter::begin(self.input.wire(), framed, length_bytes)
    }
}

impl<W: Wire> Read for Conversation<W> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.input.read(buffer)
    }
}
