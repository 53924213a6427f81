//! A link in NBD's transmission phase, with many requests in flight at once.
//!
//! There is no receiver thread. A thread that needs a reply reads the next one from the socket. If that answers
//! another thread's read, it hands the socket to that thread, so the data goes straight into the right buffer.
//!
//! - At most one thread reads the socket at a time: the one that `receiving` stands for.
//! - A server may reorder unanswered requests. So a request is sent only after the writes that it overlaps have
//!   been answered, and a flush only after all writes have. Our own server orders a flush itself, which saves a round trip.
//! - Once the server refuses a flush, or a write that reports at the flush, all later writes and flushes fail.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::Shutdown;
use std::ops::Range;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use zerocopy::IntoBytes;

use super::handshake::{FlushMethod, Offer};
use super::link::{Link, LinkError, Reported, Ticket, Unanswered};
use super::refused::RefusedWrites;
use crate::disk::remote::nbd::{self, LockKind, RequestHeader, SimpleReply, command, error, magic};
use crate::disk::remote::net::{Stream, Wire};

/// Their replies must fit the socket's buffer, or the server would block while this side is still sending.
const WRITES_IN_FLIGHT_LIMIT: usize = 64;
/// How often a send that is stuck looks at the clock.
const SEND_TICK: Duration = Duration::from_millis(250);
/// How long a disconnect waits for the server to close the connection, which releases the lock.
const DISCONNECT_TIMEOUT: Duration = Duration::from_secs(1);

struct InFlight {
    cookie: u64,
    command: u16,
    bytes: Range<u64>,
    report: Reported,
    /// For a read that has been answered: its error, or 0 if its data is next on the connection. Likewise for a
    /// trim or a lock, which has no data.
    answer: Option<u32>,
}

#[derive(Default)]
struct LinkState {
    next_cookie: u64,
    pending: Vec<InFlight>,
    /// Some thread is reading from the connection, or is about to.
    receiving: bool,
    lost: Option<LinkError>,
    refusal: Option<LinkError>,
    /// The link is lost, and a thread is waiting for the server to close it.
    is_draining: bool,
}

fn overlap(one: &Range<u64>, other: &Range<u64>) -> bool {
    one.start < other.end && other.start < one.end
}

fn refusal_of(what: &str, error: u32) -> LinkError {
    let (kind, why) = match error {
        error::NOT_PERMITTED => {
            (ErrorKind::PermissionDenied, "the disk is read-only, or in use by another client")
        }
        error::NO_SPACE => (ErrorKind::Other, "it has no space left"),
        error::INVALID => (ErrorKind::Other, "it finds the request invalid"),
        _ => (ErrorKind::Other, "input/output error"),
    };
    LinkError::Refused(kind, format!("the server refused a {what}: {why}"))
}

impl LinkState {
    /// The unanswered requests that change the disk. A trim that lands late does as much harm as a write.
    fn writes(&self) -> impl Iterator<Item = &InFlight> {
        let changes = |pending: &&InFlight| matches!(pending.command, command::WRITE | command::TRIM);
        self.pending.iter().filter(changes).filter(|pending| pending.answer.is_none())
    }

    fn position(&self, cookie: u64) -> Option<usize> {
        self.pending.iter().position(|pending| pending.cookie == cookie)
    }

    fn check_writable(&self) -> Result<(), LinkError> {
        self.refusal.clone().map_or(Ok(()), Err)
    }

    /// Applies a reply that the caller has just read. An error means that the link must be given up.
    fn record(&mut self, reply: SimpleReply, refused: &RefusedWrites) -> Result<(), LinkError> {
        debug_assert!(self.receiving, "the caller has the socket");
        let position =
            self.position(reply.cookie.get()).filter(|&index| self.pending[index].answer.is_none());
        let Some(position) = position.filter(|_| reply.magic == magic::REPLY) else {
            return Err(LinkError::Lost("the server sent something that is not an NBD reply".into()));
        };
        let error = reply.error.get();
        if error == error::SHUTTING_DOWN {
            self.pending.swap_remove(position);
            return Err(LinkError::Lost("the server is shutting down".into()));
        }
        if let command @ (command::READ | command::TRIM | command::LOCK | command::SHARE) =
            self.pending[position].command
        {
            self.pending[position].answer = Some(error);
            // The data follows on the socket, which stays reserved until the read's own thread has taken it.
            self.receiving = command == command::READ && error == 0;
            return Ok(());
        }
        self.receiving = false;
        let done = self.pending.swap_remove(position);
        if error != 0 {
            let is_write = done.command == command::WRITE;
            let refusal = refusal_of(if is_write { "write" } else { "flush" }, error);
            if is_write {
                refused.insert(done.bytes, refusal.clone());
            }
            if done.report == Reported::AtFlush {
                self.refusal.get_or_insert(refusal);
            }
        }
        Ok(())
    }
}

/// The sending half. It keeps the time itself, because SO_SNDTIMEO starts afresh after a partial write.
struct TimedWriter {
    stream: Stream,
    timeout: Duration,
}

