//! Runs steps on a real file system and on the model, side by side, and records the disk's requests.

use std::sync::Arc;

use super::Verdict;
use super::cuts::Platter;
use super::model::{FileId, Model, PERMISSIONS};
use super::oracle::{self, Early, History, Moment};
use super::recovery::{self, ATTRIBUTE};
use super::rig::{self, Quirk, Quirky};
use super::space;
use super::step::{self, OPEN, Path, Step};
use super::workload::Workload;
use crate::disk::{Recorded, Recorder};
use crate::error::{Error, Result};
use crate::format::{FileKind, InodeNo};
use crate::fs::{AttributeMode, FileSystem, FollowLast, Handle, NewFile, RenameMode, SetMetadata, User};

/// A punch of more blocks than this may take several transactions.
const ATOMIC_PUNCH_BLOCKS: usize = 32;

/// A durable disk, and what was asked of it since.
pub struct Recording {
    pub start: Platter,
    pub requests: Vec<Recorded>,
    /// Cuts after fewer requests than this are of no interest.
    pub first_cut: usize,
}

/// How a step that did not fail ended.
#[derive(PartialEq, Eq)]
pub enum Done {
    Whole,
    /// A write took only some of its bytes.
    Short,
}

/// With an error comes what the moment would have been without it.
pub type Outcome = Result<Done, (Error, Box<Moment>)>;

pub struct Session {
    pub file_system: Arc<FileSystem>,
    pub disk: Arc<Quirky>,
    pub recorder: Arc<Recorder>,
    moments: Vec<Moment>,
    start: Platter,
    open: Option<Handle>,
    steps_begun: u32,
}

impl Session {
    /// Formats a disk, and makes the workload's prelude durable.
    pub fn begin(workload: &Workload, quirk: Quirk) -> Verdict<Self> {
        let formatted = rig::format(workload.rig.geometry());
        let recorder = Arc::new(Recorder::new(Arc::new(formatted.fork())));
        let disk = Arc::new(Quirky::new(recorder.clone(), workload.rig.has_head));
        let file_system = FileSystem::mount(disk.clone(), workload.rig.options()).unwrap();
        let first =
            |model| Moment { step: "the start".into(), model, requests: 0..0, is_durable: true, early: None };
        let (start, moments) = (Platter::new(formatted), vec![first(Model::new(workload.rig.is_volatile))]);
        let mut session = Self { file_system, disk, recorder, moments, start, open: None, steps_begun: 0 };
        workload.prelude.iter().chain([&Step::Sync]).try_for_each(|step| session.run(step))?;
        session.start.apply_all(&session.recorder.take());
        session.moments = vec![first(session.model().clone())];
        session.disk.arm(quirk);
        Ok(session)
    }

    pub fn model(&self) -> &Model {
        &self.moments.last().expect("there is always the start").model
    }

    pub fn moment_count(&self) -> usize {
        self.moments.len()
    }

    /// Runs a step, which may fall short only for lack of space.
    pub fn run(&mut self, step: &Step) -> Verdict {
        let outcome = self.attempt(step);
        self.vet(step, &outcome)
    }

    /// Judges how the last step ended, on a disk that did not fail.
    pub fn vet(&self, step: &Step, outcome: &Outcome) -> Verdict {
        match outcome {
            Ok(Done::Whole) => Ok(()),
            Ok(Done::Short) | Err((Error::NoSpace, _)) => {
                let usage = self.file_system.usage().map_err(|error| format!("statfs: {error}"))?;
                space::check_refusal(step, self.model(), &usage)
            }
            Err((error, _)) => Err(format!("{step:?} failed: {error}")),
        }
    }

    /// Runs a step, if it makes sense.
    pub fn attempt(&mut self, step: &Step) -> Outcome {
        self.steps_begun += 1;
        let (number, start) = (self.steps_begun, self.recorder.position());
        if self.model().after(number, step).is_none() {
            return Ok(Done::Whole);
        }
        let step = self.as_write(step);
        let outcome = self.perform(number, &step);
        let done = outcome.as_ref().unwrap_or(&step);
        let moment = Moment {
            step: format!("{done:?}"),
            model: self.model().after(number, done).expect("it made sense before"),
            requests: start..self.recorder.position(),
            is_durable: outcome.is_ok() && matches!(done, Step::Fsync(_) | Step::Sync),
            early: self.early(done),
        };
        match outcome {
            Ok(done) => {
                self.moments.push(moment);
                Ok(if done == step { Done::Whole } else { Done::Short })
            }
            Err(error) => Err((error, Box::new(moment))),
        }
    }

    /// Says where an append or a fill writes.
    fn as_write(&self, step: &Step) -> Step {
        let (path, length) = match *step {
            Step::Append(path, length) => (path, length),
            Step::Fill(path, spared_blocks) => {
                let bytes = self.file_system.usage().map_or(0, |usage| {
                    usage.free_blocks.saturating_sub(spared_blocks) * u64::from(usage.block_bytes)
                });
                (path, bytes.max(1) as usize)
            }
            _ => return step.clone(),
        };
        let size = self.model().file(path).map_or(0, |file| file.data.now().len());
        Step::Write(path, size..size + length)
    }

