//! A link in NBD's transmission phase, with many requests under way at once.
//!
//! No thread exists only to receive. Whoever needs an answer reads the next reply, and if that is
//! another thread's read, leaves the connection to it, so data goes straight into the right buffer.
//!
//! A server may reorder what it has not answered. So a request first waits for the writes that it
//! overlaps, and a flush for all of them. Once a flush is refused, or a write that reports at the
//! flush, all later writes and flushes fail.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::Shutdown;
use std::ops::Range;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use zerocopy::IntoBytes;

use super::handshake::{Durability, Offer};
use super::link::{Failure, Link, Report, Ticket};
use super::unwritten::Unwritten;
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
    report: Report,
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
    /// The link is lost, and a thread is waiting for the server to close it.
    is_draining: bool,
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

    fn record(&mut self, reply: Reply, unwritten: &Unwritten) -> Result<(), Failure> {
        let position =
            self.position(reply.cookie.get()).filter(|&index| self.pending[index].answer.is_none());
        let Some(position) = position.filter(|_| reply.magic == magic::REPLY) else {
            return Err(Failure::Lost("the server sent something that is not an NBD reply".into()));
        };
        let error = reply.error.get();
        if error == error::SHUTTING_DOWN {
            self.pending.swap_remove(position);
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
            let is_write = done.command == command::WRITE;
            let refusal = refused(if is_write { "write" } else { "flush" }, error);
            if is_write {
                unwritten.insert(done.bytes, refusal.clone());
            }
            if done.report == Report::AtFlush {
                self.refusal.get_or_insert(refusal);
            }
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
    /// Changed only while `state` is locked.
    unwritten: Unwritten,
    patience: Duration,
}

type Locked<'a> = MutexGuard<'a, State>;

impl Pipeline {
    /// Takes over after the handshake. The server may stay silent for `patience`.
    pub fn new(stream: Stream, offer: Offer, patience: Duration) -> io::Result<Self> {
        stream.socket().set_write_timeout(Some(SEND_TICK))?;
        let output = Mutex::new(Output { stream: stream.clone(), patience });
        let (state, changed, unwritten) = Default::default();
        Ok(Self { stream, offer, output, state, changed, unwritten, patience })
    }

    /// Loses the link. The first cause is the one that everybody is told.
    fn lose(&self, state: &mut State, cause: Failure) -> Failure {
        if !state.is_draining {
            self.stream.shut(Shutdown::Both);
        }
        self.changed.notify_all();
        state.lost.get_or_insert(cause).clone()
    }

    /// Loses the link over a reply, and so to a server that may still be at work on earlier requests.
    fn leave(&self, state: &mut Locked, cause: Failure) {
        // Our own server fences the old connection, so nothing is gained by waiting for it.
        if state.lost.is_none() && self.offer.hold_token.is_none() {
            (state.lost, state.is_draining) = (Some(cause.clone()), true);
            self.changed.notify_all();
            let farewell = self.request(state.next_cookie, command::DISCONNECT, &(0..0));
            let has_closed = MutexGuard::unlocked(state, || {
                // If another thread is stuck in a send, the end of our output has to do.
                if let Some(_output) = self.output.try_lock() {
                    let _ = self.stream.clone().write_all(farewell.as_bytes());
                    self.stream.shut(Shutdown::Write);
                }
                self.stream.clone().drain(self.patience)
            });
            state.is_draining = false;
            if !has_closed {
                state.lost = Some(Failure::Silent);
            }
        }
        self.lose(state, cause);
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
                match reply.map(|reply| state.record(reply, &self.unwritten)) {
                    Ok(Ok(())) => {}
                    Ok(Err(cause)) => self.leave(&mut state, cause),
                    Err(error) => drop(self.lose(&mut state, error.into())),
                }
                self.changed.notify_all();
            }
        }
    }

    fn request(&self, cookie: u64, command: u16, bytes: &Range<u64>) -> Request {
        let is_forced = command == command::WRITE && self.offer.durability == Durability::ForceUnitAccess;
        Request {
            magic: magic::REQUEST.into(),
            flags: if is_forced { command::FORCE_UNIT_ACCESS } else { 0 }.into(),
            command: command.into(),
            cookie: cookie.into(),
            offset: bytes.start.into(),
            length_bytes: ((bytes.end - bytes.start) as u32).into(),
        }
    }

    /// Sends a request, and returns its cookie.
    fn send(
        &self,
        mut state: Locked,
        command: u16,
        bytes: Range<u64>,
        payload: &[u8],
        report: Report,
    ) -> Result<u64, Failure> {
        let cookie = state.next_cookie;
        let request = self.request(cookie, command, &bytes);
        state.next_cookie += 1;
        state.pending.push(Pending { cookie, command, bytes, report, answer: None });
        drop(state);
        let mut output = self.output.lock();
        match nbd::send(&mut *output, request.as_bytes(), payload) {
            Ok(()) => Ok(cookie),
            Err(error) => Err(self.lose(&mut self.state.lock(), error.into())),
        }
    }

    /// Waits for the answers to the writes of `bytes` that have been sent, and fails if any is unwritten.
    fn written(&self, bytes: &Range<u64>) -> Result<Locked<'_>, Failure> {
        let now = self.state.lock().next_cookie;
        let state =
            self.wait_until(|state| !state.writes().any(|w| w.cookie < now && overlap(&w.bytes, bytes)))?;
        self.unwritten.check(bytes)?;
        Ok(state)
    }

    fn read_piece(&self, offset: u64, buffer: &mut [u8]) -> Result<(), Failure> {
        let bytes = offset..offset + buffer.len() as u64;
        let state = self.written(&bytes)?;
        let cookie = self.send(state, command::READ, bytes, &[], Report::AtFlush)?;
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

    fn write_piece(&self, offset: u64, payload: &[u8], report: Report) -> Result<(), Failure> {
        let bytes = offset..offset + payload.len() as u64;
        let state = self.wait_until(|state| {
            state.writes().count() < WRITES_UNDER_WAY_LIMIT
                && !state.writes().any(|w| overlap(&w.bytes, &bytes))
        })?;
        state.check_writable()?;
        self.unwritten.remove(bytes.clone());
        self.send(state, command::WRITE, bytes, payload, report).map(drop)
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

    fn write(&self, offset: u64, bytes: &[u8], report: Report) -> Result<(), Failure> {
        let limit_bytes = self.offer.payload_limit_bytes as usize;
        let mut pieces = bytes.chunks(limit_bytes).zip((offset..).step_by(limit_bytes));
        pieces.try_for_each(|(piece, offset)| self.write_piece(offset, piece, report))
    }

    fn confirm(&self, bytes: &Range<u64>) -> Result<(), Failure> {
        self.written(bytes).map(drop)
    }

    fn settle(&self) -> Result<(), Failure> {
        self.settled().map(drop)
    }

    fn begin_flush(&self) -> Result<Ticket, Failure> {
        let state = self.settled()?;
        match self.offer.durability {
            Durability::Flush => self.send(state, command::FLUSH, 0..0, &[], Report::AtFlush).map(Ticket),
            // Every write has been answered, and no more can be asked of such a server.
            Durability::ForceUnitAccess | Durability::Unknown => Ok(Ticket(u64::MAX)),
        }
    }

    fn finish_flush(&self, Ticket(cookie): Ticket) -> Result<(), Failure> {
        // An earlier flush that failed may have thrown away what this one should have covered.
        let is_awaited = |pending: &Pending| pending.command == command::FLUSH && pending.cookie <= cookie;
        self.wait_until(|state| !state.pending.iter().any(is_awaited))?.check_writable()
    }

    fn disconnect(&self) {
        if let Ok(state) = self.wait_until(|state| state.pending.is_empty())
            && self.send(state, command::DISCONNECT, 0..0, &[], Report::AtFlush).is_ok()
        {
            let _ = self.stream.clone().wait(LEAVE_PATIENCE);
        }
        self.cut();
    }

    fn cut(&self) {
        self.lose(&mut self.state.lock(), Failure::ended());
    }

    fn has_unanswered_writes(&self) -> bool {
        self.state.lock().writes().next().is_some()
    }

    fn unwritten(&self) -> &Unwritten {
        &self.unwritten
    }

    fn stream(&self) -> &Stream {
        &self.stream
    }
}
