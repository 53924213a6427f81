//! Keeps the model in step with a real file system, and notes which of the disk's requests each step spanned.
//! Its caller performs the steps: through the library, or through a mount.

use std::sync::Arc;

use super::Proved;
use super::guarantees::{CrashModel, PAGE_BYTES, Terms};
use super::oracle::{Early, History, Moment};
use super::space;
use super::step::FsStep;
use crate::disk::TestDisk;
use crate::fs::error::{Error, Result};
use crate::fs::{FileSystem, Usage};
use crate::model::FileId;

/// A punch of more blocks than this may take several transactions.
const ATOMIC_PUNCH_BLOCKS: usize = 32;

/// How a step that did not fail ended.
#[derive(PartialEq, Eq)]
pub enum Done {
    Whole,
    /// A write took only some of its bytes.
    Short,
}

/// With an error comes what the moment would have been without it.
pub type StepResult = Result<Done, (Error, Box<Moment>)>;

pub struct Tracker {
    file_system: Arc<FileSystem>,
    disk: Arc<TestDisk>,
    moments: Vec<Moment>,
    last_number: u32,
    /// Others take and free blocks meanwhile, so the count after a refusal says nothing of the count during it.
    pub races_for_space: bool,
}

fn start(model: CrashModel) -> Vec<Moment> {
    vec![Moment { step: "the start".into(), model, requests: 0..0, is_durable: true, early: None }]
}

impl Tracker {
    /// Follows the steps in an empty directory. They are numbered on from its id, `root`.
    pub fn new(file_system: Arc<FileSystem>, disk: Arc<TestDisk>, root: FileId, terms: Terms) -> Self {
        let moments = start(CrashModel::new(root, terms));
        Self { file_system, disk, moments, last_number: root, races_for_space: false }
    }

    /// Forgets the moments so far, once they are durable and a new recording has begun.
    pub fn start_again(&mut self) {
        self.moments = start(self.model().clone());
    }

    pub fn model(&self) -> &CrashModel {
        &self.moments.last().expect("there is always the start").model
    }

    pub fn moment_count(&self) -> usize {
        self.moments.len()
    }

    /// Judges how the last step ended, on a disk that did not fail: it may fall short only for lack of space.
    pub fn vet(&self, step: &FsStep, outcome: &StepResult) -> Proved {
        match outcome {
            Ok(Done::Whole) => Ok(()),
            // A sync also tells of others' stores that wait for space.
            Err((Error::NoSpace, _)) if self.races_for_space && *step == FsStep::Sync => Ok(()),
            Ok(Done::Short) | Err((Error::NoSpace, _)) => {
                let usage = self.file_system.usage().map_err(|error| format!("statfs: {error}"))?;
                let free_blocks = if self.races_for_space { 0 } else { usage.free_blocks };
                space::check_refusal(step, self.model(), &Usage { free_blocks, ..usage })
            }
            Err((error, _)) => Err(format!("{step:?} failed: {error}")),
        }
    }

    /// Runs a step, if it makes sense. `perform` is given the model before it and its number, and returns the step
    /// as it was done: a write may be short.
    pub fn attempt(
        &mut self,
        step: &FsStep,
        perform: impl FnOnce(&CrashModel, u32, &FsStep) -> Result<FsStep>,
    ) -> StepResult {
        self.last_number += 1;
        let (number, start) = (self.last_number, self.disk.position());
        if self.model().after(number, step).is_none() {
            return Ok(Done::Whole);
        }
        let step = self.as_write(step);
        let outcome = perform(self.model(), number, &step);
        let done = outcome.as_ref().unwrap_or(&step);
        let moment = Moment {
            step: format!("{done:?}"),
            model: self.model().after(number, done).expect("it made sense before"),
            requests: start..self.disk.position(),
            is_durable: outcome.is_ok() && self.ends_durably(done),
            early: self.early(done),
        };
        let done = match outcome {
            Ok(done) => done,
            Err(error) => return Err((error, Box::new(moment))),
        };
        let is_durable = moment.is_durable;
        self.moments.push(moment);
        if is_durable && let FsStep::Write(path, _) = done {
            // A cut may catch a synchronous write half done. Once it has returned, all of it is there.
            let mut model = self.model().clone();
            model.write_back(path);
            self.note("its return", model, true);
        }
        Ok(if done == step { Done::Whole } else { Done::Short })
    }

    /// Adds a moment that no step brought about.
    fn note(&mut self, what: &str, model: CrashModel, is_durable: bool) {
        let requests = self.disk.position()..self.disk.position();
        self.moments.push(Moment { step: what.into(), model, requests, is_durable, early: None });
    }

    fn ends_durably(&self, step: &FsStep) -> bool {
        match step {
            FsStep::Fsync(_) | FsStep::Sync => true,
            // These change nothing that the file system is told of, or, for an empty replacement, may not.
            FsStep::Store(..) | FsStep::Open(_) | FsStep::Close | FsStep::Replace(..) => false,
            _ => self.model().terms.is_synchronous,
        }
    }

    /// Says where an append or a fill writes.
    fn as_write(&self, step: &FsStep) -> FsStep {
        let (path, length) = match *step {
            FsStep::Append(path, length) => (path, length),
            FsStep::Fill(path, spared_blocks) => {
                let bytes = self.file_system.usage().map_or(0, |usage| {
                    usage.free_blocks.saturating_sub(spared_blocks) * u64::from(usage.block_bytes)
                });
                (path, bytes.max(1) as usize)
            }
            _ => return step.clone(),
        };
        let size = self.model().size_of(path);
        FsStep::Write(path, size..size + length)
    }

    fn early(&self, step: &FsStep) -> Option<Early> {
        let block_bytes = self.file_system.layout().block_size().bytes();
        let (path, range, unit, overtakes) = match step {
            FsStep::Write(path, range) => (path, range, block_bytes, true),
            FsStep::Store(path, range) => (path, range, PAGE_BYTES, true),
            FsStep::Fallocate(path, _, range) if range.len() > ATOMIC_PUNCH_BLOCKS * block_bytes => {
                (path, range, block_bytes, false)
            }
            _ => return None,
        };
        let bytes = range.start / unit * unit..range.end.next_multiple_of(unit);
        Some(Early { file: self.model().id_of(path)?, bytes, overtakes })
    }

    pub fn into_history(self) -> History {
        let sector_bytes = self.file_system.layout().geometry().sector_bytes();
        History { moments: self.moments, sector_bytes, reported: Vec::new() }
    }
}
