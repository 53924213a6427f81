//! Listens to the run's mount and to its sync calls, and feeds the [`RunRecorder`].
//!
//! A change is announced before its system call returns, and the output's pipe is emptied at that moment.
//! So all that was printed before a call is counted before it, and nothing that depends on its result is.
//!
//! A sync is a step at the moment when it returns, and saves only the steps from before it began. In between it is
//! [held](crate::trial::rig::hold): as its system call begins if that is seen, and otherwise as its request arrives.
//!
//! A store through a mapping can reach the disk at any time, but the kernel holds it back. So before each sync of any
//! file, the kernel is made to write back and drop the pages that it has gained since the last one. A later store has
//! to read its page again, which shows which files need that next time.

use std::collections::hash_map::Entry;
use std::hash::BuildHasher;
use std::sync::{Arc, Weak};
use std::thread::{self, ThreadId};

use anyhow::{Context, Result, anyhow};
use parking_lot::Mutex;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::recorder::RunRecorder;
use super::recording::{Effect, Moment, RunRecording};
use super::scope::{Prelude, SyncScope};
use crate::disk::MemoryDisk;
use crate::fs::error::Error;
use crate::fs::format::InodeNo;
use crate::fs::{Caller, FileSystem, FsCall, FsEvent};
use crate::trial::harness::capture::Capture;
use crate::trial::rig::actors::{Actor, Witness};
use crate::trial::rig::hold::Hold;
use crate::trial::rig::job::{Act, Job, Listeners, RunEnd};
use crate::trial::rig::memory::TrialDisk;
use crate::trial::rig::syncs::SyncCall;

/// Makes calls of a recorded run fail.
pub trait Meddler: Send + Sync {
    /// Its error becomes the call's.
    fn before(&self, live: &FileSystem, caller: &dyn Caller, call: &FsCall) -> Result<(), Refusal>;

    /// Whether nothing reaches the disk any more.
    fn has_failed_disk(&self) -> bool;
}

pub struct Refusal {
    pub error: Error,
    /// The file whose unsynced data will now never reach the disk.
    pub drops_data_of: Option<InodeNo>,
}

pub struct TapOptions {
    pub act: Act,
    pub unit_bytes: u64,
    pub takes_stacks: bool,
    pub hold: Option<Arc<Hold>>,
    pub meddler: Option<Arc<dyn Meddler>>,
}

struct Tap {
    options: TapOptions,
    /// The program works on a real file system, and the changes here are those of its disk.
    is_beneath: bool,
    live: Weak<FileSystem>,
    output: Capture,
    witness: Witness,
    recorder: Mutex<Result<RunRecorder>>,
    /// The files of which the kernel may have pages.
    cached: Mutex<Vec<InodeNo>>,
    /// Held while stores are collected, so that a second fsync waits for them too.
    collecting: Mutex<()>,
    /// Who last read or wrote each file. The kernel does not say whose stores it writes back.
    last_users: Mutex<FxHashMap<InodeNo, Actor>>,
    /// By the program's thread.
    preludes: Mutex<FxHashMap<u32, Prelude>>,
    /// The scope of each fsync under way and how many steps came before it, by the thread that serves it.
    fsyncs: Mutex<FxHashMap<ThreadId, (SyncScope, usize)>>,
}

/// Runs the program once on `live`, which is a copy of `before`.
pub fn record(
    job: &Job,
    before: &MemoryDisk,
    live: &TrialDisk,
    options: TapOptions,
) -> Result<(RunRecording, RunEnd)> {
    let tap = Arc::new(Tap {
        is_beneath: job.sandbox.plan.file_system.is_some(),
        live: Arc::downgrade(&live.files),
        output: job.sandbox.capture()?,
        witness: Witness::new(options.takes_stacks),
        recorder: Mutex::new(Ok(RunRecorder::new(TrialDisk::copy_of(before)?.files, options.unit_bytes)?)),
        options,
        cached: Mutex::default(),
        collecting: Mutex::default(),
        last_users: Mutex::default(),
        preludes: Mutex::default(),
        fsyncs: Mutex::default(),
    });
    let [observer, interceptor, watcher] = [(); 3].map(|()| Arc::clone(&tap));
    live.files.observe(Box::new(move |caller, change| observer.changed(caller, change)));
    live.files.intercept(Box::new(move |caller, call| interceptor.before(caller, call)));
    let on_sync = Arc::new(move |thread_id, call| watcher.sync_called(thread_id, call));
    let listeners = Listeners { output: &tap.output, on_sync, hold: tap.options.hold.as_deref() };
    let end = job.record(tap.options.act, live, &listeners)?;
    let recorder = std::mem::replace(&mut *tap.recorder.lock(), Err(anyhow!("the run is over")));
    let recording = recorder.context("cannot record the run")?.recording;
    Ok((RunRecording { output: tap.output.take(), ..recording }, end))
}

impl Tap {
    fn before(&self, caller: &dyn Caller, call: &FsCall) -> Result<(), Error> {
        match *call {
            FsCall::Read { inode, .. } => self.used(inode, Actor::of(self.program_thread(caller))),
            // The run has passed a limit, and may go on until something fails.
            FsCall::Write { .. } if self.recorder.lock().is_err() => return Err(Error::NoSpace),
            FsCall::Fsync { inode } => self.fsync_requested(caller, inode),
            _ => {}
        }
        let (Some(meddler), Some(live)) = (&self.options.meddler, self.live.upgrade()) else { return Ok(()) };
        meddler.before(&live, caller, call).map_err(|Refusal { error, drops_data_of }| {
            self.fsyncs.lock().remove(&thread::current().id());
            self.note(|recorder, _, now| recorder.note_refusal(drops_data_of, now));
            error
        })
    }

