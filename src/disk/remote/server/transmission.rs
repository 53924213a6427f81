//! The server's side of NBD's transmission phase.
//!
//! The thread that reads a request also serves it, so a quick request wakes no other thread. Before it
//! serves a request that must wait, it passes the input on to another thread. Several requests then wait at the
//! drive together, and its scheduler has a choice. Payloads move in pieces of a bounded size.
//!
//! A flush waits for the writes that came before it, so our clients send it without waiting for their answers.
//!
//! Those other threads are helpers, and all connections share one limit on them. A helper exits as soon as
//! it is not needed, so an idle connection has none.

use std::collections::BTreeSet;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::{self, Scope};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::handshake::Terms;
use super::holes::STRETCH_LIMIT;
use super::replies::Replier;
use super::shared::{Allowance, DiskClient, ensure_length};
use crate::disk::Operation;
use crate::disk::remote::nbd::{self, LockKind, RequestHeader, command, error, magic};
use crate::disk::remote::net::{Stream, Wire};

/// The most threads, and so the most requests at the drive, for one connection.
const THREAD_LIMIT: usize = 16;
/// After this much silence, a connection's last helpers exit.
pub(super) const HELPER_TIMEOUT: Duration = Duration::from_millis(100);

/// One read takes a small record together with its flush.
const INPUT_BYTES: usize = 32 << 10;

#[derive(Clone, Copy, PartialEq)]
enum ThreadRole {
    /// The connection's own thread, which stays to the end.
    Main,
    Helper,
}

struct Transmission<'a, R, W> {
    /// `None` once no more requests will be read.
    input: Mutex<Option<BufReader<R>>>,
    output: Mutex<W>,
    client: &'a DiskClient<'a>,
    terms: &'a Terms,
    /// The writes that have been read and that a thread is still carrying out, and how many requests have been read.
    writes: Mutex<(BTreeSet<u64>, u64)>,
    written: Condvar,
    helpers: &'a Allowance,
    piece_bytes: usize,
    /// The socket beneath `input`, to poll and to shut down.
    socket: &'a Stream,
    threads: AtomicUsize,
    /// Threads that are waiting for their turn at the input.
    spare_threads: AtomicUsize,
    failure: Mutex<Option<io::Error>>,
}

/// A request that has been read. The last piece of a write is in its thread's buffer.
struct Received {
    request: RequestHeader,
    /// Its place in the order of arrival.
    number: u64,
    /// Whether all has gone well so far.
    outcome: io::Result<()>,
}

/// Serves requests until the client leaves. A read of `input` that times out ends the connection,
/// unless it is between requests.
pub fn serve(
    input: impl Read + Send,
    output: impl Write + Send,
    client: &DiskClient,
    terms: &Terms,
    helpers: &Allowance,
    piece_bytes: usize,
    socket: &Stream,
) -> io::Result<()> {
    let transmission = Transmission {
        input: Mutex::new(Some(BufReader::with_capacity(INPUT_BYTES, input))),
        output: Mutex::new(output),
        client,
        terms,
        writes: Mutex::default(),
        written: Condvar::new(),
        helpers,
        piece_bytes,
        socket,
        threads: AtomicUsize::new(1),
        spare_threads: AtomicUsize::new(0),
        failure: Mutex::new(None),
    };
    thread::scope(|scope| transmission.work(scope, ThreadRole::Main));
    transmission.failure.into_inner().map_or(Ok(()), Err)
}

fn bytes_of(request: &RequestHeader) -> Range<u64> {
    request.offset.get()..request.offset.get() + u64::from(request.length_bytes.get())
}

/// A request's bytes, as offsets and lengths of at most one piece.
fn pieces(
    request: &RequestHeader,
    piece_bytes: usize,
) -> impl DoubleEndedIterator<Item = (u64, usize)> + use<> {
    let (offset, length_bytes) = (request.offset.get(), request.length_bytes.get() as usize);
    let piece = move |done: usize| (offset.wrapping_add(done as u64), piece_bytes.min(length_bytes - done));
    (0..length_bytes).step_by(piece_bytes).map(piece)
}

