//! The shell's connection, which outlives the server.
//!
//! A lost connection is made again, as the same user and in the same directory, before anything else is
//! sent. A change that has been sent is never sent again: without its reply, it may or may not have run.

use std::io::{self, ErrorKind, IsTerminal, Read, Write};
use std::time::{Duration, Instant};

use super::interrupt::Interrupt;
use crate::file_server::protocol::request::{self, FileCommand};
use crate::file_server::protocol::verbs::Verb;
use crate::file_server::protocol::words::{quote, unescape};
use crate::remote::framing::{Incoming, read_frame, write_frame};
use crate::remote::net::{Stream, Wire};

const RECONNECT_FOR: Duration = Duration::from_secs(30);
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);
/// How often a request that changes nothing is sent.
const ATTEMPTS: usize = 3;
/// `pwd` costs the server a lookup for each level. So the shell sends it once in so many `cd`s: the
/// length of the path divided by this.
const PATH_BYTES_PER_MOVE: usize = 64;
const PIECE_BYTES: u64 = 1 << 20;
/// The longest reply that is kept whole in memory: a listing of millions of names.
const MAX_WHOLE_REPLY_BYTES: u64 = 1 << 30;

pub enum ShellError {
    /// A whole reply that starts with `No`.
    No(Vec<u8>),
    /// The server is out of reach, or the user or the directory could not be restored.
    Disconnected(String),
    Interrupted,
    /// Standard output failed.
    Output(io::Error),
}

impl ShellError {
    pub fn no(reason: impl std::fmt::Display) -> Self {
        Self::No(format!("No {reason}").into())
    }
}

/// The last login that succeeded. A key stays in memory only.
enum Login {
    ByUid(u32),
    ByKey { name: Vec<u8>, key: Vec<u8> },
}

pub struct ServerLink<'a> {
    pub interrupt: Interrupt,
    dial: &'a dyn Fn() -> io::Result<Stream>,
    stream: Option<Stream>,
    /// What is still to come of the latest reply.
    unread_bytes: u64,
    login: Option<Login>,
    /// The path to follow after logging in; empty for none.
    directory: Vec<u8>,
    /// How often `cd` has added to that path since the server was asked for it.
    unconfirmed_moves: usize,
}

impl<'a> ServerLink<'a> {
    pub fn open(dial: &'a dyn Fn() -> io::Result<Stream>) -> io::Result<Self> {
        let mut stream = dial()?;
        let no_answer = |error| io::Error::other(format!("no answer from a file server: {error}"));
        if greet(&mut stream).map_err(no_answer)? == b"No \0" {
            return Err(io::Error::other("that is a disk server; use `platterfs disk shell`"));
        }
        let (interrupt, stream) = (Interrupt::install()?, Some(stream));
        let (unread_bytes, login, directory, unconfirmed_moves) = Default::default();
        Ok(Self { interrupt, dial, stream, unread_bytes, login, directory, unconfirmed_moves })
    }

    /// Between requests a server says nothing, so anything to read is the connection's end.
    pub fn is_connected(&mut self) -> bool {
        let is_amid_reply = std::mem::take(&mut self.unread_bytes) > 0;
        self.stream.take_if(|stream| is_amid_reply || !matches!(stream.wait(Duration::ZERO), Ok(false)));
        self.stream.is_some()
    }

    /// Sends a request, and returns its whole reply unless that is `No`.
    pub fn ask(&mut self, request: &[u8]) -> Result<Vec<u8>, ShellError> {
        let mut reply = self.begin(request)?;
        if self.unread_bytes > MAX_WHOLE_REPLY_BYTES {
            return Err(ShellError::no("the server's reply is too long"));
        }
        while self.unread_bytes > 0 {
            reply.extend(self.next_piece()?);
        }
        self.follow(request);
        Ok(reply)
    }

    /// Sends a request, and returns the first piece of its reply.
    pub fn begin(&mut self, request: &[u8]) -> Result<Vec<u8>, ShellError> {
        let is_repeatable = Verb::of(request).is_none_or(Verb::is_repeatable);
        for _ in 0..ATTEMPTS {
            self.check_interrupt()?;
            match exchange(self.connection()?, request) {
                Ok((reply, _)) if reply.starts_with(b"No ") || reply == b"No" => {
                    return Err(ShellError::No(reply));
                }
                Ok((piece, unread_bytes)) => {
                    self.unread_bytes = unread_bytes;
                    return Ok(piece);
                }
                Err(_) => self.stream = None,
            }
            if !is_repeatable {
                let doubt = "the change may or may not have happened, and was not repeated";
                return Err(ShellError::no(format!("the connection was lost before the reply; {doubt}")));
            }
        }
        Err(ShellError::no("the server keeps closing the connection"))
    }

    /// The next piece of the latest reply, which is empty at its end.
    pub fn next_piece(&mut self) -> Result<Vec<u8>, ShellError> {
        let Some(stream) = self.stream.as_mut().filter(|_| self.unread_bytes > 0) else {
            return Ok(Vec::new());
        };
        let piece = read_piece(stream, &mut self.unread_bytes);
        self.check_interrupt()?;
        piece.map_err(|_| ShellError::no("the connection was lost, and the reply is not complete"))
    }

    fn check_interrupt(&self) -> Result<(), ShellError> {
        if self.interrupt.was_caught() { Err(ShellError::Interrupted) } else { Ok(()) }
    }

