//! Watches one run: numbers its calls, and makes one of them fail, with those that its fault takes along.

use std::collections::VecDeque;
use std::sync::Arc;

use anyhow::Result;
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use super::aftereffect::{Aftereffect, Request, io_error};
use super::calls::{CallError, CallKind, CallNumber, Injection, WatchedStep};
use crate::fs::error::Error;
use crate::fs::format::{FileKind, InodeNo};
use crate::fs::name_index::{NameIndex, NameMove};
use crate::fs::wait::Wait;
use crate::fs::{Caller, FileSystem, FsCall, FsEvent, NameAt};
use crate::text::{Escaped, counted};
use crate::trial::crashtest::{Meddler, Refusal};
use crate::trial::rig::actors::{Actor, Witness};
use crate::trial::rig::procfs::BlockedCall;
use crate::trial::rig::sample::PathShapes;

/// Of a run with no fault, this many steps are kept. Of any other, only those around the fault.
pub const MAX_STEPS: usize = 100_000;
const STEPS_BEFORE: usize = 4;
const STEPS_AFTER: usize = 7;
const NO_NAME: &[u8] = b"(a file with no name)";

/// What was seen of a run.
#[derive(Default)]
pub struct RunLog {
    pub steps: VecDeque<WatchedStep>,
    /// How many steps the run took.
    pub length: usize,
    /// The call that failed first. There is none if the run never got that far.
    pub struck: Option<WatchedStep>,
    /// Whether an fsync that failed was followed by one of the same file that succeeded.
    pub retried_fsync: bool,
    pub shapes: PathShapes,
}

pub struct Injector(Mutex<RunWatch>);

struct RunWatch {
    injection: Option<Injection>,
    takes_stack: bool,
    names: NameIndex,
    log: RunLog,
    counts: FxHashMap<CallKind, usize>,
    /// The processes that have written to each file since they closed it.
    writers: FxHashMap<InodeNo, FxHashSet<Option<u32>>>,
    failed_fsync: Option<InodeNo>,
    aftereffect: Aftereffect,
}

impl Injector {
    /// `takes_stack` is for the call that fails.
    pub fn start(live: &FileSystem, injection: Option<Injection>, takes_stack: bool) -> Result<Arc<Self>> {
        let injector = Arc::new(Self(Mutex::new(RunWatch {
            injection,
            takes_stack,
            names: NameIndex::scan(live, Wait::Allowed, Box::new(|_| true))?,
            log: RunLog::default(),
            counts: Default::default(),
            writers: Default::default(),
            failed_fsync: None,
            aftereffect: Aftereffect::None,
        })));
        let observer = Arc::clone(&injector);
        live.observe(Box::new(move |_, event| observer.0.lock().after(event)));
        Ok(injector)
    }

    pub fn finish(&self) -> RunLog {
        std::mem::take(&mut self.0.lock().log)
    }
}

impl Meddler for Injector {
    fn before(&self, live: &FileSystem, caller: &dyn Caller, call: &FsCall) -> Result<(), Refusal> {
        let mut watch = self.0.lock();
        let request = watch.request(call);
        let drops_data_of =
            matches!(request.kind, CallKind::Fsync | CallKind::Close).then_some(request.inode);
        watch
            .answer(live, caller, call, request)
            .map_or(Ok(()), |error| Err(Refusal { error, drops_data_of }))
    }

    fn has_failed_disk(&self) -> bool {
        matches!(self.0.lock().aftereffect, Aftereffect::Failed | Aftereffect::ReadOnly)
    }
}

impl RunWatch {
    fn request(&self, call: &FsCall) -> Request {
        let (kind, inode, offset, length) = match *call {
            FsCall::Read { inode, offset, length } => (CallKind::Read, inode, offset, length),
            FsCall::Write { inode, offset, length } => (CallKind::Write, inode, offset, length.get()),
            FsCall::Fsync { inode } if self.names.is_directory(inode) => {
                (CallKind::DirectoryFsync, inode, 0, 0)
            }
            FsCall::Fsync { inode } => (CallKind::Fsync, inode, 0, 0),
            FsCall::Create { parent, kind: FileKind::Directory, .. } => (CallKind::Mkdir, parent, 0, 0),
            FsCall::Create { parent, .. } => (CallKind::Create, parent, 0, 0),
            FsCall::Rename { to, .. } => (CallKind::Rename, to.0, 0, 0),
            FsCall::Remove { place } => (CallKind::Remove, place.0, 0, 0),
            FsCall::Link { inode, .. } => (CallKind::Link, inode, 0, 0),
            FsCall::Truncate { inode } => (CallKind::Truncate, inode, 0, 0),
            FsCall::Fallocate { inode } => (CallKind::Fallocate, inode, 0, 0),
            FsCall::Close { inode } => (CallKind::Close, inode, 0, 0),
        };
        Request { kind, inode, bytes: offset..offset.saturating_add(length as u64) }
    }

