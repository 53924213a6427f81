//! Listens to the run's mount and to its sync calls, and feeds the [`RunRecorder`].
//!
//! A change is announced before its system call returns, and the output's pipe is emptied at that moment.
//! So all that was printed before a call is counted before it, and nothing that depends on its result is.
//!
//! A store through a mapping can reach the disk at any time, but the kernel holds it back. So before each fsync of any
//! file, the kernel is made to write back and drop the pages that it has gained since the last one. A later store has
//! to read its page again, which shows which files need that next time.

use std::sync::{Arc, Weak};

use anyhow::{Context, Result, anyhow};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::recorder::RunRecorder;
use super::recording::{Effect, RunRecording};
use super::scope::SyncScope;
use crate::fs::format::InodeNo;
use crate::fs::{Caller, FileSystem, FsCall, FsEvent};
use crate::trial::harness::capture::Capture;
use crate::trial::rig::actors::{Actor, Witness};
use crate::trial::rig::sandbox::Sandbox;
use crate::trial::rig::syncs::OnSync;

struct Tap {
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
    /// Where each thread's last write ended. If it was synchronous, its FSYNC comes next.
    written_ends: Mutex<FxHashMap<u32, u64>>,
}

/// Runs the program once. The note says if its sync calls could not be watched.
pub fn record(sandbox: &Sandbox, unit_bytes: u64) -> Result<(RunRecording, Option<String>)> {
    let live = sandbox.after_the_setup()?.files;
    let tap = Arc::new(Tap {
        live: Arc::downgrade(&live),
        output: sandbox.capture()?,
        witness: Witness::new(sandbox.plan.takes_stacks),
        recorder: Mutex::new(Ok(RunRecorder::new(sandbox.after_the_setup()?.files, unit_bytes)?)),
        cached: Mutex::default(),
        collecting: Mutex::default(),
        last_users: Mutex::default(),
        written_ends: Mutex::default(),
    });
    let [observer, interceptor, watcher] = [(); 3].map(|()| Arc::clone(&tap));
    live.observe(Box::new(move |caller, change| observer.changed(caller, change)));
    live.intercept(Box::new(move |caller, call| interceptor.before(caller, call)));
    let on_sync: OnSync = Arc::new(move |thread_id| watcher.synced(thread_id));
    let end = sandbox.alone().run(&live, &tap.output, Some(&on_sync))?;
    let recorder = std::mem::replace(&mut *tap.recorder.lock(), Err(anyhow!("the run is over")));
    let recording =
        RunRecording { output: tap.output.take(), ..recorder.context("cannot record the run")?.recording };
    end.ending.require_success("run", &end.errors)?;
    Ok((recording, end.unwatched_syncs))
}

impl Tap {
    fn before(&self, caller: &dyn Caller, call: &FsCall) -> crate::fs::error::Result<()> {
        if let FsCall::Read { inode, .. } = *call {
            self.used(inode, Actor::of(caller.thread_id()));
        } else if matches!(call, FsCall::Fsync { .. }) {
            self.collect_stores();
        }
        Ok(())
    }

    fn used(&self, inode: InodeNo, actor: Actor) {
        self.cached.lock().push(inode);
        self.last_users.lock().insert(inode, actor);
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

    fn changed(&self, caller: &dyn Caller, change: &FsEvent) {
        let thread_id = caller.thread_id().filter(|_| !caller.writes_mapping());
        let mut actor = self.witness.identify(thread_id);
        match *change {
            FsEvent::Wrote { inode, offset, data } => {
                if caller.writes_mapping() {
                    actor = self.last_users.lock().get(&inode).cloned().unwrap_or(actor);
                }
                self.used(inode, actor.clone());
                self.written_ends.lock().extend(thread_id.map(|id| (id, offset + data.len() as u64)));
            }
            FsEvent::Synced { inode } => {
                let written_end = thread_id.and_then(|id| self.written_ends.lock().remove(&id));
                let scope =
                    thread_id.and_then(|id| SyncScope::of(id, written_end)).unwrap_or(SyncScope::WHOLE);
                return self.note(|recorder, _, printed| {
                    let node = recorder.node(inode)?;
                    recorder.append(Effect::Fsync { node, scope }, &actor, printed)
                });
            }
            _ => {}
        }
        self.note(|recorder, live, printed| recorder.note(live, change, &actor, printed));
    }

    fn synced(&self, thread_id: u32) {
        self.collect_stores();
        let actor = Actor::of(Some(thread_id));
        self.note(|recorder, _, printed| recorder.append(Effect::Sync, &actor, printed));
    }

    /// The first error ends the recording.
    fn note(&self, note: impl FnOnce(&mut RunRecorder, &FileSystem, usize) -> Result<()>) {
        let mut state = self.recorder.lock();
        if let (Ok(recorder), Some(live)) = (&mut *state, self.live.upgrade())
            && let Err(error) = note(recorder, &live, self.output.drain())
        {
            *state = Err(error);
        }
    }
}
