//! Taking the bytes of a refused write out of the kernel's pages.
//!
//! Limit: the kernel copies a write into its cache before it asks the daemon, and keeps the pages if the answer is
//! an error or a short count. Other programs can read those bytes while the write runs, and nothing prevents that.
//!
//! Invariant: they are gone when write(2) returns, because the reply waits until the pages have been dropped.
//!
//! The last page needs care if the write covers only part of it. Either the kernel had that page, and programs can
//! read it. Or it has not, and keeps it locked until the reply comes, so that dropping it would wait for ever. The
//! request does not say which. So the reply goes out when that page is dropped, or the thread that drops it sleeps.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use fuser::{Errno, ReplyWrite};
use parking_lot::Mutex;

use crate::fs::format::InodeNo;
use crate::fuse::Bridge;
use crate::fuse::dispatch::Dispatcher;
use crate::fuse::replies::KernelReply;
use crate::proc;

const POLL_INTERVAL: Duration = Duration::from_micros(200);
/// For a thread that procfs does not show.
const MAX_POLLS: usize = 1000;

/// How the bytes of a WRITE came.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// From a write(2) that has copied them into the kernel's pages, and waits.
    Copied,
    /// From a write(2) that passes the pages by.
    Direct,
    /// From dirty pages, which cannot be dropped before the reply.
    WrittenBack,
}

/// The reply to a WRITE.
pub struct WriteReply {
    pub reply: ReplyWrite,
    pub dispatcher: Dispatcher,
    pub origin: Origin,
    pub inode: InodeNo,
    pub bytes: Range<u64>,
}

impl KernelReply for WriteReply {
    type Value = usize;

    fn describe(count: &usize) -> String {
        format!("{count} bytes")
    }

    fn send(self, bridge: &Bridge, count: usize) {
        let Self { reply, dispatcher, origin, inode, bytes } = self;
        let (refused, answer) = (bytes.start + count as u64..bytes.end, move || reply.written(count as u32));
        if origin == Origin::Copied && !refused.is_empty() {
            return dispatcher.aside(move |bridge| bridge.drop_refused(inode, bytes.start, refused, answer));
        }
        answer();
        if origin == Origin::WrittenBack && bridge.page_cache.has_refused_stores(inode) {
            dispatcher.aside(move |bridge| bridge.drop_pages(inode, bytes));
        }
    }

    fn fail(self, errno: Errno) {
        let Self { reply, dispatcher, origin, inode, bytes } = self;
        if origin != Origin::Copied || bytes.is_empty() {
            return reply.error(errno);
        }
        dispatcher.aside(move |bridge| bridge.drop_refused(inode, bytes.start, bytes, || reply.error(errno)));
    }
}

impl Bridge {
    /// Drops the pages of the `refused` end of a write that began at `offset`, and calls `answer`.
    fn drop_refused(&self, inode: InodeNo, offset: u64, refused: Range<u64>, answer: impl FnOnce() + Send) {
        let page_bytes = ::procfs::page_size();
        let last_page = (refused.end - 1) / page_bytes * page_bytes;
        if offset <= last_page && refused.end.is_multiple_of(page_bytes) {
            self.drop_pages(inode, refused);
            return answer();
        }
        self.drop_pages(inode, refused.start..last_page);
        once_done_or_asleep(|| self.drop_pages(inode, last_page..refused.end), answer);
    }
}

/// Runs `work`, and calls `then` when that has ended or sleeps in the kernel.
fn once_done_or_asleep(work: impl FnOnce(), then: impl FnOnce() + Send) {
    let (figures, then) = (File::open(proc::path("thread-self", "stat")).ok(), Mutex::new(Some(then)));
    let call_once = || then.lock().take().map(|then| then());
    let is_asleep = || {
        let mut line = [0; 64];
        figures.as_ref().is_some_and(|it| it.read_at(&mut line, 0).is_ok())
            && line.windows(3).any(|it| it == b") D")
    };
    let (working, ended) = mpsc::channel::<()>();
    let watch = move || {
        let has_ended = || ended.recv_timeout(POLL_INTERVAL) == Err(RecvTimeoutError::Disconnected);
        (0..MAX_POLLS).find(|_| has_ended() || is_asleep());
        call_once();
    };
    thread::scope(|scope| {
        if thread::Builder::new().spawn_scoped(scope, watch).is_err() {
            call_once();
        }
        work();
        drop(working);
    });
}