    fn answer(
        &mut self,
        live: &FileSystem,
        caller: &dyn Caller,
        call: &FsCall,
        request: Request,
    ) -> Option<Error> {
        let Request { kind, inode, .. } = request;
        if self.aftereffect.fails_retry(&request) {
            return Some(io_error());
        } else if kind == CallKind::Close && !self.ends_writing(caller, inode) {
            return None;
        }
        let mut error = self.aftereffect.error_for(live, &request);
        // The write-back of a mapping is no call of the program's. It fails when its msync does.
        if caller.writes_mapping() {
            return error;
        }
        let count = self.counts.entry(kind).or_default();
        let number = CallNumber { kind, earlier: std::mem::replace(count, *count + 1) };
        let injection = self.injection.filter(|it| it.call == number);
        let (action, path) = self.describe(call, &request);
        let step = WatchedStep {
            index: self.log.length,
            call: number,
            error: injection.map(|it| it.error.label()).or(error.as_ref().map(label)),
            action,
            path,
            bytes: (request.bytes.end - request.bytes.start) as usize,
            actor: Witness::new(self.takes_stack && injection.is_some()).identify(caller.thread_id()),
        };
        if kind == CallKind::Write {
            self.writers.entry(inode).or_default().insert(step.actor.pid);
        }
        if let Some(injection) = injection {
            match (injection.error, call) {
                (CallError::Short, FsCall::Write { length, .. }) => length.set((length.get() / 2).max(1)),
                (CallError::NoSpace, _) => error = Some(Error::NoSpace),
                _ => error = Some(io_error()),
            }
            (self.log.struck, self.failed_fsync) = (Some(step.clone()), kind.is_fsync().then_some(inode));
            self.aftereffect = Aftereffect::of(injection, request);
        }
        self.record(step);
        error
    }

    /// Only the close of a file that the process has written can fail. The kernel also sends a close for dup2, exec and
    /// exit, none of which can report its error.
    fn ends_writing(&mut self, caller: &dyn Caller, inode: InodeNo) -> bool {
        let Some(writers) = self.writers.get_mut(&inode).filter(|it| !it.is_empty()) else { return false };
        let call = caller.thread_id().and_then(BlockedCall::of);
        call.is_some_and(|it| it.number == libc::SYS_close)
            && writers.remove(&Actor::of(caller.thread_id()).pid)
    }

    fn after(&mut self, event: &FsEvent) {
        match *event {
            FsEvent::Synced { inode } => self.log.retried_fsync |= self.failed_fsync == Some(inode),
            FsEvent::Renamed { from, to, .. } => {
                self.log.shapes.note_rename(&self.names.path_at(from), &self.names.path_at(to));
            }
            // The inode is another file's now.
            FsEvent::Created { metadata, .. } => {
                self.writers.remove(&metadata.inode);
                self.failed_fsync.take_if(|inode| *inode == metadata.inode);
                if matches!(self.aftereffect, Aftereffect::Unreported(inode) if inode == metadata.inode) {
                    self.aftereffect = Aftereffect::None;
                }
            }
            _ => {}
        }
        NameMove::all_of(event).iter().for_each(|moved| self.names.apply(moved));
    }

    /// A call in words, and its path.
    fn describe(&self, call: &FsCall, Request { kind, inode, bytes }: &Request) -> (String, Vec<u8>) {
        let at = |place: NameAt| self.names.path_at(place);
        let path = match *call {
            FsCall::Create { parent, name, .. } => at((parent, name.unwrap_or(NO_NAME))),
            FsCall::Rename { to: place, .. } | FsCall::Remove { place } | FsCall::Link { place, .. } => {
                at(place)
            }
            _ => self.path_of(*inode),
        };
        let (shown, size, offset) =
            (Escaped(&path), counted((bytes.end - bytes.start) as usize, "byte"), bytes.start);
        let action = match *call {
            FsCall::Read { .. } => format!("read {size} of {shown} at offset {offset}"),
            FsCall::Write { .. } => format!("write {size} to {shown} at offset {offset}"),
            FsCall::Rename { from, .. } => format!("rename {} to {shown}", Escaped(&at(from))),
            FsCall::Link { inode, .. } => format!("link {} as {shown}", Escaped(&self.path_of(inode))),
            _ if *kind == CallKind::DirectoryFsync => format!("fsync the directory {shown}"),
            _ => format!("{} {shown}", kind.name()),
        };
        (action, path)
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

fn label(error: &Error) -> &'static str {
    match error {
        Error::NoSpace => "ENOSPC",
        Error::ReadOnly => "EROFS",
        _ => "EIO",
    }
}
