//! The shell's connection, which outlives the server.
//!
//! A lost connection is made again, as the same user and in the same directory, before anything else is
//! sent. A change that has been sent is never sent again: without its reply, it may or may not have run.

mod exchange;
mod reconnect;

use std::io::{self, ErrorKind};

use super::channel::{ServerChannel, Transport};
use super::interrupt::Interrupt;
use super::lines::ReplyLength;
use super::reply::{after_yes, is_no, is_yes};
use super::server_kind::ServerKind;
use super::whereabouts::Whereabouts;
use crate::course::file_server::protocol::FINGERPRINT;
use crate::course::file_server::protocol::verbs::Verb;
use crate::course::file_server::protocol::words::unescape;
use crate::disk::remote::net::Stream;
use exchange::{Heard, REPLY_TIMEOUT};

/// How often a request that changes nothing is sent.
const ATTEMPTS: usize = 3;
/// The longest reply that is kept whole in memory: a listing of millions of names.
const MAX_WHOLE_REPLY_BYTES: u64 = 1 << 30;

pub enum ShellError {
    /// A whole reply that starts with `No`.
    No(Vec<u8>),
    /// The server is out of reach, or the user or the directory could not be restored.
    Disconnected(String),
    Interrupted,
    /// Standard output failed, or the peer is no file server.
    Fatal(io::Error),
}

impl ShellError {
    pub fn no(reason: impl std::fmt::Display) -> Self {
        Self::No(format!("No {reason}").into())
    }
}

pub struct ServerLink<'a> {
    pub interrupt: Interrupt,
    pub transport: Transport,
    dial: &'a dyn Fn() -> io::Result<Stream>,
    channel: Option<ServerChannel>,
    /// What the latest connection has shown of the server.
    kind: ServerKind,
    /// What all connections together have brought.
    heard: Heard,
    /// The latest connection ended between requests, as it does when a server stops.
    was_lost_at_rest: bool,
    whereabouts: Whereabouts,
}

impl<'a> ServerLink<'a> {
    pub fn open(
        dial: &'a dyn Fn() -> io::Result<Stream>,
        transport: Transport,
        wants_prompt: bool,
    ) -> io::Result<Self> {
        let stream = dial()?;
        // The course's servers listen on TCP, so a question on a Unix socket disturbs none of them.
        let may_ask = wants_prompt || stream.socket().local_addr()?.is_unix();
        let mut link = Self {
            interrupt: Interrupt::install()?,
            transport,
            dial,
            channel: Some(ServerChannel::open(stream, transport)?),
            kind: ServerKind::Unheard,
            heard: Heard::Nothing,
            was_lost_at_rest: false,
            whereabouts: Whereabouts::default(),
        };
        if may_ask && transport == Transport::Frames {
            link.greet()?;
        }
        Ok(link)
    }

    /// Learns which file server the peer is, and fails if it is none.
    pub fn greet(&mut self) -> io::Result<()> {
        self.exchange(FINGERPRINT, ReplyLength::Line).map_err(|error| self.no_answer(error))?;
        // Under `serve --resume`, the next connection may start somewhere else.
        self.refresh_directory();
        self.rule_out_disk_server()
    }

    /// Some file servers refuse in the very words of a disk server. Only the latter knows `I`.
    pub fn rule_out_disk_server(&mut self) -> io::Result<()> {
        let reply = (self.heard == Heard::BareRefusals).then(|| self.ask_if_connected(b"I")).flatten();
        match reply.and_then(|reply| crate::disk::remote::parse_shape(&reply)) {
            Some(_) => Err(io::Error::other("that is a disk server; use `platterfs disk shell`")),
            None => Ok(()),
        }
    }

    /// Whether the server is known to be ours.
    pub fn is_ours(&self) -> bool {
        self.kind == ServerKind::Ours
    }

    /// Whether the server is ours. It may cost a request.
    pub fn identify(&mut self) -> Result<bool, ShellError> {
        // The server may have been replaced since the last request.
        self.connect()?;
        if !self.kind.is_settled() {
            match self.ask_for(FINGERPRINT, ReplyLength::Line) {
                Err(failure) if !self.kind.is_settled() => return Err(failure),
                _ => self.refresh_directory(),
            }
        }
        Ok(self.is_ours())
    }

    /// What another server has said between requests.
    pub fn take_stray(&mut self) -> Vec<u8> {
        self.channel.as_mut().map(|channel| std::mem::take(&mut channel.stray)).unwrap_or_default()
    }

