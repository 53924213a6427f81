//! Runs a workload through the library, and records the disk's requests.

use std::sync::Arc;
use std::time::Duration;

use super::Proved;
use super::cuts::Platter;
use super::guarantees::{CrashModel, Terms};
use super::oracle::{self, History};
use super::recovery;
use super::step::{self, FsStep, OPEN, StepPath, XATTR};
use super::tracker::{StepResult, Tracker};
use super::workload::Workload;
use crate::disk::{Quirk, Recorded, TestDisk};
use crate::fs::error::Result;
use crate::fs::format::{FileKind, InodeNo};
use crate::fs::{FileSystem, FollowLast, InodeRef, NewFile, RenameMode, SetMetadata, User, XattrMode};
use crate::model::{FileId, PERMISSIONS};

/// A durable disk, and what was asked of it since.
pub struct Transcript {
    pub start: Platter,
    pub requests: Vec<Recorded>,
    /// Cuts after fewer requests than this are of no interest.
    pub first_cut: usize,
}

pub struct Runner {
    pub file_system: Arc<FileSystem>,
    pub disk: Arc<TestDisk>,
    pub tracker: Tracker,
    start: Platter,
    caller: Performer,
}

impl Runner {
    /// Formats a disk, and makes the workload's prelude durable.
    pub fn begin(workload: &Workload, quirk: Quirk) -> Proved<Self> {
        let (start, disk) = workload.rig.formatted(Duration::ZERO);
        let file_system = FileSystem::mount(disk.clone(), workload.rig.options()).unwrap();
        let terms = Terms { is_volatile: workload.rig.is_volatile, ..Terms::default() };
        let tracker = Tracker::new(file_system.clone(), disk.clone(), 0, terms);
        let caller = Performer { file_system: file_system.clone(), open: None };
        let mut session = Self { file_system, disk, tracker, start, caller };
        workload.prelude.iter().chain([&FsStep::Sync]).try_for_each(|step| session.run(step))?;
        session.start.apply_all(&session.disk.take());
        session.tracker.start_again();
        session.disk.arm(quirk);
        Ok(session)
    }

    pub fn model(&self) -> &CrashModel {
        self.tracker.model()
    }

    /// Runs a step, which may fall short only for lack of space.
    pub fn run(&mut self, step: &FsStep) -> Proved {
        let outcome = self.attempt(step);
        self.tracker.vet(step, &outcome)
    }

    /// Runs a step, if it makes sense.
    pub fn attempt(&mut self, step: &FsStep) -> StepResult {
        self.tracker.attempt(step, |model, number, step| self.caller.perform(model, number, step))
    }

    /// Checks what the live file system shows, and syncs it.
    pub fn finish(mut self) -> Proved<(Transcript, History)> {
        self.run(&FsStep::Sync)?;
        oracle::check_live(self.model(), &recovery::look(&self.file_system)?)?;
        Ok(self.into_recording())
    }

    pub fn into_recording(self) -> (Transcript, History) {
        let recording = Transcript { start: self.start, requests: self.disk.take(), first_cut: 0 };
        (recording, self.tracker.into_history())
    }
}

/// Turns steps into calls of the library.
struct Performer {
    file_system: Arc<FileSystem>,
    open: Option<InodeRef>,
}

impl Performer {
    fn find(&self, path: &str) -> Result<InodeRef> {
        if let Some(open) = self.open.as_ref().filter(|_| path == OPEN) {
            return Ok(open.clone());
        }
        let (fs, absolute) = (&self.file_system, format!("/{path}"));
        Ok(fs.resolve(&User::ROOT, fs.root(), absolute.as_bytes(), FollowLast::No)?.reference)
    }

    /// A path's directory and last name. No step removes a directory during another, so it needs no reference.
    fn place(&self, path: StepPath) -> Result<(InodeNo, &'static [u8])> {
        let (directory, name) = step::split(path);
        Ok((self.find(directory)?.inode(), name.as_bytes()))
    }

    /// Returns the step as it was done: a write may be short.
    fn perform(&mut self, model: &CrashModel, number: FileId, step: &FsStep) -> Result<FsStep> {
        let (fs, user) = (self.file_system.clone(), &User { uid: number, ..User::ROOT });
        let subject = self.find(step.subject().unwrap_or(""))?;
        let (inode, bytes) = (subject.inode(), |length| step::bytes(number, length));
        let create = |(parent, name), new: NewFile| fs.create(user, parent, name, &new).map(drop);
        let set = |set: SetMetadata| fs.set_metadata(user, inode, &set).map(drop);
        match *step {
            FsStep::Create(path) => create(self.place(path)?, NewFile::of(FileKind::File, PERMISSIONS))?,
            FsStep::Mkdir(path) => create(self.place(path)?, NewFile::of(FileKind::Directory, PERMISSIONS))?,
            FsStep::Symlink(path, length) => create(self.place(path)?, NewFile::symlink(&bytes(length)))?,
            FsStep::Link(_, to) => {
                self.place(to).and_then(|(parent, name)| fs.link(user, inode, parent, name).map(drop))?
            }
            FsStep::Unlink(path) => {
                self.place(path).and_then(|(parent, name)| fs.unlink(user, parent, name))?
            }
            FsStep::Rmdir(path) => {
                self.place(path).and_then(|(parent, name)| fs.rmdir(user, parent, name))?
            }
            FsStep::Rename(from, to) => {
                fs.rename(user, self.place(from)?, self.place(to)?, RenameMode::Replace)?
            }
            FsStep::Exchange(from, to) => {
                fs.rename(user, self.place(from)?, self.place(to)?, RenameMode::Exchange)?
            }
            FsStep::Chmod(_, mode) => set(SetMetadata { permissions: Some(mode), ..Default::default() })?,
            FsStep::Chown(path, owner) => {
                let uid = model.id_of(path).map(|id| step::uid(id, owner));
                set(SetMetadata { uid, gid: Some(owner.into()), ..Default::default() })?
            }
            FsStep::Truncate(_, size) => set(SetMetadata { size: Some(size as u64), ..Default::default() })?,
            FsStep::Xattr(_, length) => {
                let value = length.map(bytes);
                fs.set_xattr(user, inode, XATTR, value.as_deref(), XattrMode::CreateOrReplace)?
            }
            FsStep::Write(path, ref range) => {
                let written = fs.write(user, inode, range.start as u64, &bytes(range.len()))?;
                return Ok(FsStep::Write(path, range.start..range.start + written.bytes));
            }
            FsStep::Append(..) | FsStep::Fill(..) => unreachable!("these have become writes"),
            FsStep::Store(..) => unreachable!("the library has no mappings"),
            FsStep::Fallocate(_, how, ref range) => {
                fs.fallocate(user, inode, how, range.start as u64, range.len() as u64)?;
            }
            FsStep::Replace(_, ref range, length) => {
                fs.replace_range(user, inode, range.start as u64, range.len() as u64, &bytes(length))?
            }
            FsStep::Open(_) => self.open = Some(subject),
            FsStep::OpenTemporary => {
                self.open = Some(fs.create_unnamed(user, fs.root(), PERMISSIONS, 0)?.reference)
            }
            FsStep::Close => self.open = None,
            FsStep::Fsync(_) => fs.fsync(user, inode)?,
            FsStep::Sync => fs.sync()?,
        }
        Ok(step.clone())
    }
}
