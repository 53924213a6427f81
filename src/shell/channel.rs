//! One connection to a file server, which may be ours or a student's.
//!
//! In frames the shell asks `p` once, to learn which. A server may answer that in any way, ignore it or hang
//! up. In lines the shell asks only when `put` or `get` needs to know.
//!
//! Only the first reply has a time limit: a later request may rightly take hours.

use std::io::{self, ErrorKind, Read, Write};
use std::time::Duration;

use super::lines::{self, ReplyLength};
use super::reply::is_our_prompt;
use crate::file_server::protocol::MAX_REQUEST_BYTES;
use crate::remote::framing::{read_frame, write_frame};
use crate::remote::net::{Stream, Wire};

const FIRST_REPLY_TIMEOUT: Duration = Duration::from_secs(30);
/// A server that is silent for this long is taken to ignore the request.
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
const PIECE_BYTES: u64 = 1 << 20;
const MAX_SHORT_REPLY_BYTES: usize = 64 << 20;
/// A name and a path, with every byte escaped.
const MAX_PROMPT_BYTES: usize = 32 << 10;
const TRY_LINES: &str = "a server that reads lines needs --lines";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Transport {
    Frames,
    Lines,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ServerKind {
    Unasked,
    Ours,
    /// It answers a request that it does not know. `adds_nul`: it ended that answer with a NUL.
    Other {
        adds_nul: bool,
    },
    /// It ignores a request that it does not know, or hangs up.
    Strict,
}

pub struct ServerChannel {
    stream: Stream,
    transport: Transport,
    pub kind: ServerKind,
    /// The server sends a prompt after each reply, as `serve --prompt` does.
    has_prompt: bool,
    /// `p` got no answer in time. If the server is ours, and was only slow, the answer is still to come.
    may_answer_probe: bool,
    pub has_answered: bool,
    /// What is still to come of the latest reply.
    pub unread_bytes: u64,
    /// What the server said between requests, to be shown.
    pub stray: Vec<u8>,
}

pub fn silence() -> io::Error {
    let why = format!("it has been silent for {} s", FIRST_REPLY_TIMEOUT.as_secs());
    io::Error::new(ErrorKind::TimedOut, why)
}

/// The error for a server from which nothing that the shell understands has come.
pub fn no_answer(error: io::Error, transport: Transport) -> io::Error {
    let remedy =
        if transport == Transport::Frames { TRY_LINES } else { "if it reads frames, leave out --lines" };
    io::Error::other(format!("no answer from a file server: {error}; {remedy}"))
}

fn name_timeout(error: io::Error) -> io::Error {
    if error.kind() == ErrorKind::WouldBlock { silence() } else { error }
}

impl ServerChannel {
    /// `kind` is what an earlier connection showed the server to be.
    pub fn open(stream: Stream, transport: Transport, kind: ServerKind) -> io::Result<Self> {
        stream.set_timeout(Some(FIRST_REPLY_TIMEOUT))?;
        let (has_prompt, may_answer_probe, has_answered, unread_bytes, stray) = Default::default();
        let mut channel =
            Self { stream, transport, kind, has_prompt, may_answer_probe, has_answered, unread_bytes, stray };
        match (transport, kind) {
            (Transport::Lines, _) => channel.read_banner()?,
            (Transport::Frames, ServerKind::Strict) => {}
            // A server that is going down may still accept a connection; only a reply shows that it works.
            (Transport::Frames, _) => channel.greet().map_err(name_timeout)?,
        }
        Ok(channel)
    }

    fn greet(&mut self) -> io::Result<()> {
        self.send(b"p")?;
        let may_ignore = self.kind == ServerKind::Unasked && !self.stream.socket().local_addr()?.is_unix();
        if may_ignore && !self.stream.wait(PROBE_TIMEOUT)? {
            (self.kind, self.may_answer_probe) = (ServerKind::Strict, true);
            return Ok(());
        }
        let mut unread_bytes = self.read_length()?;
        let reply = read_piece(&mut self.stream, &mut unread_bytes)?;
        self.end_reply()?;
        self.kind = kind_that_answers(&reply);
        // Some file servers refuse in the very words of a disk server. Only the latter knows `I`.
        if reply == b"No \0" && self.probe(b"I")?.is_some_and(|it| crate::remote::parse_shape(&it).is_some())
        {
            let why = "that is a disk server; use `platterfs disk shell`";
            return Err(io::Error::new(ErrorKind::Unsupported, why));
        }
        // If that frame was a welcome, the answer to `p` follows it.
        if self.kind != ServerKind::Ours && self.stream.wait(lines::SILENCE)? && self.read_stray().is_ok() {
            self.stray = lines::without_line_end(&reply).to_vec();
            // A server that greets with a prompt sends one after each reply, also after the answer to `p`.
            if lines::prompt_start(&self.stray).is_some() {
                self.has_prompt = true;
                self.stray.clear();
                self.end_reply()?;
            }
        }
        Ok(())
    }

    /// Takes what a server of lines says on connecting.
    fn read_banner(&mut self) -> io::Result<()> {
        while self.stream.wait(lines::SILENCE)? && lines::read_more(&mut self.stream, &mut self.stray)? {}
        if let Some(start) = lines::prompt_start(&self.stray) {
            self.has_prompt = true;
            self.stray.truncate(start);
        }
        Ok(())
    }

    /// Settles whether the server is ours, if that is still open.
    pub fn identify(&mut self) -> io::Result<()> {
        if self.may_answer_probe {
            // Every server answers `ls`, and ours answers `p` first.
            self.ask(b"ls")?;
        } else if self.kind == ServerKind::Unasked {
            self.kind = ServerKind::Strict;
            self.kind = self.probe(b"p")?.map_or(ServerKind::Strict, |reply| kind_that_answers(&reply));
        }
        Ok(())
    }

    /// The reply to a request that the server may ignore.
    pub fn probe(&mut self, request: &[u8]) -> io::Result<Option<Vec<u8>>> {
        self.send(request)?;
        if !self.stream.wait(PROBE_TIMEOUT)? {
            return Ok(None);
        }
        self.receive(ReplyLength::Line).map(Some)
    }

    /// Between requests our server says nothing, so anything to read is the connection's end.
    pub fn is_open(&mut self) -> bool {
        while self.unread_bytes == 0 {
            match self.stream.wait(Duration::ZERO) {
                Ok(false) => return true,
                Ok(true) if self.may_answer_probe => return true,
                Ok(true) if self.kind != ServerKind::Ours && self.read_stray().is_ok() => {}
                _ => break,
            }
        }
        false
    }

    fn read_stray(&mut self) -> io::Result<()> {
        match self.transport {
            Transport::Lines if lines::read_more(&mut self.stream, &mut self.stray)? => {}
            Transport::Frames if self.stray.len() < MAX_SHORT_REPLY_BYTES => {
                let frame = read_frame(&mut self.stream, MAX_SHORT_REPLY_BYTES)?;
                self.stray.extend(lines::without_line_end(&frame).iter().chain(b"\n"));
            }
            _ => return Err(ErrorKind::UnexpectedEof.into()),
        }
        Ok(())
    }

    /// Sends a request, and returns its whole reply, which must be a short one.
    pub fn ask(&mut self, request: &[u8]) -> io::Result<Vec<u8>> {
        let length = if request.starts_with(b"ls") { ReplyLength::Unknown } else { ReplyLength::Line };
        let mut reply = self.begin(request, length)?;
        while self.unread_bytes > 0 && reply.len() < MAX_SHORT_REPLY_BYTES {
            reply.extend(self.next_piece()?);
        }
        if self.unread_bytes > 0 { Err(ErrorKind::InvalidData.into()) } else { Ok(reply) }
    }

    /// Sends a request, and returns the first piece of its reply.
    pub fn begin(&mut self, request: &[u8], length: ReplyLength) -> io::Result<Vec<u8>> {
        // A server that refuses a long request stops reading it. The send then fails, but the reply says why.
        if self.send(request).is_err() && !self.stream.wait(Duration::ZERO)? {
            return Err(ErrorKind::ConnectionAborted.into());
        }
        let reply = self.receive(length).map_err(name_timeout)?;
        if std::mem::take(&mut self.may_answer_probe) && is_our_prompt(&reply) {
            self.kind = ServerKind::Ours;
            return self.receive(length);
        }
        Ok(reply)
    }

    /// The next piece of a reply in a frame. A NUL that only ends the frame is left out.
    pub fn next_piece(&mut self) -> io::Result<Vec<u8>> {
        let mut piece = read_piece(&mut self.stream, &mut self.unread_bytes)?;
        if self.unread_bytes == 0 {
            let may_add_nul = matches!(self.kind, ServerKind::Other { adds_nul: true } | ServerKind::Strict);
            piece.pop_if(|last| *last == 0 && may_add_nul);
            self.end_reply()?;
        }
        Ok(piece)
    }

    fn send(&mut self, request: &[u8]) -> io::Result<()> {
        match self.transport {
            Transport::Lines => self.stream.write_all(&[request, b"\n"].concat()),
            // The NUL would take the longest request past our server's limit.
            Transport::Frames if request.len() == MAX_REQUEST_BYTES => write_frame(&mut self.stream, request),
            // Course servers treat a frame as a C string.
            Transport::Frames => write_frame(&mut self.stream, &[request, b"\0"].concat()),
        }
    }

    fn receive(&mut self, length: ReplyLength) -> io::Result<Vec<u8>> {
        if self.transport == Transport::Frames {
            self.unread_bytes = self.read_length()?;
            let mut piece = self.next_piece()?;
            // Only contents can rightly end in a NUL.
            if self.unread_bytes == 0 && matches!(length, ReplyLength::Line) {
                piece.truncate(piece.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1));
            }
            return Ok(piece);
        }
        let reply = lines::receive(&mut self.stream, length, self.has_prompt)?;
        self.end_reply()?;
        Ok(reply)
    }

    /// Reads a frame's length. The first may follow a prompt in plain text, which its first byte, a 0, ends.
    fn read_length(&mut self) -> io::Result<u64> {
        let (mut length, mut text) = ([0; 4], Vec::new());
        let closed = |error: io::Error| match error.kind() {
            ErrorKind::UnexpectedEof => io::Error::new(error.kind(), "the server closed the connection"),
            _ => error,
        };
        self.stream.read_exact(&mut length[..1]).map_err(closed)?;
        while !self.has_answered && length[0] != 0 {
            text.push(length[0]);
            let may_go_on = length[0] != b'\n' && text.len() < MAX_PROMPT_BYTES;
            let timeout = if text.ends_with(b"$ ") { 3 * PROBE_TIMEOUT } else { PROBE_TIMEOUT };
            let has_more =
                may_go_on && self.stream.wait(timeout)? && self.stream.read(&mut length[..1])? == 1;
            if !has_more || (length[0] == 0 && !text.ends_with(b"$ ")) {
                let start = text[..text.len().min(40)].escape_ascii();
                return Err(io::Error::new(ErrorKind::InvalidData, format!("\"{start}\" is not a frame")));
            }
            self.has_prompt = true;
        }
        self.stream.read_exact(&mut length[1..]).map_err(closed)?;
        Ok(u32::from_be_bytes(length).into())
    }

    fn end_reply(&mut self) -> io::Result<()> {
        if self.has_prompt && self.transport == Transport::Frames {
            // No prompt follows a reply that closes the connection. The next request notices that.
            read_frame(&mut self.stream, MAX_PROMPT_BYTES).ok();
        }
        if !std::mem::replace(&mut self.has_answered, true) {
            self.stream.set_timeout(None)?;
        }
        Ok(())
    }
}

fn kind_that_answers(prompt: &[u8]) -> ServerKind {
    if is_our_prompt(prompt) {
        ServerKind::Ours
    } else {
        ServerKind::Other { adds_nul: prompt.ends_with(b"\0") }
    }
}

fn read_piece(stream: &mut Stream, unread_bytes: &mut u64) -> io::Result<Vec<u8>> {
    let mut piece = vec![0; PIECE_BYTES.min(*unread_bytes) as usize];
    stream.read_exact(&mut piece)?;
    *unread_bytes -= piece.len() as u64;
    Ok(piece)
}

/// Whether the peer is our file server. It tells a disk client that it has the wrong port.
pub fn is_file_server(stream: Stream) -> bool {
    let channel = ServerChannel::open(stream, Transport::Frames, ServerKind::Unasked);
    channel.is_ok_and(|channel| channel.kind == ServerKind::Ours)
}