impl Write for TimedWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, parts: &[IoSlice]) -> io::Result<usize> {
        let start = Instant::now();
        loop {
            match self.stream.write_vectored(parts) {
                Err(error) if error.kind() == ErrorKind::WouldBlock && start.elapsed() < self.timeout => {}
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
    output: Mutex<TimedWriter>,
    state: Mutex<LinkState>,
    changed: Condvar,
    /// Changed only while `state` is locked.
    refused: RefusedWrites,
    timeout: Duration,
}

type Locked<'a> = MutexGuard<'a, LinkState>;

impl Pipeline {
    /// Takes over after the handshake. The server may stay silent for `timeout`.
    pub fn new(stream: Stream, offer: Offer, timeout: Duration) -> io::Result<Self> {
        stream.socket().set_write_timeout(Some(SEND_TICK))?;
        let output = Mutex::new(TimedWriter { stream: stream.clone(), timeout });
        let (state, changed, refused) = Default::default();
        Ok(Self { stream, offer, output, state, changed, refused, timeout })
    }

    /// Marks the link as lost. Every request fails with the first cause that was recorded.
    fn lose(&self, state: &mut LinkState, cause: LinkError) -> LinkError {
        if !state.is_draining {
            self.stream.shut(Shutdown::Both);
        }
        self.changed.notify_all();
        state.lost.get_or_insert(cause).clone()
    }

    /// Gives the link up after a bad reply. The server may still be working on earlier requests, so this
    /// waits for it to close the connection.
    fn leave(&self, state: &mut Locked, cause: LinkError) {
        // Our own server fences the old connection, so nothing is gained by waiting for it.
        if state.lost.is_none() && self.offer.lock_token.is_none() {
            (state.lost, state.is_draining) = (Some(cause.clone()), true);
            self.changed.notify_all();
            let farewell = self.request(state.next_cookie, command::DISCONNECT, &(0..0));
            let has_closed = MutexGuard::unlocked(state, || {
                // If another thread is stuck in a send, shutting down our output must be enough.
                if let Some(_output) = self.output.try_lock() {
                    let _ = self.stream.clone().write_all(farewell.as_bytes());
                    self.stream.shut(Shutdown::Write);
                }
                self.stream.clone().drain(self.timeout)
            });
            state.is_draining = false;
            if !has_closed {
                state.lost = Some(LinkError::Silent);
            }
        }
        self.lose(state, cause);
    }

    /// Reads replies, or waits while another thread does, until `ready` is true.
    fn wait_until(&self, ready: impl Fn(&LinkState) -> bool) -> Result<Locked<'_>, LinkError> {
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
                match reply.map(|reply| state.record(reply, &self.refused)) {
                    Ok(Ok(())) => {}
                    Ok(Err(cause)) => self.leave(&mut state, cause),
                    Err(error) => drop(self.lose(&mut state, error.into())),
                }
                self.changed.notify_all();
            }
        }
    }

    fn request(&self, cookie: u64, command: u16, bytes: &Range<u64>) -> RequestHeader {
        let is_forced = command == command::WRITE && self.offer.flush_method == FlushMethod::ForceUnitAccess;
        RequestHeader {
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
        report: Reported,
    ) -> Result<u64, LinkError> {
        let cookie = state.next_cookie;
        let request = self.request(cookie, command, &bytes);
        state.next_cookie += 1;
        state.pending.push(InFlight { cookie, command, bytes, report, answer: None });
        drop(state);
        let mut output = self.output.lock();
        match nbd::send(&mut *output, request.as_bytes(), payload) {
            Ok(()) => Ok(cookie),
            Err(error) => Err(self.lose(&mut self.state.lock(), error.into())),
        }
    }

    /// Waits for the answers to the writes of `bytes` that have been sent, and fails if any was refused.
    fn written(&self, bytes: &Range<u64>) -> Result<Locked<'_>, LinkError> {
        // Later writes are not waited for, so a busy writer cannot starve a reader.
        let now = self.state.lock().next_cookie;
        let state =
            self.wait_until(|state| !state.writes().any(|w| w.cookie < now && overlap(&w.bytes, bytes)))?;
        self.refused.check(bytes)?;
        Ok(state)
    }

    /// Waits for the answer to a read, a trim or a lock, and fails if it was refused.
    fn answered(&self, cookie: u64, what: &str) -> Result<Locked<'_>, LinkError> {
        let answer = |state: &LinkState| state.pending[state.position(cookie)?].answer;
        let mut state = self.wait_until(|state| answer(state).is_some())?;
        let error = answer(&state);
        state.pending.retain(|pending| pending.cookie != cookie);
        match error {
            Some(error @ 1..) => Err(refusal_of(what, error)),
            _ => Ok(state),
        }
    }

    fn trim_piece(&self, bytes: Range<u64>) -> Result<(), LinkError> {
        let state = self.wait_until(|state| !state.writes().any(|w| overlap(&w.bytes, &bytes)))?;
        state.check_writable()?;
        let cookie = self.send(state, command::TRIM, bytes, &[], Reported::AtFlush)?;
        self.answered(cookie, "trim").map(drop)
    }

    fn read_piece(&self, offset: u64, buffer: &mut [u8]) -> Result<(), LinkError> {
        let bytes = offset..offset + buffer.len() as u64;
        let state = self.written(&bytes)?;
        let cookie = self.send(state, command::READ, bytes, &[], Reported::AtFlush)?;
        let mut state = self.answered(cookie, "read")?;
        let outcome = MutexGuard::unlocked(&mut state, || self.stream.clone().read_exact(buffer));
        state.receiving = false;
        self.changed.notify_all();
        outcome.map_err(|error| self.lose(&mut state, error.into()))
    }

    fn write_piece(&self, offset: u64, payload: &[u8], report: Reported) -> Result<(), LinkError> {
        let bytes = offset..offset + payload.len() as u64;
        let state = self.wait_until(|state| {
            state.writes().count() < WRITES_IN_FLIGHT_LIMIT
                && !state.writes().any(|w| overlap(&w.bytes, &bytes))
        })?;
        state.check_writable()?;
        self.refused.remove(bytes.clone());
        self.send(state, command::WRITE, bytes, payload, report).map(drop)
    }

    fn settled(&self) -> Result<Locked<'_>, LinkError> {
        let state = self.wait_until(|state| state.writes().next().is_none())?;
        state.check_writable()?;
        Ok(state)
    }
}

