//! Runs a workload through the library, and records the disk's requests.

use std::sync::Arc;

use super::Verdict;
use super::cuts::Platter;
use super::model::{FileId, Model, PERMISSIONS, Terms};
use super::oracle::{self, History};
use super::recovery::{self, ATTRIBUTE};
use super::rig::{self, Quirk, Quirky};
use super::step::{self, OPEN, Path, Step};
use super::tracker::{Outcome, Tracker};
use super::workload::Workload;
use crate::disk::{Recorded, Recorder};
use crate::error::Result;
use crate::format::{FileKind, InodeNo};
use crate::fs::{FileSystem, FollowLast, InodeRef, NewFile, RenameMode, SetMetadata, User, XattrMode};

/// A durable disk, and what was asked of it since.
pub struct Recording {
    pub start: Platter,
    pub requests: Vec<Recorded>,
    /// Cuts after fewer requests than this are of no interest.
    pub first_cut: usize,
}

pub struct Session {
    pub file_system: Arc<FileSystem>,
    pub disk: Arc<Quirky>,
    pub recorder: Arc<Recorder>,
    pub tracker: Tracker,
    start: Platter,
    caller: Caller,
}

impl Session {
    /// Formats a disk, and makes the workload's prelude durable.
    pub fn begin(workload: &Workload, quirk: Quirk) -> Verdict<Self> {
        let formatted = rig::format(workload.rig.geometry());
        let recorder = Arc::new(Recorder::new(Arc::new(formatted.fork())));
        let disk = Arc::new(Quirky::new(recorder.clone(), workload.rig.has_head));
        let file_system = FileSystem::mount(disk.clone(), workload.rig.options()).unwrap();
        let terms = Terms { is_volatile: workload.rig.is_volatile, ..Terms::default() };
        let tracker = Tracker::new(file_system.clone(), recorder.clone(), 0, terms);
        let caller = Caller { file_system: file_system.clone(), open: None };
        let mut session =
            Self { file_system, disk, recorder, tracker, start: Platter::new(formatted), caller };
        workload.prelude.iter().chain([&Step::Sync]).try_for_each(|step| session.run(step))?;
        session.start.apply_all(&session.recorder.take());
        session.tracker.start_again();
        session.disk.arm(quirk);
        Ok(session)
    }

    pub fn model(&self) -> &Model {
        self.tracker.model()
    }

    /// Runs a step, which may fall short only for lack of space.
    pub fn run(&mut self, step: &Step) -> Verdict {
        let outcome = self.attempt(step);
        self.tracker.vet(step, &outcome)
    }

    /// Runs a step, if it makes sense.
    pub fn attempt(&mut self, step: &Step) -> Outcome {
        self.tracker.attempt(step, |model, number, step| self.caller.perform(model, number, step))
    }

    /// Checks what the live file system shows, and syncs it.
    pub fn finish(mut self) -> Verdict<(Recording, History)> {
        self.run(&Step::Sync)?;
        oracle::check_live(self.model(), &recovery::look(&self.file_system)?)?;
        Ok(self.into_recording())
    }

    pub fn into_recording(self) -> (Recording, History) {
        (
            Recording { start: self.start, requests: self.recorder.take(), first_cut: 0 },
            self.tracker.into_history(),
        )
    }
}

/// Turns steps into calls of the library.
struct Caller {
    file_system: Arc<FileSystem>,
    open: Option<InodeRef>,
}

impl Caller {
    fn find(&self, path: &str) -> Result<InodeRef> {
        let (file_system, absolute) = (&self.file_system, format!("/{path}"));
        match &self.open {
            Some(open) if path == OPEN => Ok(open.clone()),
            _ => Ok(file_system
                .resolve(&User::ROOT, file_system.root(), absolute.as_bytes(), FollowLast::No)?
                .reference),
        }
    }

    /// No step takes a directory from under another, so its number will do.
    fn place(&self, path: Path) -> Result<(InodeNo, &'static [u8])> {
        let (directory, name) = step::split(path);
        Ok((self.find(directory)?.inode(), name.as_bytes()))
    }

    /// Returns the step as it was done: a write may be short.
    fn perform(&mut self, model: &Model, number: FileId, step: &Step) -> Result<Step> {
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
                let uid = model.id_of(path).map(|id| step::uid(id, owner));
                set(SetMetadata { uid, gid: Some(owner.into()), ..Default::default() })?
            }
            Step::Truncate(_, size) => set(SetMetadata { size: Some(size as u64), ..Default::default() })?,
            Step::Attribute(_, length) => fs.set_xattr(
                user,
                inode,
                ATTRIBUTE,
                length.map(bytes).as_deref(),
                XattrMode::CreateOrReplace,
            )?,
            Step::Write(path, ref range) => {
                let written = fs.write(user, inode, range.start as u64, &bytes(range.len()))?;
                return Ok(Step::Write(path, range.start..range.start + written.bytes));
            }
            Step::Append(..) | Step::Fill(..) => unreachable!("these have become writes"),
            Step::Store(..) => unreachable!("the library has no mappings"),
            Step::Fallocate(_, how, ref range) => {
                fs.fallocate(user, inode, how, range.start as u64, range.len() as u64)?;
            }
            Step::Splice(_, ref range, length) => {
                fs.replace_range(user, inode, range.start as u64, range.len() as u64, &bytes(length))?
            }
            Step::Open(_) => self.open = Some(subject),
            Step::OpenTemporary => {
                self.open = Some(fs.create_unnamed(user, fs.root(), PERMISSIONS, 0)?.reference)
            }
            Step::Close => self.open = None,
            Step::Fsync(_) => fs.fsync(user, inode)?,
            Step::Sync => fs.sync()?,
        }
        Ok(step.clone())
    }
}
