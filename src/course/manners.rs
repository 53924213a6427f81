//! How an unknown server wraps its replies, and how to find that out from a request that it answers.
//!
//! The request is sent twice. All that comes after the second is one reply with its wrapping, and what came
//! before that, beyond one more such reply, is the greeting.

use std::fmt;
use std::io::{self, ErrorKind, Write};
use std::time::{Duration, Instant};

use super::shell::Transport;
use super::shell::lines::{read_more, without_line_end};
use crate::disk::remote::framing::write_frame;
use crate::disk::remote::net::{Stream, Wire};
use crate::text::Escaped;

/// After this much silence, a server has said all that it is going to.
pub const PAUSE: Duration = Duration::from_millis(120);
/// A server that leaves a frame unanswered for this long is tried with a line.
const FRAME_TIMEOUT: Duration = Duration::from_millis(500);
const MAX_GREETING_BYTES: usize = 1 << 20;

#[derive(Clone, Copy)]
pub struct Manners {
    pub transport: Transport,
    pub greeting_bytes: usize,
    /// The last byte of the prompt that follows each reply.
    pub prompt_end: Option<u8>,
    pub has_newline: bool,
    /// Replies are filled up with NULs to the size of a buffer.
    pub is_padded: bool,
}

impl Manners {
    /// Frames, and nothing but replies.
    pub const PLAIN: Self = Self {
        transport: Transport::Frames,
        greeting_bytes: 0,
        prompt_end: None,
        has_newline: false,
        is_padded: false,
    };

    /// Also returns the reply to `request`. With no `transport`, a frame is tried first, and then a line.
    pub fn learn(
        stream: &mut Stream,
        transport: Option<Transport>,
        request: &[u8],
        timeout: Duration,
    ) -> io::Result<(Self, Vec<u8>)> {
        let mut heard = listen(stream, PAUSE)?;
        if transport != Some(Transport::Lines) {
            let frame = [request, b"\0"].concat();
            write_frame(stream, &[&frame])?;
            let first = listen(stream, if transport.is_some() { timeout } else { FRAME_TIMEOUT })?;
            // A server cannot frame a greeting that it sends before it has heard a frame.
            let is_framed = first.iter().position(|&byte| byte == 0).and_then(|at| frames(&first[at..]));
            if is_framed.is_some() || transport.is_some() {
                write_frame(stream, &[&frame])?;
                let second = if first.is_empty() { Vec::new() } else { listen(stream, timeout)? };
                return Self::of_frames(heard.len() + first.len(), &second);
            }
            // This ends the line that the frame has begun.
            stream.write_all(b"\n")?;
            listen(stream, PAUSE)?;
        } else {
            stream.write_all(&[request, b"\n"].concat())?;
            heard.extend(listen(stream, timeout)?);
        }
        stream.write_all(&[request, b"\n"].concat())?;
        let second = listen(stream, if transport.is_some() && heard.is_empty() { PAUSE } else { timeout })?;
        let greeting_bytes = heard.len().saturating_sub(transport.map_or(0, |_| second.len()));
        Self::of_lines(greeting_bytes, &second)
    }

    fn of_frames(earlier_bytes: usize, answer: &[u8]) -> io::Result<(Self, Vec<u8>)> {
        let frames = frames(answer).ok_or_else(|| not_understood(answer, "a frame"))?;
        let manners = Self {
            greeting_bytes: earlier_bytes.saturating_sub(answer.len()),
            prompt_end: frames.get(1).and_then(|prompt| prompt.last().copied()),
            is_padded: frames[0].ends_with(b"\0\0\0"),
            ..Self::PLAIN
        };
        Ok((manners, frames[0].into()))
    }

    fn of_lines(greeting_bytes: usize, answer: &[u8]) -> io::Result<(Self, Vec<u8>)> {
        if without_line_end(answer).is_empty() && !answer.contains(&b'\n') || frames(answer).is_some() {
            return Err(not_understood(answer, "a line"));
        }
        let line_bytes = answer.iter().rposition(|&byte| byte == b'\n').map_or(answer.len(), |at| at + 1);
        let (line, prompt) = answer.split_at(line_bytes);
        let manners = Self {
            transport: Transport::Lines,
            greeting_bytes,
            prompt_end: without_line_end(prompt).last().copied(),
            has_newline: line.ends_with(b"\n"),
            is_padded: answer.windows(2).any(|pair| pair == b"\0\0"),
        };
        Ok((manners, line.into()))
    }

    /// Whether `tail`, which follows the data in a reply, only ends that reply.
    pub fn is_ending(self, tail: &[u8]) -> bool {
        let line_end = tail.strip_prefix(b"\0").filter(|rest| rest.contains(&b'\n')).unwrap_or(tail);
        let nuls = line_end.strip_prefix(b"\r\n").or(line_end.strip_prefix(b"\n")).unwrap_or(line_end);
        // A line carries no line break as data, so a blank line after the reply is only layout.
        let is_blank = |byte: &&u8| self.transport == Transport::Lines && b"\r\n".contains(byte);
        let nuls = &nuls[nuls.iter().take_while(is_blank).count()..];
        nuls.iter().all(|&byte| byte == 0) && (nuls.len() <= 1 || self.is_padded)
    }
}

impl fmt::Display for Manners {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.transport == Transport::Frames { "frames" } else { "lines" })?;
        f.write_str(if self.prompt_end.is_some() { " with a prompt" } else { "" })
    }
}

/// All that the server says until it pauses, or nothing if it does not begin within `timeout`.
fn listen(stream: &mut Stream, timeout: Duration) -> io::Result<Vec<u8>> {
    let (mut heard, deadline) = (Vec::new(), Instant::now() + timeout + PAUSE);
    while Instant::now() < deadline && stream.wait(if heard.is_empty() { timeout } else { PAUSE })? {
        if !read_more(stream, &mut heard)? {
            return Err(io::Error::new(ErrorKind::UnexpectedEof, "the server closed the connection"));
        } else if heard.len() > MAX_GREETING_BYTES {
            return Err(io::Error::new(ErrorKind::InvalidData, "the server keeps talking"));
        }
    }
    Ok(heard)
}

/// The frames of which `bytes` consist, if they are one or more whole ones.
fn frames(mut bytes: &[u8]) -> Option<Vec<&[u8]>> {
    let mut frames = Vec::new();
    while let Some((length, rest)) = bytes.split_first_chunk() {
        let frame;
        (frame, bytes) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
        frames.push(frame);
    }
    (bytes.is_empty() && frames.first().is_some_and(|frame| !frame.is_empty())).then_some(frames)
}

fn not_understood(answer: &[u8], wanted: &str) -> io::Error {
    match &answer[..answer.len().min(40)] {
        [] => io::Error::new(ErrorKind::TimedOut, format!("the server does not answer {wanted}")),
        start => io::Error::new(ErrorKind::InvalidData, format!("\"{}\" is not {wanted}", Escaped(start))),
    }
}
