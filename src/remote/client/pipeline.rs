//! A link in NBD's transmission phase, with many requests under way at once.
//!
//! No thread exists only to receive. Whoever needs an answer reads the next reply, and if that is
//! another thread's read, leaves the connection to it, so data goes straight into the right buffer.
//!
//! A server may reorder what it has not answered. So a request first waits for the writes that it
//! overlaps, and a flush for all of them. Once a write or a flush is refused, all later ones fail.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::Shutdown;
use std::ops::Range;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use zerocopy::IntoBytes;

use super::handshake::Offer;
use super::link::{Failure, Link, Ticket};
use crate::remote::nbd::{self, Reply, Request, command, error, magic};
use crate::remote::net::{Stream, Wire};

/// Few enough that their answers fit a socket's buffer while nobody reads them.
const WRITES_UNDER_WAY_LIMIT: usize = 64;
/// How often a send that is stuck looks at the clock.
const SEND_TICK: Duration = Duration::from_millis(250);
/// How long leaving waits for the server to close, and so to end the hold.
const LEAVE_PATIENCE: Duration = Duration::from_secs(1);

struct Pending {
    cookie: u64,
    command: u16,
    bytes: Range<u64>,
    /// For a read that has been answered: its error, or 0 if its data is next on the connection.
    answer: Option<u32>,
}

#[derive(Default)]
struct State {
    next_cookie: u64,
    pending: Vec<Pending>,
    /// Some thread is reading from the connection, or is about to.
    receiving: bool,
    lost: Option<Failure>,
    refusal: Option<Failure>,
    /// Where refused writes should have been. What is there must not pass for them.
    unwritten: Vec<Range<u64>>,
}

fn overlap(one: &Range<u64>, other: &Range<u64>) -> bool {
    one.start < other.end && other.start < one.end
}

fn refused(what: &str, error: u32) -> Failure {
    let (kind, why) = match error {
        error::NOT_PERMITTED => {
            (ErrorKind::PermissionDenied, "the disk is read-only, or in use by another client")
        }
        error::NO_SPACE => (ErrorKind::Other, "it has no space left"),
        error::INVALID => (ErrorKind::Other, "it finds the request invalid"),
        _ => (ErrorKind::Other, "input/output error"),
    };
    Failure::Refused(kind, format!("the server refused a {what}: {why}"))
}

impl State {
    fn writes(&self) -> impl Iterator<Item = &Pending> {
        self.pending.iter().filter(|pending| pending.command == command::WRITE)
    }

    fn position(&self, cookie: u64) -> Option<usize> {
        self.pending.iter().position(|pending| pending.cookie == cookie)
    }

    fn check_writable(&self) -> Result<(), Failure> {
        self.refusal.clone().map_or(Ok(()), Err)
    }

    fn record(&mut self, reply: Reply) -> Result<(), Failure> {
        let position =
            self.position(reply.cookie.get()).filter(|&index| self.pending[index].answer.is_none());
        let Some(position) = position.filter(|_| reply.magic == magic::REPLY) else {
            return Err(Failure::Lost("the server sent something that is not an NBD reply".into()));
        };
        let error = reply.error.get();
        if error == error::SHUTTING_DOWN {
            return Err(Failure::Lost("the server is shutting down".into()));
        }
        if self.pending[position].command == command::READ {
            self.pending[position].answer = Some(error);
            self.receiving = error == 0;
            return Ok(());
        }
        self.receiving = false;
        let done = self.pending.swap_remove(position);
        if error != 0 {
            self.refusal.get_or_insert(refused(
                if done.command == command::WRITE { "write" } else { "flush" },
                error,
            ));
            self.unwritten.push(done.bytes);
        }
        Ok(())
    }
}