    /// Sends a typed line, and returns its whole reply unless that is `No`.
    pub fn ask(&mut self, request: &[u8]) -> Result<Vec<u8>, ShellError> {
        let reply = self.ask_for(request, ReplyLength::of(request))?;
        if self.whereabouts.follow(request, &reply) {
            // The typed `cd` lines may no longer lead here. No server of the course has `mv`.
            if Verb::name_in(request) == "mv" && !self.kind.is_settled() {
                self.ask_if_connected(FINGERPRINT);
            }
            self.refresh_directory();
        }
        Ok(reply)
    }

    /// Sends one of the requests that make up a command. Any answer but `Yes` fails that command.
    pub fn require(&mut self, request: &[u8], length: ReplyLength) -> Result<Vec<u8>, ShellError> {
        let reply = self.ask_for(request, length)?;
        if is_yes(&reply) {
            return Ok(reply);
        }
        let start = format!("No the server's answer to {} was: ", Verb::name_in(request));
        Err(ShellError::No([start.as_bytes(), &reply].concat()))
    }

    fn ask_for(&mut self, request: &[u8], length: ReplyLength) -> Result<Vec<u8>, ShellError> {
        let first = self.begin(request, length)?;
        self.read_rest(first)
    }

    fn read_rest(&mut self, mut reply: Vec<u8>) -> Result<Vec<u8>, ShellError> {
        if self.unread_bytes() > MAX_WHOLE_REPLY_BYTES {
            return Err(ShellError::no("the server's reply is too long"));
        }
        while self.unread_bytes() > 0 {
            reply.extend_from_slice(&self.next_piece()?);
        }
        Ok(reply)
    }

    fn unread_bytes(&self) -> u64 {
        self.channel.as_ref().map_or(0, |channel| channel.unread_bytes)
    }

    /// Sends a request, and returns the first piece of its reply.
    pub fn begin(&mut self, request: &[u8], length: ReplyLength) -> Result<Vec<u8>, ShellError> {
        // A request that we do not know changes nothing on our server, but may on another.
        let is_repeatable = Verb::of(request).map_or(self.is_ours(), Verb::is_repeatable);
        for _ in 0..ATTEMPTS {
            self.check_interrupt()?;
            self.connect()?;
            match self.exchange(request, length) {
                Ok(Some(reply)) if is_no(&reply) => return Err(ShellError::No(reply)),
                Ok(Some(piece)) => return Ok(piece),
                Ok(None) => {
                    let seconds = REPLY_TIMEOUT.as_secs();
                    return Err(ShellError::no(format!("the server did not answer in {seconds} s")));
                }
                Err(error) if self.shows_no_file_server(&error) => {
                    return Err(ShellError::Fatal(self.no_answer(error)));
                }
                Err(_) if is_repeatable => {}
                Err(_) => {
                    let doubt = "the change may or may not have happened, and was not repeated";
                    return Err(ShellError::no(format!("the connection was lost before the reply; {doubt}")));
                }
            }
        }
        Err(ShellError::no("the server keeps closing the connection"))
    }

    /// A hang-up does not show that: some file servers answer an unknown request so.
    fn shows_no_file_server(&self, error: &io::Error) -> bool {
        self.heard == Heard::Nothing && matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::TimedOut)
    }

    /// The next piece of the latest reply, which is empty at its end.
    pub fn next_piece(&mut self) -> Result<Vec<u8>, ShellError> {
        let Some(channel) = self.channel.as_mut().filter(|channel| channel.unread_bytes > 0) else {
            return Ok(Vec::new());
        };
        let piece = channel.next_piece().inspect_err(|_| self.channel = None);
        self.check_interrupt()?;
        let piece =
            piece.map_err(|_| ShellError::no("the connection was lost, and the reply is not complete"))?;
        Ok(self.without_added_nul(piece))
    }

    fn check_interrupt(&self) -> Result<(), ShellError> {
        if self.interrupt.was_caught() { Err(ShellError::Interrupted) } else { Ok(()) }
    }

    /// Asks our server where the directory is now, since another client may have moved it.
    pub fn refresh_directory(&mut self) {
        if let Some(path) = self.ask_ours("pwd").as_deref().and_then(after_yes) {
            self.whereabouts.confirm_directory(&unescape(path));
        }
    }

    /// The reply, `No` included, to a request that was not typed. Only our own server is asked.
    pub fn ask_ours(&mut self, request: &str) -> Option<Vec<u8>> {
        self.is_ours().then(|| self.ask_if_connected(request.as_bytes()))?
    }

    /// Any reply, `No` included, if the server is there to give one. It never waits for a lost server.
    pub fn ask_if_connected(&mut self, request: &[u8]) -> Option<Vec<u8>> {
        self.catch_up().ok()?;
        let first = self.exchange(request, ReplyLength::of(request)).ok()??;
        self.read_rest(first).ok()
    }
}
