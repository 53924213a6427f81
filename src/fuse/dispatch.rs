//! Where a request runs: on the reader that took it from the kernel, or on a worker.
//!
//! The reader offers it to the file system with a caller that refuses to wait (see `fs/ops/at_once.rs`). A request that
//! cannot be answered at once comes back untouched, and goes to a worker. So a reply from the cache wakes no other
//! thread, and never queues behind a slow or stalled disk.
//!
//! Invariants:
//! - Each request gets exactly one reply, even if it panics or the mount has ended.
//! - A request moves to a worker only before its first effect.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{fmt, io};

use fuser::Errno;
use parking_lot::{RwLock, RwLockReadGuard};

use super::bridge::Bridge;
use super::caller::Requester;
use super::replies::KernelReply;
use super::workarounds::follow::Follow;
use super::workers::Workers;
use crate::fs::Caller;
use crate::fs::error::{Error, Result};
use crate::fs::wait::Wait;

/// Why a request failed: the file system's reason, or an errno that only the kernel needs.
pub enum RequestError {
    Files(Error),
    Protocol(Errno, &'static str),
}

impl From<Error> for RequestError {
    fn from(error: Error) -> Self {
        Self::Files(error)
    }
}

/// Lets requests through to the file system, until it is closed.
#[derive(Clone)]
pub struct Dispatcher {
    /// Each running request has a read lock on this. A request may be waiting for later ones, so the lock is
    /// taken recursively: they must not queue behind [`Dispatcher::close`].
    bridge: Arc<RwLock<Option<Arc<Bridge>>>>,
    is_closing: Arc<AtomicBool>,
    workers: Arc<Workers>,
    /// These may wait for requests, so they are not the workers that those need.
    side_workers: Arc<Workers>,
    follow: Arc<Follow>,
}

/// A request that has yet to be answered.
struct Unanswered<R, W> {
    caller: Requester,
    reply: R,
    work: W,
    /// The start of its line, if there is a log.
    line: Option<String>,
}

impl Dispatcher {
    pub fn new() -> io::Result<Self> {
        let (workers, side_workers) = (Arc::new(Workers::start()?), Arc::new(Workers::start()?));
        Ok(Self {
            bridge: Arc::default(),
            is_closing: Arc::default(),
            workers,
            side_workers,
            follow: Follow::new(),
        })
    }

    /// How many threads are to read requests.
    pub fn reader_count(&self) -> usize {
        self.follow.reader_count()
    }

    pub fn open(&self, bridge: Arc<Bridge>) {
        self.follow.device.get_or_init(|| Arc::clone(&bridge.connection));
        *self.bridge.write() = Some(bridge);
    }

    /// Waits for the requests that are running. Later ones fail as if the daemon had gone.
    pub fn close(&self) {
        self.is_closing.store(true, SeqCst);
        self.bridge.write().take();
    }

    /// Answers a request with the result of `work`. `bytes` are the arguments that lie in the reader's
    /// buffer, and are copied only for a worker.
    pub fn answer<R: KernelReply, const N: usize>(
        &self,
        caller: impl Into<Requester>,
        reply: R,
        what: fmt::Arguments,
        bytes: [&[u8]; N],
        work: impl Fn(&Bridge, &Requester, [&[u8]; N]) -> Result<R::Value, RequestError> + Send + 'static,
    ) {
        let caller = caller.into();
        let line = log::log_enabled!(log::Level::Info).then(|| format!("{what} uid={}", caller.uid()));
        let thread_id = caller.thread_id;
        let request = Unanswered { caller, reply, work, line };
        if let Some(request) = self.run(request, bytes) {
            request.caller.allow_waiting();
            let (dispatcher, bytes) = (self.clone(), bytes.map(<[u8]>::to_vec));
            self.workers.run(move || drop(dispatcher.run(request, bytes.each_ref().map(Vec::as_slice))));
            self.follow.after_request(None);
        } else {
            self.follow.after_request(Some(thread_id));
        }
    }

    /// `None` once it is closed.
    pub fn bridge(&self) -> Option<Arc<Bridge>> {
        self.enter()?.clone()
    }

    /// Runs work that sends no reply. A FORGET may be one of a batch, so the reader must not park here: the rest of
    /// the batch would keep deleted files' space until it woke.
    pub fn now(&self, work: impl FnOnce(&Bridge)) {
        if let Some(Some(bridge)) = self.enter().as_deref() {
            // A panic has been logged already.
            catch_unwind(AssertUnwindSafe(|| work(bridge))).ok();
        }
    }

    /// Runs `work` on another thread, unless the mount has ended.
    pub fn aside(&self, work: impl FnOnce(&Bridge) + Send + 'static) {
        let dispatcher = self.clone();
        self.side_workers.run(move || dispatcher.now(work));
    }

    /// Ends a request for which no thread waits, and which came alone.
    pub fn finish_unawaited(&self) {
        self.follow.after_request(None);
    }

    fn enter(&self) -> Option<RwLockReadGuard<'_, Option<Arc<Bridge>>>> {
        (!self.is_closing.load(SeqCst)).then(|| self.bridge.read_recursive())
    }

    /// Runs a request and sends its reply. Gives the request back, unanswered, if it would block.
    fn run<R: KernelReply, W, const N: usize>(
        &self,
        mut request: Unanswered<R, W>,
        bytes: [&[u8]; N],
    ) -> Option<Unanswered<R, W>>
    where
        W: Fn(&Bridge, &Requester, [&[u8]; N]) -> Result<R::Value, RequestError>,
    {
        let open = self.enter();
        let Some(Some(bridge)) = open.as_deref() else {
            return request.fail(Errno::ENOTCONN, &"the mount has ended");
        };
        let _busy = bridge.files.busy();
        request.caller.shown_owner = bridge.owner;
        let work = || {
            let _passing = bridge.files.gate().pass(request.caller.wait())?;
            (request.work)(bridge, &request.caller, bytes)
        };
        match catch_unwind(AssertUnwindSafe(work)) {
            Ok(Ok(value)) => {
                request.line.inspect(|line| log::info!("{line} = {}", R::describe(&value)));
                request.reply.send(bridge, value);
                None
            }
            Ok(Err(RequestError::Files(Error::WouldBlock))) if request.caller.wait() == Wait::Refused => {
                Some(request)
            }
            Ok(Err(RequestError::Files(error))) => request.fail(Errno::from_i32(error.errno()), &error),
            Ok(Err(RequestError::Protocol(errno, why))) => request.fail(errno, &why),
            Err(_) => request.fail(Errno::EIO, &"a bug in platterfs"),
        }
    }
}

impl<R: KernelReply, W> Unanswered<R, W> {
    fn fail(self, errno: Errno, why: &dyn fmt::Display) -> Option<Self> {
        let name = nix::errno::Errno::from_raw(errno.code());
        match self.line {
            Some(line) => log::info!("{line} = {name:?} ({why})"),
            None if errno == Errno::EIO => log::error!("{why}"),
            None => {}
        }
        self.reply.fail(errno);
        None
    }
}
