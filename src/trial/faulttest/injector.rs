//! Watches one run: numbers its calls, and makes one of them fail.
//!
//! It hears of a call before the file system serves it, and of a change afterwards. The file system serves every other
//! call as on any mount.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::aftereffect::{Aftereffect, zeroed_by};
use super::calls::{CallError, CallKind, CallNumber, Injection, WatchedStep};
use super::pages::UnsyncedPages;
use crate::disk::MemoryDisk;
use crate::fs::error::Error;
use crate::fs::format::{FileKind, InodeNo};
use crate::fs::name_index::{NameIndex, NameMove};
use crate::fs::wait::Wait;
use crate::fs::{Caller, FileSystem, FsCall, FsEvent};
use crate::text::{Escaped, counted};
use crate::trial::rig::actors::{Actor, Witness};
use crate::trial::rig::sandbox::TrialDisk;
use crate::trial::rig::syncs::OnSync;

/// Of a run with no fault, this many steps are kept. Of any other, only those around the fault.
pub const MAX_STEPS: usize = 100_000;
const STEPS_BEFORE: usize = 4;
const STEPS_AFTER: usize = 7;
const NO_NAME: &[u8] = b"(a file with no name)";

/// What was seen of a run.
#[derive(Clone, Default)]
pub struct RunLog {
    pub steps: VecDeque<WatchedStep>,
    /// How many steps the run took.
    pub length: usize,
    /// The call that failed. There is none if the run never got that far.
    pub struck: Option<WatchedStep>,
    /// Whether an fsync that failed was followed by one of the same file that succeeded.
    pub retried_fsync: bool,
}

/// `None` once the run is over.
pub struct Injector(Arc<Mutex<Option<RunWatch>>>);

struct RunWatch {
    injection: Option<Injection>,
    takes_stack: bool,
    disk: Arc<MemoryDisk>,
    names: NameIndex,
    log: RunLog,
    counts: FxHashMap<CallKind, usize>,
    /// Kept only while an fsync is yet to fail.
    unsynced: Option<UnsyncedPages>,
    failed_fsync: Option<InodeNo>,
    aftereffect: Aftereffect,
}

/// A call's kind, its file or directory, and its offset and length if it has them.
type CallSignature = (CallKind, InodeNo, u64, usize);

impl Injector {
    /// `takes_stack` is for the call that fails.
    pub fn start(live: &TrialDisk, injection: Option<Injection>, takes_stack: bool) -> Result<Self> {
        let shared = Arc::new(Mutex::new(Some(RunWatch {
            injection,
            takes_stack,
            disk: live.disk.clone(),
            names: NameIndex::scan(&live.files, Wait::Allowed, Box::new(|_| true))?,
            log: RunLog::default(),
            counts: Default::default(),
            unsynced: injection.filter(|it| it.call.kind == CallKind::Fsync).map(|_| Default::default()),
            failed_fsync: None,
            aftereffect: Aftereffect::None,
        })));
        let (watch, files) = (shared.clone(), Arc::downgrade(&live.files));
        live.files.intercept(Box::new(move |caller, call| match (&mut *watch.lock(), files.upgrade()) {
            (Some(watch), Some(files)) => watch.before(&files, caller, call),
            _ => Ok(()),
        }));
        let watch = shared.clone();
        live.files.observe(Box::new(move |caller, event| {
            watch.lock().iter_mut().for_each(|watch| watch.after(caller, event));
        }));
        Ok(Self(shared))
    }

    /// What sync(2) has written, no later fsync can lose.
    pub fn on_sync(&self, live: &TrialDisk) -> OnSync {
        let (watch, files) = (self.0.clone(), Arc::downgrade(&live.files));
        Arc::new(move |_| {
            // The kernel would write the stores through mappings back only after this has returned.
            if let Some(files) = files.upgrade() {
                files.referenced_files().into_iter().for_each(|inode| files.flush_mapped_pages(inode));
            }
            if let Some(watch) = &mut *watch.lock() {
                watch.unsynced.iter_mut().for_each(|pages| *pages = UnsyncedPages::default());
                watch.aftereffect.follow_sync();
            }
        })
    }

    /// Returns what was seen, and the disk as a restart finds it.
    pub fn finish(self, live: TrialDisk) -> Result<(RunLog, Arc<MemoryDisk>)> {
        let RunWatch { log, aftereffect, names, .. } = self.0.lock().take().context("the run is over")?;
        Ok((log, aftereffect.shut_down(live, &names)?))
    }
}

impl RunWatch {
    fn before(&mut self, live: &FileSystem, caller: &dyn Caller, call: &FsCall) -> Result<(), Error> {
        let signature @ (kind, inode, offset, length) = self.signature(call);
        let bytes = offset..offset.saturating_add(length as u64);
        if let Some(unsynced) = self.unsynced.as_mut().filter(|_| kind == CallKind::Write) {
            unsynced.write(live, inode, bytes.clone())?;
        }
        // The write-back of a mapping is no call of the program's. It fails when its msync does.
        if caller.writes_mapping() {
            return Ok(());
        }
        let error = if kind == CallKind::Read && self.aftereffect.fails_read(inode, bytes) {
            Some(CallError::Io)
        } else {
            self.answer(caller, call, signature)
        };
        match (error, call) {
            (Some(CallError::Io), _) => return Err(io::Error::other("injected fault").into()),
            (Some(CallError::NoSpace), _) => return Err(Error::NoSpace),
            (Some(CallError::Short), FsCall::Write { length, .. }) => length.set((length.get() / 2).max(1)),
            _ => {}
        }
        Ok(())
    }

