//! One connection to a file server, in frames or in lines. It tells replies from prompts and greetings.
//!
//! A channel sends nothing of its own accord, and leaves to its caller how long a reply may take.

use std::io::{self, ErrorKind, Read, Write};
use std::mem;
use std::time::Duration;

use super::lines::{self, ReplyLength};
use super::reply::{is_no, is_yes};
use crate::course::file_server::protocol::MAX_REQUEST_BYTES;
use crate::course::file_server::protocol::verbs::Verb;
use crate::disk::remote::framing::{read_frame, write_frame};
use crate::disk::remote::net::{STALL_TIMEOUT, Stream, Wire};

/// How long the rest of a greeting, or the reply that follows it, may take to begin.
const GREETING_TIMEOUT: Duration = Duration::from_secs(1);
const PIECE_BYTES: u64 = 1 << 20;
const MAX_STRAY_BYTES: usize = 64 << 20;
/// A name and a path, with every byte escaped.
const MAX_PROMPT_BYTES: usize = 32 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Transport {
    Frames,
    Lines,
}

impl Transport {
    /// What to try if a server does not answer.
    pub fn advice(self) -> &'static str {
        match self {
            Self::Frames => "a server that reads lines needs --lines",
            Self::Lines => "if it reads frames, leave out --lines",
        }
    }
}

pub struct ServerChannel {
    stream: Stream,
    transport: Transport,
    /// The server sends a prompt after each reply, as `serve --prompt` does.
    has_prompt: bool,
    /// The next frame is that prompt.
    is_prompt_due: bool,
    /// The latest request was `p`, whose reply looks like a prompt.
    wants_prompt: bool,
    /// The caller stopped waiting for a reply, which may still come.
    pub is_owed_reply: bool,
    pub has_answered: bool,
    /// What is still to come of the latest reply.
    pub unread_bytes: u64,
    /// What the server said between requests, to be shown.
    pub stray: Vec<u8>,
}

