//! The shell's connection, which outlives the server.
//!
//! A lost connection is made again, as the same user and in the same directory, before anything else is
//! sent. A change that has been sent is never sent again: without its reply, it may or may not have run.

use std::io::{self, ErrorKind, IsTerminal, Write};
use std::time::{Duration, Instant};

use super::channel::{ServerChannel, ServerKind, Transport, no_answer};
use super::interrupt::Interrupt;
use super::lines::ReplyLength;
use super::reply::{after_yes, is_no, is_yes};
use super::whereabouts::Whereabouts;
use crate::file_server::protocol::verbs::Verb;
use crate::file_server::protocol::words::{shown, unescape};
use crate::remote::net::Stream;

const RECONNECT_FOR: Duration = Duration::from_secs(30);
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);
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
    /// Standard output failed, or the server has never answered.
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
    has_answered: bool,
    whereabouts: Whereabouts,
}

impl<'a> ServerLink<'a> {
    pub fn open(dial: &'a dyn Fn() -> io::Result<Stream>, transport: Transport) -> io::Result<Self> {
        let opened = match ServerChannel::open(dial()?, transport, ServerKind::Unasked) {
            // The server may hang up on every request that it does not know.
            Err(error) if matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset) => {
                dial()
                    .and_then(|stream| ServerChannel::open(stream, transport, ServerKind::Strict))
                    .or(Err(error))
            }
            opened => opened,
        };
        let channel = opened.map_err(|error| match error.kind() {
            ErrorKind::Unsupported => error,
            _ => no_answer(error, transport),
        })?;
        let (interrupt, whereabouts) = (Interrupt::install()?, Whereabouts::default());
        let (kind, has_answered) = (channel.kind, channel.has_answered);
        let mut link =
            Self { interrupt, transport, dial, channel: Some(channel), kind, has_answered, whereabouts };
        // Under `serve --resume`, the next connection may start somewhere else.
        link.refresh_directory();
        Ok(link)
    }

    pub fn is_ours(&self) -> bool {
        self.kind == ServerKind::Ours
    }

    /// Whether the server has given any reply, or was asked nothing.
    pub fn may_be_file_server(&self) -> bool {
        self.has_answered || self.kind == ServerKind::Unasked
    }

    /// What kind of server this is. It may cost a request.
    pub fn identify(&mut self) -> Result<ServerKind, ShellError> {
        let outcome = self.connection()?.identify();
        self.learn(outcome).ok();
        Ok(self.kind)
    }

    /// Keeps what an exchange has shown of the server, and drops the connection if it failed.
    fn learn<T>(&mut self, outcome: io::Result<T>) -> io::Result<T> {
        if let Some(channel) = &self.channel {
            self.kind = channel.kind;
            self.has_answered |= channel.has_answered;
        }
        outcome.inspect_err(|_| self.channel = None)
    }

    fn is_connected(&mut self) -> bool {
        self.channel.take_if(|channel| !channel.is_open());
        self.channel.is_some()
    }

    /// What another server has said between requests.
    pub fn take_stray(&mut self) -> Vec<u8> {
        self.channel.as_mut().map(|channel| std::mem::take(&mut channel.stray)).unwrap_or_default()
    }

    /// Sends a typed line, and returns its whole reply unless that is `No`.
    pub fn ask(&mut self, request: &[u8]) -> Result<Vec<u8>, ShellError> {
        let length = match Verb::of(request).map(Verb::name) {
            None | Some("ls" | "cat" | "r" | "stats") => ReplyLength::Unknown,
            Some(_) => ReplyLength::Line,
        };
        let reply = self.ask_for(request, length)?;
        if !self.is_ours() || self.transport == Transport::Lines {
            self.whereabouts.follow_typed(request, &reply);
        } else if self.whereabouts.follow(request) {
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
        let name = Verb::of(request).map_or("a request", Verb::name);
        Err(ShellError::No([format!("No the server's answer to {name} was: ").as_bytes(), &reply].concat()))
    }

    fn ask_for(&mut self, request: &[u8], length: ReplyLength) -> Result<Vec<u8>, ShellError> {
        let mut reply = self.begin(request, length)?;
        if self.unread_bytes() > MAX_WHOLE_REPLY_BYTES {
            return Err(ShellError::no("the server's reply is too long"));
        }
        while self.unread_bytes() > 0 {
            reply.extend(self.next_piece()?);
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
            let outcome = self.connection()?.begin(request, length);
            match self.learn(outcome) {
                Ok(mut reply) if is_no(&reply) => {
                    reply.pop_if(|last| *last == 0);
                    return Err(ShellError::No(reply));
                }
                Ok(piece) => return Ok(piece),
                Err(error) if !self.has_answered && self.kind == ServerKind::Strict => {
                    return Err(ShellError::Fatal(no_answer(error, self.transport)));
                }
                Err(error) if !self.has_answered && error.kind() == ErrorKind::TimedOut => {
                    return Err(ShellError::Fatal(no_answer(error, self.transport)));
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

    /// The next piece of the latest reply, which is empty at its end.
    pub fn next_piece(&mut self) -> Result<Vec<u8>, ShellError> {
        let Some(channel) = self.channel.as_mut().filter(|channel| channel.unread_bytes > 0) else {
            return Ok(Vec::new());
        };
        let piece = channel.next_piece();
        let piece = self.learn(piece);
        self.check_interrupt()?;
        piece.map_err(|_| ShellError::no("the connection was lost, and the reply is not complete"))
    }

    fn check_interrupt(&self) -> Result<(), ShellError> {
        if self.interrupt.was_caught() { Err(ShellError::Interrupted) } else { Ok(()) }
    }

    fn connection(&mut self) -> Result<&mut ServerChannel, ShellError> {
        if !self.is_connected() {
            self.reconnect()?;
        }
        Ok(self.channel.as_mut().expect("it is connected"))
    }

    fn reconnect(&mut self) -> Result<(), ShellError> {
        let (_stoppable, start) = (self.interrupt.catch(), Instant::now());
        let mut must_explain = io::stderr().is_terminal();
        loop {
            let error = match (self.dial)().and_then(|stream| self.restore(stream)) {
                Ok(outcome) => return outcome,
                Err(error) => error,
            };
            self.check_interrupt()?;
            if start.elapsed() >= RECONNECT_FOR {
                let why = format!("the server is gone, and the command was not run: {error}");
                return Err(ShellError::Disconnected(why));
            }
            if std::mem::take(&mut must_explain) {
                let _ = writeln!(io::stderr(), "waiting for the server to come back; Ctrl-C gives up");
            }
            std::thread::sleep(RECONNECT_PAUSE);
        }
    }

    /// Logs in and changes directory as before. The outer error is the new connection's loss.
    fn restore(&mut self, stream: Stream) -> io::Result<Result<(), ShellError>> {
        let mut channel = ServerChannel::open(stream, self.transport, self.kind)?;
        let mut outcome = Ok(());
        for step in self.whereabouts.requests() {
            let reply = channel.ask(&step.request)?;
            // A logout is refused only if there is nothing to log out of.
            if is_yes(&reply) || step.reply.as_ref() == Some(&reply) || step.request == b"logout" {
                continue;
            }
            let what = if step.is_move() { "return to the directory" } else { "log in again" };
            let reason =
                reply.strip_prefix(b"No ").map_or(shown(&reply), |it| String::from_utf8_lossy(it).into());
            let why = format!("reconnected, but cannot {what} ({reason}), so the command was not run");
            outcome = Err(ShellError::Disconnected(why));
            self.whereabouts.give_up(&step);
            break;
        }
        self.channel = Some(channel);
        Ok(outcome)
    }

    /// Asks where the directory is now, since another client may have moved it. It never waits for a lost server.
    pub fn refresh_directory(&mut self) {
        if self.transport == Transport::Frames {
            let reply = self.ask_ours("pwd");
            self.whereabouts.confirm_directory(reply.as_deref().and_then(after_yes).map(unescape));
        }
    }

    /// The reply, `No` included, to a request that was not typed. Only our own server is asked.
    pub fn ask_ours(&mut self, request: &str) -> Option<Vec<u8>> {
        self.is_ours().then(|| self.ask_if_connected(request))?
    }

    /// Any short reply, `No` included, if the server is there to give one.
    pub fn ask_if_connected(&mut self, request: &str) -> Option<Vec<u8>> {
        self.is_connected();
        let reply = self.channel.as_mut()?.ask(request.as_bytes());
        self.learn(reply).ok()
    }

    /// Sends `e` to another server, which may save its disk only then, and returns any reply.
    pub fn take_leave(&mut self) -> Option<Vec<u8>> {
        if self.is_ours() || !self.is_connected() {
            return None;
        }
        let reply = self.channel.as_mut()?.probe(b"e");
        self.learn(reply).ok()?
    }
}