    fn connection(&mut self) -> Result<&mut Stream, ShellError> {
        if !self.is_connected() {
            self.reconnect()?;
        }
        Ok(self.stream.as_mut().expect("it is connected"))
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
    fn restore(&mut self, mut stream: Stream) -> io::Result<Result<(), ShellError>> {
        let login = self.login.as_ref().map(|login| match login {
            Login::ByUid(uid) => format!("login {uid}"),
            Login::ByKey { name, key } => format!("login {} {}", quote(name), quote(key)),
        });
        let cd = (!self.directory.is_empty()).then(|| format!("cd {}", quote(&self.directory)));
        // A server that is going down may still accept a connection; only a reply shows that it works.
        greet(&mut stream)?;
        let mut outcome = Ok(());
        for (request, what) in [(login, "log in again"), (cd, "return to the directory")] {
            let Some(request) = request else { continue };
            if let Some(reason) = ask_once(&mut stream, &request)?.strip_prefix(b"No ") {
                let reason = String::from_utf8_lossy(reason);
                outcome = Err(ShellError::Disconnected(format!(
                    "reconnected, but cannot {what} ({reason}), so the command was not run"
                )));
                self.login.take_if(|_| request.starts_with("login"));
                self.directory.clear();
                break;
            }
        }
        self.stream = Some(stream);
        Ok(outcome)
    }

    /// Notes what a request that succeeded did to the user and the directory.
    fn follow(&mut self, line: &[u8]) {
        if !Verb::of(line).is_some_and(|verb| matches!(verb.name(), "login" | "passwd" | "f" | "cd" | "mv")) {
            return;
        }
        let Incoming::Request(request) = Incoming::from_message(line.to_vec(), |_| None) else { return };
        match request::parse(&request) {
            Ok(FileCommand::LoginByUid(uid)) => {
                (self.login, self.directory) = (Some(Login::ByUid(uid)), Vec::new())
            }
            Ok(FileCommand::LoginByKey { name, key }) => {
                (self.login, self.directory) = (Some(Login::ByKey { name, key }), Vec::new())
            }
            Ok(FileCommand::SetKey { name: whose, key: new }) => {
                if let Some(Login::ByKey { name, key }) = &mut self.login
                    && whose.is_none_or(|whose| whose == *name)
                {
                    *key = new;
                }
            }
            Ok(FileCommand::Format) => self.directory = b"/".into(),
            Ok(FileCommand::ChangeDirectory(path)) if path.starts_with(b"/") || self.directory.is_empty() => {
                self.directory = path
            }
            Ok(FileCommand::ChangeDirectory(path)) => {
                self.directory.extend(b"/".iter().chain(&path));
                self.unconfirmed_moves += 1;
                if self.unconfirmed_moves < self.directory.len() / PATH_BYTES_PER_MOVE {
                    return;
                }
            }
            _ => {}
        }
        self.refresh_directory();
    }

    /// Asks where the directory is now, since another client may have moved it. It never waits for a lost server.
    pub fn refresh_directory(&mut self) {
        self.unconfirmed_moves = 0;
        if let Some(path) =
            self.ask_if_connected("pwd").as_deref().and_then(|reply| reply.strip_prefix(b"Yes "))
        {
            self.directory = unescape(path);
        }
    }

    /// Any short reply, `No` included, if the server is there to give one.
    pub fn ask_if_connected(&mut self, request: &str) -> Option<Vec<u8>> {
        self.is_connected();
        let reply = ask_once(self.stream.as_mut()?, request);
        reply.inspect_err(|_| self.stream = None).ok()
    }
}

/// The first exchange, which alone has a time limit: a later request may rightly take hours.
fn greet(stream: &mut Stream) -> io::Result<Vec<u8>> {
    let silent = || io::Error::other(format!("it has been silent for {} s", RECONNECT_FOR.as_secs()));
    stream.set_timeout(Some(RECONNECT_FOR))?;
    let reply = ask_once(stream, "p");
    let reply =
        reply.map_err(|error| if error.kind() == ErrorKind::WouldBlock { silent() } else { error })?;
    stream.set_timeout(None)?;
    Ok(reply)
}

fn ask_once(stream: &mut Stream, request: &str) -> io::Result<Vec<u8>> {
    write_frame(stream, request.as_bytes())?;
    read_frame(stream, 64 << 20)
}

/// Returns the first piece of the reply, and how much follows it.
fn exchange(stream: &mut Stream, request: &[u8]) -> io::Result<(Vec<u8>, u64)> {
    // A server that refuses a long request stops reading it. The send then fails, but the reply says why.
    let sent = write_frame(stream, request);
    if sent.is_err() && !stream.wait(Duration::ZERO)? {
        return Err(ErrorKind::ConnectionAborted.into());
    }
    let mut length = [0; 4];
    stream.read_exact(&mut length)?;
    let mut unread_bytes = u32::from_be_bytes(length).into();
    let piece = read_piece(stream, &mut unread_bytes)?;
    Ok((piece, unread_bytes))
}

fn read_piece(stream: &mut Stream, unread_bytes: &mut u64) -> io::Result<Vec<u8>> {
    let mut piece = vec![0; PIECE_BYTES.min(*unread_bytes) as usize];
    stream.read_exact(&mut piece)?;
    *unread_bytes -= piece.len() as u64;
    Ok(piece)
}
