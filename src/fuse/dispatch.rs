//! Where a request runs. The thread that read it tries first, and must not wait for the disk. If it would,
//! the request starts again on a worker. So an answer from the cache wakes no other thread, and never
//! queues behind a slow or stalled disk.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use fuser::Errno;
use parking_lot::{RwLock, RwLockReadGuard};

use super::bridge::Bridge;
use super::caller::Process;
use super::follow::Follow;
use super::replies::Reply;
use super::workers::Workers;
use crate::error::{Error, Result};
use crate::fs::Caller;
use crate::nowait;

/// Why a request failed: the file system's reason, or an errno that only the kernel needs.
pub enum Failure {
    Files(Error),
    Protocol(Errno, &'static str),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Files(error)
    }
}

/// Lets requests through to the file system, until it is closed.
#[derive(Clone)]
pub struct Dispatcher {
    /// Each running request holds this shared. It may be waiting for later requests, so those never queue
    /// behind [`Dispatcher::close`].
    bridge: Arc<RwLock<Option<Arc<Bridge>>>>,
    is_closing: Arc<AtomicBool>,
    workers: Arc<Workers>,
    follow: Option<Arc<Follow>>,
}

/// A request that has yet to be answered.
struct Pending<R, W> {
    caller: Process,
    reply: R,
    work: W,
    /// The start of its line, if there is a log.
    line: Option<String>,
}

impl Dispatcher {
    pub fn new() -> Self {
        let follow = Follow::new();
        Self {
            bridge: Arc::default(),
            is_closing: Arc::default(),
            workers: Arc::new(Workers::new(follow.clone())),
            follow,
        }
    }

    pub fn open(&self, bridge: Arc<Bridge>) {
        *self.bridge.write() = Some(bridge);
        self.follow.iter().for_each(Follow::start);
    }

    /// Waits for the requests that are running. Later ones fail as if the daemon had gone.
    pub fn close(&self) {
        self.follow.iter().for_each(|follow| follow.end());
        self.is_closing.store(true, SeqCst);
        self.bridge.write().take();
    }

    /// Answers a request with the result of `work`. `bytes` are the arguments that lie in the reader's
    /// buffer, and are copied only for a worker.
    pub fn answer<R: Reply, const N: usize>(
        &self,
        caller: impl Into<Process>,
        reply: R,
        what: fmt::Arguments,
        bytes: [&[u8]; N],
        work: impl for<'a> Fn(&'a Bridge, &Process, [&[u8]; N]) -> Result<R::Value<'a>, Failure> + Send + 'static,
    ) {
        let caller = caller.into();
        let line = log::log_enabled!(log::Level::Info).then(|| format!("{what} uid={}", caller.uid()));
        let thread_id = caller.thread_id;
        let request = Pending { caller, reply, work, line };
        if let Some(request) = nowait::attempt(|| self.attempt(request, bytes)) {
            let (dispatcher, bytes) = (self.clone(), bytes.map(<[u8]>::to_vec));
            self.workers.run(move || drop(dispatcher.attempt(request, bytes.each_ref().map(Vec::as_slice))));
        } else if let Some(follow) = &self.follow {
            follow.after_request(thread_id);
        }
    }

    /// `None` once it is closed.
    pub fn bridge(&self) -> Option<Arc<Bridge>> {
        self.enter()?.clone()
    }

    /// Runs something that has no reply and does not wait.
    pub fn now(&self, work: impl FnOnce(&Bridge)) {
        if let Some(Some(bridge)) = self.enter().as_deref() {
            // A panic has been logged already.
            catch_unwind(AssertUnwindSafe(|| work(bridge))).ok();
        }
    }

    fn enter(&self) -> Option<RwLockReadGuard<'_, Option<Arc<Bridge>>>> {
        (!self.is_closing.load(SeqCst)).then(|| self.bridge.read_recursive())
    }

    /// Gives the request back if it would wait.
    fn attempt<R: Reply, W, const N: usize>(
        &self,
        request: Pending<R, W>,
        bytes: [&[u8]; N],
    ) -> Option<Pending<R, W>>
    where
        W: for<'a> Fn(&'a Bridge, &Process, [&[u8]; N]) -> Result<R::Value<'a>, Failure>,
    {
        let open = self.enter();
        let Some(Some(bridge)) = open.as_deref() else {
            return request.fail(Errno::ENOTCONN, &"the mount has ended");
        };
        let work = || (request.work)(bridge, &request.caller, bytes);
        match catch_unwind(AssertUnwindSafe(work)) {
            Ok(Ok(value)) => {
                request.line.inspect(|line| log::info!("{line} = {}", R::describe(&value)));
                request.reply.send(bridge, value);
                None
            }
            Ok(Err(Failure::Files(Error::WouldBlock))) => Some(request),
            Ok(Err(Failure::Files(error))) => request.fail(Errno::from_i32(error.errno()), &error),
            Ok(Err(Failure::Protocol(errno, why))) => request.fail(errno, &why),
            Err(_) => request.fail(Errno::EIO, &"a bug in platterfs"),
        }
    }
}

impl<R: Reply, W> Pending<R, W> {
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