impl Link for Pipeline {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), LinkError> {
        let limit_bytes = self.offer.payload_limit_bytes as usize;
        let mut pieces = buffer.chunks_mut(limit_bytes).zip((offset..).step_by(limit_bytes));
        pieces.try_for_each(|(piece, offset)| self.read_piece(offset, piece))
    }

    fn write(&self, offset: u64, bytes: &[u8], report: Reported) -> Result<(), LinkError> {
        let limit_bytes = self.offer.payload_limit_bytes as usize;
        let mut pieces = bytes.chunks(limit_bytes).zip((offset..).step_by(limit_bytes));
        pieces.try_for_each(|(piece, offset)| self.write_piece(offset, piece, report))
    }

    fn confirm(&self, bytes: &Range<u64>) -> Result<(), LinkError> {
        self.written(bytes).map(drop)
    }

    fn trim(&self, bytes: Range<u64>) -> Result<(), LinkError> {
        // A server may refuse a trim that is longer than its longest write.
        let limit_bytes = u64::from(self.offer.payload_limit_bytes);
        let mut starts = bytes.clone().step_by(limit_bytes as usize).take_while(|_| self.offer.can_trim);
        starts.try_for_each(|start| self.trim_piece(start..bytes.end.min(start + limit_bytes)))
    }

    fn convert_lock(&self, kind: LockKind) -> Result<(), LinkError> {
        if self.offer.lock_token.is_none() {
            return Ok(());
        }
        let command = if kind == LockKind::Shared { command::SHARE } else { command::LOCK };
        let state = self.wait_until(|state| state.writes().next().is_none())?;
        let cookie = self.send(state, command, 0..0, &[], Reported::AtFlush)?;
        self.answered(cookie, "lock").map(drop)
    }

    fn settle(&self) -> Result<(), LinkError> {
        self.settled().map(drop)
    }

    fn begin_flush(&self) -> Result<Ticket, LinkError> {
        let state = self.wait_until(|state| self.offer.orders_flushes || state.writes().next().is_none())?;
        state.check_writable()?;
        match self.offer.flush_method {
            FlushMethod::Flush => self.send(state, command::FLUSH, 0..0, &[], Reported::AtFlush).map(Ticket),
            // Every write has been answered, and no more can be asked of such a server.
            FlushMethod::ForceUnitAccess | FlushMethod::Unknown => Ok(Ticket(u64::MAX)),
        }
    }

    fn finish_flush(&self, Ticket(cookie): Ticket) -> Result<(), LinkError> {
        // An earlier flush that failed may have thrown away what this one should have covered.
        let is_awaited = |pending: &InFlight| pending.command == command::FLUSH && pending.cookie <= cookie;
        self.wait_until(|state| !state.pending.iter().any(is_awaited))?.check_writable()
    }

    fn disconnect(&self) {
        if let Ok(state) = self.wait_until(|state| state.pending.is_empty())
            && self.send(state, command::DISCONNECT, 0..0, &[], Reported::AtFlush).is_ok()
        {
            let _ = self.stream.clone().wait(DISCONNECT_TIMEOUT);
        }
        self.cut();
    }

    fn cut(&self) {
        self.lose(&mut self.state.lock(), LinkError::ended());
    }

    fn unanswered(&self) -> Unanswered {
        let state = self.state.lock();
        let of = |command| state.writes().filter(move |it| it.command == command).map(|it| it.bytes.clone());
        Unanswered { writes: of(command::WRITE).collect(), trims: of(command::TRIM).collect() }
    }

    fn refused(&self) -> &RefusedWrites {
        &self.refused
    }

    fn stream(&self) -> &Stream {
        &self.stream
    }
}
