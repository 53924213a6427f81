//! A connection to a server that may do anything. Every wait has a limit, and so has every reply.
//!
//! Nothing marks the end of a reply in lines. But the caller knows what it hopes for, so a right reply is taken
//! at once, and only a wrong one has to end in silence.

use std::io::{self, ErrorKind, Read, Write};
use std::time::{Duration, Instant};

use super::manners::{Manners, PAUSE};
use super::shell::Transport;
use super::shell::lines::{read_more, without_line_end};
use super::shell::reply::is_yes;
use crate::disk::remote::framing::write_frame;
use crate::disk::remote::net::{Stream, Wire};
use crate::text::Escaped;

/// How long the rest of a reply gets that looks whole, but need not be; and of one that looks wrong.
const SHORT_PAUSE: Duration = Duration::from_millis(10);
const LONG_PAUSE: Duration = Duration::from_millis(400);
const MAX_REPLY_BYTES: usize = 32 << 20;

pub struct Request {
    pub bytes: Vec<u8>,
    /// Course servers read a frame as a C string, so it gets a NUL, unless that could pass for data.
    pub wants_nul: bool,
}

impl Request {
    pub fn text(bytes: impl Into<Vec<u8>>) -> Self {
        Self { bytes: bytes.into(), wants_nul: true }
    }
}

/// What a reply is hoped to be. It matters only in lines.
#[derive(Clone, Copy)]
pub struct Hope<'a> {
    pub is_met_by: &'a dyn Fn(&[u8]) -> bool,
    /// More lines may follow, even once the hope is met.
    pub is_listing: bool,
}

impl<'a> Hope<'a> {
    pub const ANYTHING: Self = Self { is_met_by: &|_| true, is_listing: false };

    pub fn that(is_met_by: &'a dyn Fn(&[u8]) -> bool) -> Self {
        Self { is_met_by, is_listing: false }
    }
}

pub struct Connection {
    stream: Stream,
    pub manners: Manners,
    /// How long a whole reply may take.
    pub timeout: Duration,
    /// What has come, and has not been returned yet.
    input: Vec<u8>,
    /// The last reply was taken without the newline that others have.
    is_owed_newline: bool,
}

impl Connection {
    /// For a server whose greeting, if it has one, has been read.
    pub fn new(stream: Stream, manners: Manners, timeout: Duration) -> io::Result<Self> {
        stream.set_timeout(Some(timeout))?;
        Ok(Self { stream, manners, timeout, input: Vec::new(), is_owed_newline: false })
    }

    /// Waits for the greeting. It may be a little shorter than the one that was measured.
    pub fn skip_greeting(&mut self) -> io::Result<()> {
        let deadline = Instant::now() + self.timeout;
        while self.input.len() < self.manners.greeting_bytes
            && (self.input.is_empty() || self.stream.wait(PAUSE)?)
        {
            self.read_more(deadline)?;
        }
        Ok(())
    }

    /// The bytes that carry `request`.
    pub fn wrap(&self, request: &Request) -> io::Result<Vec<u8>> {
        if self.manners.transport == Transport::Lines {
            return Ok([&request.bytes[..], b"\n"].concat());
        }
        let mut frame = Vec::new();
        write_frame(&mut frame, &[&request.bytes[..], if request.wants_nul { b"\0" } else { b"" }])?;
        Ok(frame)
    }