    fn program_thread(&self, caller: &dyn Caller) -> Option<u32> {
        caller.thread_id().filter(|_| !caller.writes_mapping() && !self.is_beneath)
    }

    fn used(&self, inode: InodeNo, actor: Actor) {
        if !self.is_beneath {
            self.cached.lock().push(inode);
            self.last_users.lock().insert(inode, actor);
        }
    }

    fn collect_stores(&self) {
        let _collecting = self.collecting.lock();
        let mut files = std::mem::take(&mut *self.cached.lock());
        files.sort();
        files.dedup();
        if let Some(live) = self.live.upgrade() {
            files.into_iter().for_each(|inode| live.flush_mapped_pages(inode));
        }
    }

    fn step_count(&self) -> usize {
        self.recorder.lock().as_ref().map_or(0, |recorder| recorder.recording.steps.len())
    }

    /// Lets a sync take its time. Returns how many steps came before it.
    fn begin_sync(&self, thread_id: Option<u32>, call: Option<&SyncCall>) -> usize {
        self.collect_stores();
        let began = self.step_count();
        if let Some(hold) = &self.options.hold {
            let program = Actor::of(thread_id.filter(|_| call.is_some() || !self.is_beneath)).name;
            hold.hold(
                thread_id.unwrap_or(0),
                FxBuildHasher.hash_one((program, call.map(std::mem::discriminant))),
            );
        }
        began
    }

    fn sync_called(&self, thread_id: u32, call: SyncCall) {
        let began = self.begin_sync(Some(thread_id), Some(&call));
        if call != SyncCall::Everything {
            self.preludes.lock().insert(thread_id, Prelude::Call(call, began));
        } else if !self.is_beneath && !self.options.meddler.as_ref().is_some_and(|it| it.has_failed_disk()) {
            let actor = Actor::of(Some(thread_id));
            self.note(|recorder, _, now| recorder.append(Effect::Sync, &actor, Moment { began, ..now }));
        }
    }

    fn fsync_requested(&self, caller: &dyn Caller, inode: InodeNo) {
        let thread_id = self.program_thread(caller);
        // One msync sends a request for each mapping, so a call stays until the thread does something else.
        let prelude = thread_id.and_then(|id| match self.preludes.lock().entry(id) {
            Entry::Occupied(it) if matches!(it.get(), Prelude::Call(..)) => Some(it.get().clone()),
            Entry::Occupied(it) => Some(it.remove()),
            _ => None,
        });
        let began = match prelude {
            Some(Prelude::Call(_, began)) => began,
            _ => self.begin_sync(caller.thread_id(), None),
        };
        // An fallocate through a synchronous descriptor has no FSYNC of its own, and saves no data.
        let scope = match caller.syncs_data() {
            true => SyncScope::of(thread_id, inode, caller.syncs_metadata(), prelude),
            false => Some(SyncScope::NO_DATA),
        };
        if scope.is_none() {
            self.recorder.lock().iter_mut().for_each(|recorder| recorder.recording.doubtful_syncs += 1);
        }
        self.fsyncs.lock().insert(thread::current().id(), (scope.unwrap_or(SyncScope::NO_DATA), began));
    }

    fn changed(&self, caller: &dyn Caller, change: &FsEvent) {
        let thread_id = self.program_thread(caller);
        let mut actor = self.witness.identify(thread_id);
        self.options.hold.iter().zip(thread_id).for_each(|(hold, id)| hold.note_step(id));
        if let FsEvent::Synced { inode } = *change {
            // One that is no request of the kernel's comes of `chattr +S`, or is the flush of an image.
            let fsync = self.fsyncs.lock().remove(&thread::current().id());
            return self.note(|recorder, live, now| {
                let (scope, began) = fsync.unwrap_or((SyncScope::WHOLE, now.began));
                recorder.note_fsync(live, inode, scope, &actor, Moment { began, ..now })
            });
        }
        let prelude = thread_id.and_then(|id| self.preludes.lock().remove(&id));
        if let FsEvent::Wrote { inode, offset, data } = *change {
            if caller.writes_mapping() {
                actor = self.last_users.lock().get(&inode).cloned().unwrap_or(actor);
            }
            self.used(inode, actor.clone());
            // A long write comes as several requests.
            let start = match prelude {
                Some(Prelude::SynchronousWrite(earlier)) if earlier.end == offset => earlier.start,
                _ => offset,
            };
            let write = Prelude::SynchronousWrite(start..offset + data.len() as u64);
            self.preludes.lock().extend(thread_id.filter(|_| caller.syncs_data()).zip(Some(write)));
        }
        self.note(|recorder, live, now| {
            recorder.recording.has_mapped_stores |= caller.writes_mapping();
            recorder.note(live, change, &actor, now)
        });
    }

    /// The first error ends the recording.
    fn note(&self, note: impl FnOnce(&mut RunRecorder, &FileSystem, Moment) -> Result<()>) {
        let mut state = self.recorder.lock();
        if let (Ok(recorder), Some(live)) = (&mut *state, self.live.upgrade())
            && let now = (Moment { began: recorder.recording.steps.len(), printed: self.output.drain() })
            && let Err(error) = note(recorder, &live, now)
        {
            *state = Err(error);
        }
    }
}
