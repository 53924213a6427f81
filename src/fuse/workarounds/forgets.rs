//! Waiting for the space of files that were just deleted.
//!
//! A deleted file is freed once the kernel forgets it.
//!
//! Limit: the kernel queues the FORGET before `unlink` returns, and does not wait for it.
//! So a later request can overtake it: in the queue, or on another reader's thread.

use std::thread;
use std::time::{Duration, Instant};

use crate::fuse::Bridge;
use crate::proc;

/// A busy mount's queue may never be empty, but after this long it has turned over many times.
const QUEUE_TIMEOUT: Duration = Duration::from_millis(200);
/// A busy mount's readers may never sleep.
const READER_TIMEOUT: Duration = Duration::from_millis(500);
/// For readers that procfs does not show.
const BLIND_TIMEOUT: Duration = Duration::from_millis(10);
const POLL_INTERVAL: Duration = Duration::from_micros(100);

impl Bridge {
    /// Waits for the FORGETs that the kernel has already sent.
    pub fn await_forgets(&self) {
        if !self.files.has_referenced_orphans() {
            return;
        }
        self.poll_while_orphans_remain(QUEUE_TIMEOUT, || self.connection.has_queued_requests());
        let mut readers = readers();
        if readers.is_empty() {
            self.poll_while_orphans_remain(BLIND_TIMEOUT, || true);
        }
        // A reader that has been seen asleep has dealt with whatever it took from the queue.
        self.poll_while_orphans_remain(READER_TIMEOUT, || {
            readers.retain(|id| proc::thread(id).is_some_and(|reader| reader.state != 'S'));
            !readers.is_empty()
        });
    }

    fn poll_while_orphans_remain(&self, limit: Duration, mut is_worth_waiting: impl FnMut() -> bool) {
        let began = Instant::now();
        while self.files.has_referenced_orphans() && is_worth_waiting() && began.elapsed() < limit {
            thread::sleep(POLL_INTERVAL);
        }
    }
}

/// The ids of the threads that fuser starts.
fn readers() -> Vec<i32> {
    let is_reader = |id: &i32| proc::thread(id).is_some_and(|thread| thread.comm.starts_with("fuser-"));
    proc::own_numbers("task").into_iter().flatten().filter(is_reader).collect()
}

#[test]
fn the_readers_of_a_mount_are_found() {
    let rig = crate::fuse::tests::rig(Default::default());
    std::fs::create_dir(rig.directory.path().join("answered")).unwrap();
    assert!(!readers().is_empty());
}