    /// Sends bytes as they are. What the server has said since its last reply is dropped first.
    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        let deadline = Instant::now() + self.timeout;
        while self.stream.wait(Duration::ZERO)? {
            self.read_more(deadline)?;
        }
        self.is_owed_newline &= self.input.is_empty();
        self.input.clear();
        self.send_more(bytes)
    }

    pub fn send_more(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.write_all(bytes)
    }

    pub fn ask(&mut self, request: &Request, hope: Hope) -> io::Result<Vec<u8>> {
        self.send(&self.wrap(request)?)?;
        self.receive(hope)
    }

    /// The next reply, with its ending and without the prompt.
    pub fn receive(&mut self, hope: Hope) -> io::Result<Vec<u8>> {
        let deadline = Instant::now() + self.timeout;
        if self.manners.transport == Transport::Lines {
            return self.receive_lines(hope, deadline);
        }
        let reply = self.receive_frame(deadline)?;
        // No prompt follows a farewell. Any other failure shows at the next request.
        let _ = self.manners.prompt_end.map(|_| self.receive_frame(deadline));
        Ok(reply)
    }

    /// Whether the server closes the connection in time.
    pub fn is_closed_within(&mut self, timeout: Duration) -> bool {
        let deadline = Instant::now() + timeout;
        let failure = std::iter::repeat_with(|| self.read_more(deadline)).find_map(Result::err);
        failure.is_some_and(|error| !matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::InvalidData))
    }

    fn receive_frame(&mut self, deadline: Instant) -> io::Result<Vec<u8>> {
        loop {
            if let Some((length, rest)) = self.input.split_first_chunk() {
                let length_bytes = u32::from_be_bytes(*length) as usize;
                if length_bytes > MAX_REPLY_BYTES {
                    let start = Escaped(&self.input[..self.input.len().min(40)]);
                    return Err(io::Error::new(
                        ErrorKind::InvalidData,
                        format!("\"{start}\" is not a frame"),
                    ));
                } else if rest.len() >= length_bytes {
                    return Ok(self.input.drain(..4 + length_bytes).skip(4).collect());
                }
            }
            self.read_more(deadline)?;
        }
    }

    fn receive_lines(&mut self, hope: Hope, deadline: Instant) -> io::Result<Vec<u8>> {
        // The end of the last reply may arrive only now.
        while self.input.is_empty() {
            self.read_more(deadline)?;
            let is_late = |byte: &&u8| **byte == 0 || (self.is_owed_newline && b"\r\n".contains(byte));
            self.input.drain(..self.input.iter().take_while(is_late).count());
        }
        loop {
            let (reply, has_prompt) = self.without_prompt();
            let is_ended = reply.iter().rfind(|&&byte| byte != 0) == Some(&b'\n');
            let pause = match self.manners.prompt_end {
                _ if !(hope.is_met_by)(reply) => LONG_PAUSE,
                Some(_) if has_prompt => Duration::ZERO,
                Some(_) => LONG_PAUSE,
                None if hope.is_listing => PAUSE,
                None if is_yes(reply) && (is_ended || without_line_end(reply).len() == 3) => Duration::ZERO,
                None => SHORT_PAUSE,
            };
            let reply = reply.to_vec();
            if !self.stream.wait(pause)? {
                self.is_owed_newline = self.manners.has_newline && !is_ended;
                self.input.clear();
                return Ok(reply);
            }
            match self.read_more(deadline) {
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(reply),
                outcome => outcome?,
            }
        }
    }

    /// The input up to the prompt, and whether that has come.
    fn without_prompt(&self) -> (&[u8], bool) {
        let start = self.input.iter().rposition(|&byte| byte == b'\n').map_or(0, |newline| newline + 1);
        let last = without_line_end(&self.input[start..]).last();
        let has_prompt = last.is_some() && last == self.manners.prompt_end.as_ref();
        (if has_prompt { &self.input[..start] } else { &self.input }, has_prompt)
    }

    fn read_more(&mut self, deadline: Instant) -> io::Result<()> {
        // If the server writes a reply in two parts, Nagle's algorithm delays the second until the first is
        // acknowledged.
        let _ = self.stream.socket().set_tcp_quickack(true);
        let left = deadline.checked_duration_since(Instant::now());
        if !left.map_or(Ok(false), |left| self.stream.wait(left))? {
            let what = if self.input.is_empty() { "no reply" } else { "only a part of a reply" };
            let why = format!("{what} in {}", humantime::format_duration(self.timeout));
            Err(io::Error::new(ErrorKind::TimedOut, why))
        } else if self.input.len() > MAX_REPLY_BYTES {
            Err(io::Error::new(ErrorKind::InvalidData, "a reply that does not end"))
        } else if !read_more(&mut self.stream, &mut self.input)? {
            Err(io::Error::new(ErrorKind::UnexpectedEof, "the server closed the connection"))
        } else {
            Ok(())
        }
    }
}

/// If the server has closed first, its port stays in TIME_WAIT for a minute, and a server without SO_REUSEADDR
/// cannot start again. A reset prevents that. A server that is still listening to us gets an ordinary end.
impl Drop for Connection {
    fn drop(&mut self) {
        let mut rest = [0; 64 << 10];
        for _ in 0..16 {
            if !matches!(self.stream.wait(Duration::ZERO), Ok(true)) {
                return;
            } else if !matches!(self.stream.read(&mut rest), Ok(1..)) {
                break;
            }
        }
        let _ = self.stream.socket().set_linger(Some(Duration::ZERO));
    }
}