/// Waits for the first byte of a request, for as long as the client likes.
fn has_more(input: &mut impl BufRead) -> io::Result<bool> {
    loop {
        match input.fill_buf() {
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
            outcome => return Ok(!outcome?.is_empty()),
        }
    }
}

impl<R: Read + Send, W: Write + Send> Transmission<'_, R, W> {
    fn work<'scope>(&'scope self, scope: &'scope Scope<'scope, '_>, role: ThreadRole) {
        if let Err(failure) = self.take_turns(scope, role) {
            self.failure.lock().get_or_insert(failure);
            // Wake the thread that waits for input, or the lock below might never be free.
            self.socket.shut(Shutdown::Both);
            *self.input.lock() = None;
        }
    }

    fn take_turns<'scope>(
        &'scope self,
        scope: &'scope Scope<'scope, '_>,
        role: ThreadRole,
    ) -> io::Result<()> {
        let mut buffer = Vec::new();
        loop {
            self.spare_threads.fetch_add(1, Relaxed);
            let mut turn = self.input.lock();
            self.spare_threads.fetch_sub(1, Relaxed);
            // After an error the input stays gone: what follows in it is not a request.
            let Some(mut input) = turn.take() else { return Ok(()) };
            let slow = loop {
                if input.buffer().is_empty() && self.has_idle_helper() {
                    break None;
                }
                match self.receive(&mut input, &mut buffer)? {
                    None => return Ok(()),
                    Some(received) if self.must_wait(&received.request) => break Some(received),
                    Some(received) => self.answer(received, &mut buffer)?,
                }
            };
            *turn = Some(input);
            let is_needed = if let Some(slow) = slow {
                self.spawn_helper(scope);
                drop(turn);
                self.answer(slow, &mut buffer)?;
                self.spare_threads.load(Relaxed) == 0
            } else {
                // The main thread goes to the back of the queue, so that each helper gets its turn to leave.
                MutexGuard::unlock_fair(turn);
                false
            };
            if role == ThreadRole::Helper && !is_needed {
                return Ok(());
            }
        }
    }

    /// While there are helpers, waits for input. True means that none came in time and a spare thread exists,
    /// so a helper can exit.
    fn has_idle_helper(&self) -> bool {
        while self.threads.load(Relaxed) > 1 && matches!(self.socket.clone().wait(HELPER_TIMEOUT), Ok(false))
        {
            if self.spare_threads.load(Relaxed) > 0 {
                return true;
            }
        }
        false
    }

    fn must_wait(&self, request: &RequestHeader) -> bool {
        self.client.would_wait(match request.command.get() {
            command::READ | command::BLOCK_STATUS => Operation::Read,
            command::WRITE if request.flags == 0 => Operation::Write,
            _ => Operation::Flush,
        })
    }

    /// Makes sure that a thread is ready to take over the input, if the limits allow.
    fn spawn_helper<'scope>(&'scope self, scope: &'scope Scope<'scope, '_>) {
        if self.spare_threads.load(Relaxed) == 0
            && self.threads.load(Relaxed) < THREAD_LIMIT
            && let Some(permit) = self.helpers.take()
        {
            self.threads.fetch_add(1, Relaxed);
            let helper = thread::Builder::new().name("transmission".into()).spawn_scoped(scope, move || {
                self.work(scope, ThreadRole::Helper);
                self.threads.fetch_sub(1, Relaxed);
                drop(permit);
            });
            // Without the new thread, requests are still served one after another.
            if helper.is_err() {
                self.threads.fetch_sub(1, Relaxed);
            }
        }
    }

    /// Reads the next request, if there is one. All but the last piece of a write go to the disk.
    fn receive(&self, input: &mut BufReader<R>, buffer: &mut Vec<u8>) -> io::Result<Option<Received>> {
        if !has_more(input)? {
            return Ok(None);
        }
        let request: RequestHeader = nbd::receive(input)?;
        if request.magic != magic::REQUEST {
            return Err(nbd::protocol_error("not an NBD request"));
        }
        let mut outcome = self.check(&request);
        match request.command.get() {
            command::DISCONNECT => return Ok(None),
            command::WRITE if request.length_bytes > nbd::PAYLOAD_LIMIT_BYTES => {
                let why = format!("a write of {} bytes is past the limit", request.length_bytes);
                return Err(nbd::protocol_error(why));
            }
            // The payload is read even after an error, because the next request follows it.
            command::WRITE => {
                let mut pieces = pieces(&request, self.piece_bytes).peekable();
                while let Some((offset, length_bytes)) = pieces.next() {
                    input.read_exact(ensure_length(buffer, length_bytes))?;
                    if pieces.peek().is_some() {
                        outcome = outcome.and_then(|()| self.client.write(offset, &buffer[..length_bytes]));
                    }
                }
            }
            _ => {}
        }
        let (writes, count) = &mut *self.writes.lock();
        *count += 1;
        writes.extend((request.command == command::WRITE).then_some(*count));
        Ok(Some(Received { request, number: *count, outcome }))
    }

    fn check(&self, request: &RequestHeader) -> io::Result<()> {
        let end = request.offset.get().saturating_add(request.length_bytes.get().into());
        let beyond = end > self.client.geometry().total_bytes();
        let known_flags = match request.command.get() {
            command::WRITE_ZEROES => command::FORCE_UNIT_ACCESS | command::NO_HOLE,
            command::BLOCK_STATUS => command::FORCE_UNIT_ACCESS | command::ONLY_ONE,
            _ => command::FORCE_UNIT_ACCESS,
        };
        let (kind, why) = match request.command.get() {
            _ if request.flags & !known_flags != 0 => (ErrorKind::InvalidInput, "unknown flags"),
            command::READ | command::WRITE if request.length_bytes > nbd::PAYLOAD_LIMIT_BYTES => {
                (ErrorKind::InvalidInput, "more than 32 MiB")
            }
            command::READ | command::TRIM | command::BLOCK_STATUS if beyond => {
                (ErrorKind::InvalidInput, "past the end of the disk")
            }
            command::WRITE | command::WRITE_ZEROES if beyond => {
                (ErrorKind::StorageFull, "past the end of the disk")
            }
            command::READ | command::WRITE | command::FLUSH | command::TRIM => return Ok(()),
            command::WRITE_ZEROES | command::LOCK | command::SHARE => return Ok(()),
            command::BLOCK_STATUS if self.terms.wants_holes && request.length_bytes > 0 => return Ok(()),
            _ => (ErrorKind::InvalidInput, "unknown command"),
        };
        Err(io::Error::new(kind, why))
    }

    /// Carries the request out and replies. An error means that the connection is of no more use.
    fn answer(
        &self,
        Received { request, number, outcome }: Received,
        buffer: &mut Vec<u8>,
    ) -> io::Result<()> {
        let outcome = match request.command.get() {
            command::READ if outcome.is_ok() => return self.answer_read(&request, buffer),
            command::WRITE => outcome.and_then(|()| self.finish_write(&request, buffer)),
            command::WRITE_ZEROES => outcome.and_then(|()| self.write_zeros(&request)),
            command::BLOCK_STATUS => match outcome.and_then(|()| self.stretches(&request)) {
                Ok(stretches) => {
                    self.conclude(&request, None);
                    return self.output.lock().write_all(&self.replier(&request).stretches(&stretches));
                }
                Err(failure) => Err(failure),
            },
            command::TRIM => outcome.and_then(|()| self.trim(&request)),
            command::LOCK => outcome.and_then(|()| self.client.convert_lock(LockKind::Exclusive)),
            command::SHARE => outcome.and_then(|()| self.client.convert_lock(LockKind::Shared)),
            _ => outcome.and_then(|()| self.flush_after(number)),
        };
        let reply = self.conclude(&request, outcome.as_ref().err());
        let sent = self.output.lock().write_all(&reply);
        // Only now, so that a client hears of a failed write before the flush that followed it succeeds.
        if self.writes.lock().0.remove(&number) {
            self.written.notify_all();
        }
        sent
    }

    fn flush_after(&self, number: u64) -> io::Result<()> {
        self.written
            .wait_while(&mut self.writes.lock(), |(writes, _)| writes.first().is_some_and(|&it| it < number));
        self.client.flush()
    }

    fn write_zeros(&self, request: &RequestHeader) -> io::Result<()> {
        self.client.write_zeros(bytes_of(request), request.flags & command::NO_HOLE != 0)?;
        self.flush_if_forced(request)
    }

    fn stretches(&self, request: &RequestHeader) -> io::Result<Vec<(u32, bool)>> {
        self.client.stretches(
            bytes_of(request),
            if request.flags & command::ONLY_ONE != 0 { 1 } else { STRETCH_LIMIT },
        )
    }

    fn finish_write(&self, request: &RequestHeader, buffer: &[u8]) -> io::Result<()> {
        if let Some((offset, length_bytes)) = pieces(request, self.piece_bytes).next_back() {
            self.client.write(offset, &buffer[..length_bytes])?;
        }
        self.flush_if_forced(request)
    }

    fn trim(&self, request: &RequestHeader) -> io::Result<()> {
        self.client.discard(request.offset.get(), request.length_bytes.get().into())?;
        self.flush_if_forced(request)
    }

    fn flush_if_forced(&self, request: &RequestHeader) -> io::Result<()> {
        if request.flags & command::FORCE_UNIT_ACCESS != 0 { self.client.flush() } else { Ok(()) }
    }

    fn answer_read(&self, request: &RequestHeader, buffer: &mut Vec<u8>) -> io::Result<()> {
        if self.terms.is_structured && request.length_bytes > 0 {
            return self.answer_read_in_chunks(request, buffer);
        }
        let mut pieces = pieces(request, self.piece_bytes);
        let first =
            pieces.next().map_or(Ok(&[][..]), |(offset, length)| self.client.read(offset, length, buffer));
        let reply = self.conclude(request, first.as_ref().err());
        let mut output = self.output.lock();
        let Ok(first) = first else { return output.write_all(&reply) };
        nbd::send(&mut *output, &reply, first)?;
        // The reply has already reported success. NBD cannot take that back, so a later failure ends the
        // connection.
        pieces.try_for_each(|(offset, length)| output.write_all(self.client.read(offset, length, buffer)?))
    }

    fn answer_read_in_chunks(&self, request: &RequestHeader, buffer: &mut Vec<u8>) -> io::Result<()> {
        for (offset, length_bytes) in pieces(request, self.piece_bytes) {
            let is_last = offset + length_bytes as u64 == bytes_of(request).end;
            let header = self.replier(request).before_data(offset, length_bytes, is_last);
            match self.client.read(offset, length_bytes, buffer) {
                Ok(piece) => nbd::send(&mut *self.output.lock(), &header, piece)?,
                Err(failure) => return self.output.lock().write_all(&self.conclude(request, Some(&failure))),
            }
        }
        self.conclude(request, None);
        Ok(())
    }

    fn replier(&self, request: &RequestHeader) -> Replier {
        Replier { cookie: request.cookie, is_structured: self.terms.is_structured }
    }

    /// Logs how a request ended, and makes its reply.
    fn conclude(&self, request: &RequestHeader, failure: Option<&io::Error>) -> Vec<u8> {
        let peer = self.client.peer;
        match failure {
            None => log::info!("{peer}: {}: Yes", describe(request)),
            Some(failure) => log::info!("{peer}: {}: No: {failure}", describe(request)),
        }
        let error = failure.map_or(0, |failure| match failure.kind() {
            ErrorKind::ResourceBusy | ErrorKind::ReadOnlyFilesystem | ErrorKind::PermissionDenied => {
                error::NOT_PERMITTED
            }
            ErrorKind::ConnectionAborted => error::SHUTTING_DOWN,
            ErrorKind::InvalidInput => error::INVALID,
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => error::NO_SPACE,
            _ => error::INPUT_OUTPUT,
        });
        self.replier(request).outcome(error)
    }
}

fn describe(RequestHeader { command, offset, length_bytes, .. }: &RequestHeader) -> String {
    match command.get() {
        command::READ => format!("NBD read of {length_bytes} bytes at {offset}"),
        command::WRITE => format!("NBD write of {length_bytes} bytes at {offset}"),
        command::TRIM => format!("NBD trim of {length_bytes} bytes at {offset}"),
        command::WRITE_ZEROES => format!("NBD write of {length_bytes} zeros at {offset}"),
        command::BLOCK_STATUS => format!("NBD status of {length_bytes} bytes at {offset}"),
        command::FLUSH => "NBD flush".into(),
        other => format!("NBD command {other}"),
    }
}