    fn signature(&self, call: &FsCall) -> CallSignature {
        match *call {
            FsCall::Read { inode, offset, length } => (CallKind::Read, inode, offset, length),
            FsCall::Write { inode, offset, length } => (CallKind::Write, inode, offset, length.get()),
            FsCall::Fsync { inode } if self.names.is_directory(inode) => {
                (CallKind::DirectoryFsync, inode, 0, 0)
            }
            FsCall::Fsync { inode } => (CallKind::Fsync, inode, 0, 0),
            FsCall::Create { parent, kind: FileKind::Directory, .. } => (CallKind::Mkdir, parent, 0, 0),
            FsCall::Create { parent, .. } => (CallKind::Create, parent, 0, 0),
        }
    }

    fn answer(&mut self, caller: &dyn Caller, call: &FsCall, signature: CallSignature) -> Option<CallError> {
        let (kind, inode, offset, bytes) = signature;
        let count = self.counts.entry(kind).or_default();
        let number = CallNumber { kind, earlier: std::mem::replace(count, *count + 1) };
        let error = self.injection.filter(|it| it.call == number).map(|it| it.error);
        let path = match *call {
            FsCall::Create { parent, name, .. } => self.names.path_at((parent, name.unwrap_or(NO_NAME))),
            _ => self.path_of(inode),
        };
        let (shown, size) = (Escaped(&path), counted(bytes, "byte"));
        let action = match kind {
            CallKind::Read => format!("read {size} of {shown} at offset {offset}"),
            CallKind::Write => format!("write {size} to {shown} at offset {offset}"),
            CallKind::DirectoryFsync => format!("fsync the directory {shown}"),
            _ => format!("{} {shown}", kind.name()),
        };
        let actor = Witness::new(self.takes_stack && error.is_some()).identify(caller.thread_id());
        let step = WatchedStep { index: self.log.length, call: Some(number), action, path, bytes, actor };
        if error.is_some() {
            self.log.struck = Some(step.clone());
            self.strike(signature);
        }
        self.record(step);
        error
    }

    fn strike(&mut self, (kind, inode, offset, length): CallSignature) {
        self.failed_fsync = kind.is_fsync().then_some(inode);
        self.aftereffect = match (kind, self.unsynced.take()) {
            (CallKind::Read, _) => Aftereffect::of_failed_read(inode, offset..offset + length as u64),
            (CallKind::Fsync, Some(mut unsynced)) => Aftereffect::LostData(unsynced.lose(inode)),
            (CallKind::DirectoryFsync, _) => {
                Aftereffect::LostCommit { directory: inode, disk: Arc::new(self.disk.fork()) }
            }
            _ => Aftereffect::None,
        };
    }

    fn after(&mut self, caller: &dyn Caller, event: &FsEvent) {
        self.aftereffect.follow(event);
        if let Some(unsynced) = &mut self.unsynced {
            match *event {
                FsEvent::Synced { inode } => unsynced.forget(inode),
                FsEvent::Created { metadata, .. } => unsynced.forget(metadata.inode),
                _ => zeroed_by(event).into_iter().for_each(|(inode, bytes)| unsynced.zero(inode, &bytes)),
            }
        }
        self.log.retried_fsync |=
            matches!(*event, FsEvent::Synced { inode } if self.failed_fsync == Some(inode));
        if let Some((action, path)) = self.describe(event) {
            let actor = Actor::of(caller.thread_id());
            self.record(WatchedStep { index: self.log.length, call: None, action, path, bytes: 0, actor });
        }
        NameMove::all_of(event).iter().for_each(|moved| self.names.apply(moved));
    }

    /// The words and the path for a change that is not made to fail, if it is worth showing.
    fn describe(&self, event: &FsEvent) -> Option<(String, Vec<u8>)> {
        let (verb, path) = match *event {
            FsEvent::Renamed { from, to, .. } => {
                (format!("rename {} to", Escaped(&self.names.path_at(from))), self.names.path_at(to))
            }
            FsEvent::Linked { parent, name, inode } => {
                (format!("link {} as", Escaped(&self.path_of(inode))), self.names.path_at((parent, name)))
            }
            FsEvent::Removed { parent, name, .. } => ("remove".into(), self.names.path_at((parent, name))),
            FsEvent::MetadataSet { inode, set } if set.size.is_some() => {
                ("truncate".into(), self.path_of(inode))
            }
            _ => return None,
        };
        Some((format!("{verb} {}", Escaped(&path)), path))
    }

    fn path_of(&self, inode: InodeNo) -> Vec<u8> {
        let nameless = if self.names.is_directory(inode) { b"." } else { NO_NAME };
        self.names.paths(inode).next().unwrap_or_else(|| nameless.into())
    }

    fn record(&mut self, step: WatchedStep) {
        let RunLog { steps, length, struck, .. } = &mut self.log;
        *length += 1;
        if step.index <= struck.as_ref().map_or(usize::MAX, |struck| struck.index + STEPS_AFTER) {
            steps.push_back(step);
        }
        if struck.is_none() && steps.len() > self.injection.map_or(MAX_STEPS, |_| STEPS_BEFORE) {
            steps.pop_front();
        }
    }
}