/// The sending half. A socket's own timeout would start afresh after a write that was partly done.
struct Output {
    stream: Stream,
    patience: Duration,
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, parts: &[IoSlice]) -> io::Result<usize> {
        let start = Instant::now();
        loop {
            match self.stream.write_vectored(parts) {
                Err(error) if error.kind() == ErrorKind::WouldBlock && start.elapsed() < self.patience => {}
                outcome => return outcome,
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub struct Pipeline {
    stream: Stream,
    offer: Offer,
    output: Mutex<Output>,
    state: Mutex<State>,
    changed: Condvar,
}

type Locked<'a> = MutexGuard<'a, State>;

impl Pipeline {
    /// Takes over after the handshake. The server may stay silent for `patience`.
    pub fn new(stream: Stream, offer: Offer, patience: Duration) -> io::Result<Self> {
        stream.socket().set_write_timeout(Some(SEND_TICK))?;
        let output = Mutex::new(Output { stream: stream.clone(), patience });
        Ok(Self { stream, offer, output, state: Mutex::default(), changed: Condvar::new() })
    }

    /// Loses the link. The first cause is the one that everybody is told.
    fn lose(&self, state: &mut State, cause: Failure) -> Failure {
        self.stream.shut(Shutdown::Both);
        self.changed.notify_all();
        state.lost.get_or_insert(cause).clone()
    }

    /// Takes in replies, or lets another thread do so, until `ready` holds.
    fn wait_until(&self, ready: impl Fn(&State) -> bool) -> Result<Locked<'_>, Failure> {
        let mut state = self.state.lock();
        loop {
            if let Some(lost) = &state.lost {
                return Err(lost.clone());
            } else if ready(&state) {
                return Ok(state);
            } else if state.receiving {
                self.changed.wait(&mut state);
            } else {
                state.receiving = true;
                let reply = MutexGuard::unlocked(&mut state, || nbd::receive(&mut self.stream.clone()));
                if let Err(cause) = reply.map_err(Failure::from).and_then(|reply| state.record(reply)) {
                    self.lose(&mut state, cause);
                }
                self.changed.notify_all();
            }
        }
    }

    /// Sends a request, and returns its cookie.
    fn send(
        &self,
        mut state: Locked,
        command: u16,
        bytes: Range<u64>,
        payload: &[u8],
    ) -> Result<u64, Failure> {
        let cookie = state.next_cookie;
        let request = Request {
            magic: magic::REQUEST.into(),
            flags: 0.into(),
            command: command.into(),
            cookie: cookie.into(),
            offset: bytes.start.into(),
            length_bytes: ((bytes.end - bytes.start) as u32).into(),
        };
        state.next_cookie += 1;
        state.pending.push(Pending { cookie, command, bytes, answer: None });
        drop(state);
        let mut output = self.output.lock();
        match nbd::send(&mut *output, request.as_bytes(), payload) {
            Ok(()) => Ok(cookie),
            Err(error) => Err(self.lose(&mut self.state.lock(), error.into())),
        }
    }

    fn read_piece(&self, offset: u64, buffer: &mut [u8]) -> Result<(), Failure> {
        let bytes = offset..offset + buffer.len() as u64;
        let now = self.state.lock().next_cookie;
        let state =
            self.wait_until(|state| !state.writes().any(|w| w.cookie < now && overlap(&w.bytes, &bytes)))?;
        if state.unwritten.iter().any(|unwritten| overlap(unwritten, &bytes)) {
            state.check_writable()?;
        }
        let cookie = self.send(state, command::READ, bytes, &[])?;
        let answer = |state: &State| state.pending[state.position(cookie)?].answer;
        let mut state = self.wait_until(|state| answer(state).is_some())?;
        let error = answer(&state);
        state.pending.retain(|pending| pending.cookie != cookie);
        if let Some(error @ 1..) = error {
            return Err(refused("read", error));
        }
        let outcome = MutexGuard::unlocked(&mut state, || self.stream.clone().read_exact(buffer));
        state.receiving = false;
        self.changed.notify_all();
        outcome.map_err(|error| self.lose(&mut state, error.into()))
    }

    fn write_piece(&self, offset: u64, payload: &[u8]) -> Result<(), Failure> {
        let bytes = offset..offset + payload.len() as u64;
        let state = self.wait_until(|state| {
            state.writes().count() < WRITES_UNDER_WAY_LIMIT
                && !state.writes().any(|w| overlap(&w.bytes, &bytes))
        })?;
        state.check_writable()?;
        self.send(state, command::WRITE, bytes, payload).map(drop)
    }

    fn settled(&self) -> Result<Locked<'_>, Failure> {
        let state = self.wait_until(|state| state.writes().next().is_none())?;
        state.check_writable().map(|()| state)
    }
}

impl Link for Pipeline {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), Failure> {
        let limit_bytes = self.offer.payload_limit_bytes as usize;
        let mut pieces = buffer.chunks_mut(limit_bytes).zip((offset..).step_by(limit_bytes));
        pieces.try_for_each(|(piece, offset)| self.read_piece(offset, piece))
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), Failure> {
        let limit_bytes = self.offer.payload_limit_bytes as usize;
        let mut pieces = bytes.chunks(limit_bytes).zip((offset..).step_by(limit_bytes));
        pieces.try_for_each(|(piece, offset)| self.write_piece(offset, piece))
    }

    fn settle(&self) -> Result<(), Failure> {
        self.settled().map(drop)
    }

    fn begin_flush(&self) -> Result<Ticket, Failure> {
        let state = self.settled()?;
        // A server that offers no flush keeps no cache, so nothing is left to wait for.
        if self.offer.flushes {
            self.send(state, command::FLUSH, 0..0, &[]).map(Ticket)
        } else {
            Ok(Ticket(u64::MAX))
        }
    }

    fn finish_flush(&self, Ticket(cookie): Ticket) -> Result<(), Failure> {
        // An earlier flush that failed may have thrown away what this one should have covered.
        let is_awaited = |pending: &Pending| pending.command == command::FLUSH && pending.cookie <= cookie;
        self.wait_until(|state| !state.pending.iter().any(is_awaited))?.check_writable()
    }

    fn disconnect(&self) {
        if let Ok(state) = self.wait_until(|state| state.pending.is_empty())
            && self.send(state, command::DISCONNECT, 0..0, &[]).is_ok()
        {
            let _ = self.stream.clone().wait(LEAVE_PATIENCE);
        }
        self.cut();
    }

    fn cut(&self) {
        self.lose(&mut self.state.lock(), Failure::ended());
    }

    fn stream(&self) -> &Stream {
        &self.stream
    }
}
