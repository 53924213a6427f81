//! One directory of a mount, with the processes that work in it and its own model.

use fastrand::Rng;

use super::pair::ProcessPair;
use crate::fs::error::Error;
use crate::fs::format::FileKind;
use crate::model::FileId;
use crate::trial::proof::Proved;
use crate::trial::proof::step::{FsStep, OPEN, StepPath};
use crate::trial::proof::tracker::{Done, StepResult, Tracker};

pub struct Lane {
    pub tracker: Tracker,
    pair: ProcessPair,
    random: Rng,
    /// A store may then have to wait for space, and only the next msync says so.
    may_fill_disk: bool,
    /// An `O_TMPFILE` that has not been linked yet.
    temporary: Option<FileId>,
    /// The steps that ran, and how they ended.
    pub log: Vec<String>,
}

impl Lane {
    pub fn new(tracker: Tracker, pair: ProcessPair, seed: u64, may_fill_disk: bool) -> Self {
        let random = Rng::with_seed(seed);
        Self { tracker, pair, random, may_fill_disk, temporary: None, log: Vec::new() }
    }

    /// Runs a step, and now and then reads its file back. A read can make the kernel send its stores.
    pub fn run(&mut self, step: &FsStep) -> Proved {
        if !self.kernel_allows(step) {
            return Ok(());
        }
        let moments = self.tracker.moment_count();
        let outcome = self.attempt(step);
        self.tracker.vet(step, &outcome)?;
        if let FsStep::Write(path, _) | FsStep::Append(path, _) | FsStep::Fill(path, _) = step
            && !matches!(outcome, Ok(Done::Whole))
        {
            // The kernel copies a write into its pages before it asks, so a mapping still shows the refused bytes.
            let id = self.tracker.model().id_of(path).expect("the step made sense");
            self.pair.unmap(id).map_err(|error| format!("unmapping {path}: {error}"))?;
        }
        if let FsStep::Store(path, _) = step
            && self.may_fill_disk
            && self.tracker.moment_count() > moments
        {
            self.settle_store(path)?;
        }
        match step.subject() {
            Some(path) if self.random.u8(..4) == 0 => self.read_back(path),
            _ => Ok(()),
        }
    }

    fn kernel_allows(&self, step: &FsStep) -> bool {
        let model = self.tracker.model();
        match *step {
            FsStep::Fsync(path) => model.file(path).is_none_or(|file| file.facts.kind != FileKind::Symlink),
            FsStep::Link(OPEN, _) => model
                .id_of(OPEN)
                .is_some_and(|id| self.temporary == Some(id) || model.names.values().any(|&it| it == id)),
            // Finding out what the daemon has kept means closing the file, which would be the end of one with no name.
            FsStep::Store(OPEN, _) => !self.may_fill_disk,
            FsStep::Replace(..) => !self.pair.caches_writes(),
            _ => true,
        }
    }

    fn attempt(&mut self, step: &FsStep) -> StepResult {
        let before = self.tracker.model().clone();
        let mut was_cached = false;
        let outcome = self.tracker.attempt(step, |model, number, step| {
            let done = self.pair.perform(model, number, step);
            was_cached = matches!((step, &done), (FsStep::Write(..), Ok(FsStep::Store(..))));
            self.log.push(match &done {
                Ok(done) => format!("{done:?}"),
                Err(error) => format!("{step:?} = {error}"),
            });
            done
        });
        let after = self.tracker.model();
        if *step == FsStep::OpenTemporary && outcome.is_ok() {
            self.temporary = after.id_of(OPEN);
        }
        self.temporary.take_if(|id| after.names.values().any(|named| named == id));
        // An open descriptor would keep a deleted file's blocks.
        for &gone in before.tree.files.keys().filter(|id| !after.tree.files.contains_key(id)) {
            self.pair.release(gone).expect("closing cannot fail");
        }
        // The tracker takes a step that was done as another for a short write.
        if was_cached { Ok(Done::Whole) } else { outcome }
    }

    /// Syncs a store. That may fail only if the disk is full, and even then the file must show the store.
    fn settle_store(&mut self, path: StepPath) -> Proved {
        let outcome = self.attempt(&FsStep::Fsync(path));
        if !matches!(outcome, Err((Error::NoSpace, _))) {
            return self.tracker.vet(&FsStep::Fsync(path), &outcome);
        }
        self.tracker.vet(&FsStep::Write(path, 0..1), &outcome)?;
        self.pair
            .drop_cache(self.tracker.model(), path)
            .map_err(|error| format!("closing {path}: {error}"))?;
        self.read_back(path)?;
        // The model knows no data that a sync leaves in memory, so the store goes.
        self.run(&FsStep::Truncate(path, 0))
    }

    fn read_back(&mut self, path: &str) -> Proved {
        let model = self.tracker.model();
        let Some(file) = model.file(path).filter(|file| file.facts.kind == FileKind::File) else {
            return Ok(());
        };
        let (read, right) = (self.pair.read(model, path), file.data.now());
        let read = read.map_err(|error| format!("reading {path}: {error}"))?;
        match (0..read.len().max(right.len())).find(|&at| read.get(at) != right.get(at)) {
            Some(at) => {
                Err(format!("byte {at} of {path} reads as {:?}, not {:?}", read.get(at), right.get(at)))
            }
            None => Ok(()),
        }
    }

    /// Reads every file back, and closes it without an fsync.
    pub fn finish(&mut self) -> Proved {
        let model = self.tracker.model().clone();
        model.names.keys().try_for_each(|path| self.read_back(path))?;
        let closed = model.tree.files.keys().try_for_each(|&id| self.pair.release(id));
        closed.map_err(|error| format!("closing: {error}"))
    }
}