impl ServerChannel {
    pub fn open(stream: Stream, transport: Transport) -> io::Result<Self> {
        // Until a reply has begun, the peer may be any program, and may stop reading or writing half-way.
        stream.set_timeout(Some(STALL_TIMEOUT))?;
        let mut channel = Self {
            stream,
            transport,
            has_prompt: false,
            is_prompt_due: false,
            wants_prompt: false,
            is_owed_reply: false,
            has_answered: false,
            unread_bytes: 0,
            stray: Vec::new(),
        };
        if transport == Transport::Lines {
            channel.read_banner()?;
        }
        Ok(channel)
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

    /// Takes what has come since the last reply. It fails if no request can be sent any more.
    pub fn catch_up(&mut self) -> io::Result<()> {
        if self.unread_bytes > 0 {
            return Err(ErrorKind::ConnectionAborted.into());
        }
        while self.wait_for_reply(Duration::ZERO)? {
            match self.transport {
                Transport::Frames => {
                    let frame = read_frame(&mut self.stream, MAX_STRAY_BYTES)?;
                    self.keep_stray(&frame)?;
                }
                Transport::Lines if lines::read_more(&mut self.stream, &mut self.stray)? => {}
                Transport::Lines => return Err(closed()),
            }
        }
        Ok(())
    }

    pub fn send(&mut self, request: &[u8]) -> io::Result<()> {
        self.wants_prompt = Verb::name_in(request) == "p";
        let sent = match self.transport {
            Transport::Lines => self.stream.write_all(&[request, b"\n"].concat()),
            // The NUL would take the longest request past our server's limit.
            Transport::Frames if request.len() == MAX_REQUEST_BYTES => {
                write_frame(&mut self.stream, &[request])
            }
            // Course servers treat a frame as a C string.
            Transport::Frames => write_frame(&mut self.stream, &[request, b"\0"]),
        };
        // A server that refuses a long request stops reading it. The send then fails, but the reply says why.
        if sent.is_err() && self.stream.wait(Duration::ZERO)? { Ok(()) } else { sent }
    }

    /// Whether something other than a prompt comes within `timeout`. The connection's end counts.
    pub fn wait_for_reply(&mut self, timeout: Duration) -> io::Result<bool> {
        while self.stream.wait(timeout)? {
            if mem::take(&mut self.is_prompt_due) {
                read_frame(&mut self.stream, MAX_PROMPT_BYTES)?;
            } else if self.transport == Transport::Frames && !self.has_answered && self.is_text_next()? {
                self.skip_plain_prompt()?;
            } else {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A frame under 16 MiB starts with a 0. A longer one holds a file or a listing, so `Yes` follows its length.
    fn is_text_next(&self) -> io::Result<bool> {
        let start = self.stream.peek(8)?;
        Ok(start.first().is_some_and(|&byte| byte != 0) && !start.ends_with(b"Yes "))
    }

    /// A server cannot frame its first prompt, since it does not yet know that the client speaks frames.
    fn skip_plain_prompt(&mut self) -> io::Result<()> {
        let (mut text, mut byte) = (Vec::new(), [0]);
        while !text.ends_with(b"$ ") {
            let may_go_on = !matches!(text.last(), Some(b'\n' | 0)) && text.len() < MAX_PROMPT_BYTES;
            if !may_go_on || !self.stream.wait(GREETING_TIMEOUT)? || self.stream.read(&mut byte)? == 0 {
                let start = text[..text.len().min(40)].escape_ascii();
                return Err(io::Error::new(ErrorKind::InvalidData, format!("\"{start}\" is not a frame")));
            }
            text.extend(byte);
        }
        self.has_prompt = true;
        Ok(())
    }

    /// Reads the first piece of the reply that [`Self::wait_for_reply`] has announced.
    pub fn receive(&mut self, length: ReplyLength) -> io::Result<Vec<u8>> {
        self.stream.set_timeout(None)?;
        let piece = match self.transport {
            Transport::Lines => lines::receive(&mut self.stream, length, self.has_prompt)?,
            Transport::Frames => self.receive_frame()?,
        };
        self.has_answered = true;
        Ok(piece)
    }

    fn receive_frame(&mut self) -> io::Result<Vec<u8>> {
        loop {
            let mut length = [0; 4];
            self.read_exact(&mut length)?;
            self.unread_bytes = u32::from_be_bytes(length).into();
            let piece = self.next_piece()?;
            let is_expected = is_yes(&piece) || is_no(&piece) || (self.wants_prompt && is_prompt(&piece));
            // A greeting or a late reply looks like any reply. Only a second frame shows that it was none.
            let may_be_stray = match self.has_prompt {
                true => false,
                false => mem::take(&mut self.is_owed_reply) || !(self.has_answered || is_expected),
            };
            let is_stray = may_be_stray
                && self.unread_bytes == 0
                && self.stream.wait(GREETING_TIMEOUT)?
                && !self.stream.peek(1)?.is_empty();
            if !is_stray {
                // A server that answers a request with its prompt alone sends no second one.
                self.is_prompt_due = self.has_prompt && (is_expected || !is_prompt(&piece));
                return Ok(piece);
            }
            self.keep_stray(&piece)?;
        }
    }

    /// The next piece of a reply in a frame.
    pub fn next_piece(&mut self) -> io::Result<Vec<u8>> {
        let mut piece = vec![0; PIECE_BYTES.min(self.unread_bytes) as usize];
        self.read_exact(&mut piece)?;
        self.unread_bytes -= piece.len() as u64;
        Ok(piece)
    }

    fn read_exact(&mut self, buffer: &mut [u8]) -> io::Result<()> {
        let outcome = self.stream.read_exact(buffer);
        outcome.map_err(|error| if error.kind() == ErrorKind::UnexpectedEof { closed() } else { error })
    }

    fn keep_stray(&mut self, frame: &[u8]) -> io::Result<()> {
        if self.stray.len() > MAX_STRAY_BYTES {
            return Err(io::Error::other("the server keeps talking unasked"));
        }
        if !self.has_answered && is_prompt(frame) {
            // A server that greets with a prompt sends one after each reply too.
            self.has_prompt = true;
        } else {
            self.stray.extend(lines::without_line_end(frame).iter().chain(b"\n"));
        }
        Ok(())
    }
}

fn is_prompt(frame: &[u8]) -> bool {
    !is_yes(frame) && !is_no(frame) && lines::prompt_start(lines::without_line_end(frame)).is_some()
}

fn closed() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "the server closed the connection")
}