    fn early(&self, step: &Step) -> Option<Early> {
        let block_bytes = self.file_system.layout().block_size().bytes();
        let (path, range, overtakes) = match step {
            Step::Write(path, range) => (path, range, true),
            Step::Fallocate(path, _, range) if range.len() > ATOMIC_PUNCH_BLOCKS * block_bytes => {
                (path, range, false)
            }
            _ => return None,
        };
        let bytes = range.start / block_bytes * block_bytes..range.end.next_multiple_of(block_bytes);
        Some(Early { file: self.model().id_of(path)?, bytes, overtakes })
    }

    fn find(&self, path: &str) -> Result<Handle> {
        let (file_system, absolute) = (&self.file_system, format!("/{path}"));
        match &self.open {
            Some(open) if path == OPEN => Ok(open.clone()),
            _ => Ok(file_system
                .resolve(&User::ROOT, file_system.root(), absolute.as_bytes(), FollowLast::No)?
                .handle),
        }
    }

    /// No step takes a directory from under another, so its number will do.
    fn place(&self, path: Path) -> Result<(InodeNo, &'static [u8])> {
        let (directory, name) = step::split(path);
        Ok((self.find(directory)?.inode(), name.as_bytes()))
    }

    /// Returns the step as it was done: a write may be short.
    fn perform(&mut self, number: FileId, step: &Step) -> Result<Step> {
        let (fs, user) = (self.file_system.clone(), &User { uid: number, ..User::ROOT });
        let subject = self.find(step.subject().unwrap_or(""))?;
        let (inode, bytes) = (subject.inode(), |length| step::bytes(number, length));
        let create = |(parent, name), new: NewFile| fs.create(user, parent, name, &new).map(drop);
        let set = |set: SetMetadata| fs.set_metadata(user, inode, &set).map(drop);
        match *step {
            Step::Create(path) => create(self.place(path)?, NewFile::of(FileKind::File, PERMISSIONS))?,
            Step::Mkdir(path) => create(self.place(path)?, NewFile::of(FileKind::Directory, PERMISSIONS))?,
            Step::Symlink(path, length) => create(self.place(path)?, NewFile::symlink(&bytes(length)))?,
            Step::Link(_, to) => {
                self.place(to).and_then(|(parent, name)| fs.link(user, inode, parent, name).map(drop))?
            }
            Step::Unlink(path) => {
                self.place(path).and_then(|(parent, name)| fs.unlink(user, parent, name))?
            }
            Step::Rmdir(path) => self.place(path).and_then(|(parent, name)| fs.rmdir(user, parent, name))?,
            Step::Rename(from, to) => {
                fs.rename(user, self.place(from)?, self.place(to)?, RenameMode::Replace)?
            }
            Step::Exchange(from, to) => {
                fs.rename(user, self.place(from)?, self.place(to)?, RenameMode::Exchange)?
            }
            Step::Chmod(_, mode) => set(SetMetadata { permissions: Some(mode), ..Default::default() })?,
            Step::Chown(path, owner) => {
                let uid = self.model().id_of(path).map(|id| step::uid(id, owner));
                set(SetMetadata { uid, gid: Some(owner.into()), ..Default::default() })?
            }
            Step::Truncate(_, size) => set(SetMetadata { size: Some(size as u64), ..Default::default() })?,
            Step::Attribute(_, length) => fs.set_attribute(
                user,
                inode,
                ATTRIBUTE,
                length.map(bytes).as_deref(),
                AttributeMode::CreateOrReplace,
            )?,
            Step::Write(path, ref range) => {
                let written = fs.write(user, inode, range.start as u64, &bytes(range.len()))?;
                return Ok(Step::Write(path, range.start..range.start + written.bytes));
            }
            Step::Append(..) | Step::Fill(..) => unreachable!("these have become writes"),
            Step::Fallocate(_, how, ref range) => {
                fs.reshape(user, inode, how, range.start as u64, range.len() as u64)?;
            }
            Step::Splice(_, ref range, length) => {
                fs.splice(user, inode, range.start as u64, range.len() as u64, &bytes(length))?
            }
            Step::Open(_) => self.open = Some(subject),
            Step::OpenTemporary => {
                self.open = Some(fs.create_unnamed(user, fs.root(), PERMISSIONS, 0)?.handle)
            }
            Step::Close => self.open = None,
            Step::Fsync(_) => fs.fsync(user, inode)?,
            Step::Sync => fs.sync()?,
        }
        Ok(step.clone())
    }

    /// Checks what the live file system shows, and syncs it.
    pub fn finish(mut self) -> Verdict<(Recording, History)> {
        self.run(&Step::Sync)?;
        oracle::check_live(self.model(), &recovery::look(&self.file_system)?)?;
        Ok(self.into_recording())
    }

    pub fn into_recording(self) -> (Recording, History) {
        let sector_bytes = self.file_system.layout().geometry().sector_bytes();
        let recording = Recording { start: self.start, requests: self.recorder.take(), first_cut: 0 };
        (recording, History { moments: self.moments, sector_bytes, reported: Vec::new() })
    }
}
