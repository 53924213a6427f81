//! Two processes that share files, and turn steps into system calls. A seed decides which of them makes each call,
//! and which call it is where several would do.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use fastrand::Rng;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::process::Subprocess;
use crate::fs::error::Result;
use crate::fs::format::{FileKind, InodeNo};
use crate::fs::{FallocateMode, FileSystem, User};
use crate::fuse::Mounted;
use crate::model::{FileId, PERMISSIONS};
use crate::trial::proof::guarantees::{CrashModel, PAGE_BYTES};
use crate::trial::proof::step::{self, FsStep, OPEN, XATTR};

pub struct ProcessPair {
    processes: [Subprocess; 2],
    file_system: Arc<FileSystem>,
    mounted: Arc<Mounted>,
    random: Rng,
    /// The paths under `/proc` of files that the first process has opened for [`OPEN`].
    kept_open: BTreeMap<FileId, String>,
}

impl ProcessPair {
    pub fn start(directory: &Path, file_system: Arc<FileSystem>, mounted: Arc<Mounted>, seed: u64) -> Self {
        let processes = [(); 2].map(|()| Subprocess::start(directory));
        Self { processes, file_system, mounted, random: Rng::with_seed(seed), kept_open: BTreeMap::new() }
    }

    /// Whether the mount has `-o writeback`.
    pub fn caches_writes(&self) -> bool {
        self.file_system.kernel_caches_writes()
    }

    /// Returns the step as it was done: a write may be short.
    pub fn perform(&mut self, model: &CrashModel, number: u32, step: &FsStep) -> Result<FsStep> {
        let subject = step.subject().unwrap_or("");
        let (file, size) = (self.file(model, subject), model.size_of(subject));
        let (path, bytes) = (file.1.clone(), |length| hex::encode(step::bytes(number, length)));
        match *step {
            FsStep::Create(new) => self.make(number, "create", json!([new, PERMISSIONS]))?,
            FsStep::Mkdir(new) => self.make(number, "mkdir", json!([new, PERMISSIONS]))?,
            FsStep::Symlink(new, length) => self.make(number, "symlink", json!([new, bytes(length)]))?,
            FsStep::Link(_, new) => self.call("link", json!([path, new]))?,
            FsStep::Unlink(old) => self.call("unlink", json!([old]))?,
            FsStep::Rmdir(old) => self.call("rmdir", json!([old]))?,
            FsStep::Rename(from, to) => self.call("rename", json!([from, to, 0]))?,
            FsStep::Exchange(from, to) => self.call("rename", json!([from, to, libc::RENAME_EXCHANGE]))?,
            FsStep::Chmod(_, mode) => self.call("chmod", json!([path, mode]))?,
            FsStep::Chown(_, owner) => self.call("chown", json!([path, step::uid(file.0, owner), owner]))?,
            FsStep::Xattr(_, length) => {
                self.call("set_xattr", json!([path, str::from_utf8(XATTR).unwrap(), length.map(bytes)]))?
            }
            FsStep::Write(name, ref range) => {
                let sector_bytes = self.file_system.layout().geometry().sector_bytes().max(512);
                let is_aligned = [range.start, range.end].iter().all(|at| at.is_multiple_of(sector_bytes));
                let flags = if is_aligned && self.random.u8(..4) > 0 { libc::O_DIRECT } else { 0 }
                    | if range.start == size && self.random.bool() { libc::O_APPEND } else { 0 };
                let written: usize =
                    self.call("write", json!([file, flags, range.start, bytes(range.len())]))?;
                if self.caches_writes() && flags & libc::O_DIRECT == 0 {
                    // Within the file a cached write is a store. The model has no store that lengthens a file,
                    // so such a write is sent at once, by a close.
                    if range.end <= size {
                        return Ok(FsStep::Store(name, range.clone()));
                    }
                    self.call::<()>("close_a_copy", json!([file]))?;
                }
                return Ok(FsStep::Write(name, range.start..range.start + written));
            }
            FsStep::Append(..) | FsStep::Fill(..) => unreachable!("these have become writes"),
            FsStep::Store(_, ref range) => {
                let stored = &bytes(range.len())[..2 * (range.end.min(size) - range.start)];
                self.call("store", json!([file, size, range.start, stored]))?
            }
            FsStep::Truncate(_, size) => self.call("truncate", json!([file, size]))?,
            FsStep::Fallocate(_, how, ref range) => {
                self.call("fallocate", json!([file, fallocate_mode(how), range.start, range.len()]))?
            }
            // No system call does this. The shell does, beside the mount.
            FsStep::Replace(_, ref range, length) => {
                let (inode, new) = (InodeNo(self.call("inode", json!([file]))?), step::bytes(number, length));
                let (start, length) = (range.start as u64, range.len() as u64);
                self.mounted
                    .with_shell(|| self.file_system.replace_range(&User::ROOT, inode, start, length, &new))?
            }
            FsStep::Open(_) => self.keep_open(file, 0)?,
            FsStep::OpenTemporary => self.keep_open((number, ".".into()), libc::O_TMPFILE)?,
            FsStep::Close => {}
            FsStep::Fsync(_) => match self.random.u8(..3) {
                0 if size > 0 => self.call("msync", json!([file, size]))?,
                1 => self.call("fdatasync", json!([file]))?,
                _ => self.call("fsync", json!([file]))?,
            },
            // sync(2) does not reach a FUSE mount.
            FsStep::Sync => {
                let regular =
                    |path: &&str| model.file(path).is_some_and(|file| file.facts.kind == FileKind::File);
                for path in model.names.keys().map(String::as_str).chain([OPEN]).filter(regular).chain([""]) {
                    self.call::<()>("fsync", json!([self.file(model, path)]))?;
                }
            }
        }
        Ok(step.clone())
    }

    /// Reads a regular file whole: through the page cache, past it, or through a mapping.
    pub fn read(&mut self, model: &CrashModel, path: &str) -> Result<Vec<u8>> {
        let (file, size) = (self.file(model, path), model.size_of(path));
        // Asking for more shows a file that is too long.
        let length = (size + 1).next_multiple_of(PAGE_BYTES);
        let contents: String = match self.random.u8(..3) {
            0 if size > 0 => self.call("load", json!([file, size]))?,
            1 => self.call("read", json!([file, libc::O_DIRECT, length]))?,
            _ => self.call("read", json!([file, 0, length]))?,
        };
        Ok(hex::decode(contents).unwrap())
    }

    /// Makes the kernel drop a named file's pages, so that the next read shows what the file system has.
    pub fn drop_cache(&mut self, model: &CrashModel, path: &str) -> Result<()> {
        let (id, path) = self.file(model, path);
        self.release(id)?;
        if model.id_of(OPEN) == Some(id) {
            self.keep_open((id, path.clone()), 0)?;
        }
        self.call("drop_cache", json!([path]))
    }

    pub fn unmap(&mut self, id: FileId) -> Result<()> {
        self.processes.iter_mut().try_for_each(|process| process.call("unmap", json!([id])))
    }

    /// Closes and unmaps a file in both processes.
    pub fn release(&mut self, id: FileId) -> Result<()> {
        self.kept_open.remove(&id);
        self.processes.iter_mut().try_for_each(|process| process.call("release", json!([id])))
    }

    fn file(&self, model: &CrashModel, path: &str) -> (FileId, String) {
        let id = model.id_of(path).expect("the step makes sense");
        (id, if path == OPEN { self.kept_open[&id].clone() } else { format!("./{path}") })
    }

    fn call<T: DeserializeOwned>(&mut self, function: &str, arguments: Value) -> Result<T> {
        self.processes[self.random.usize(..2)].call(function, arguments)
    }

    /// A file's owner tells the oracle which step made it.
    fn make(&mut self, id: FileId, function: &str, arguments: Value) -> Result<()> {
        let process = &mut self.processes[self.random.usize(..2)];
        process.call::<()>("own_new_files", json!([id]))?;
        process.call(function, arguments)
    }

    fn keep_open(&mut self, file: (FileId, String), flags: i32) -> Result<()> {
        self.processes[0].call::<()>("own_new_files", json!([file.0]))?;
        self.kept_open
            .insert(file.0, self.processes[0].call("keep_open", json!([file, flags, PERMISSIONS]))?);
        Ok(())
    }
}

fn fallocate_mode(how: FallocateMode) -> i32 {
    let (mode, keep_size) = match how {
        FallocateMode::Allocate { keep_size } => (0, keep_size),
        FallocateMode::PunchHole => (libc::FALLOC_FL_PUNCH_HOLE, true),
        FallocateMode::ZeroRange { keep_size } => (libc::FALLOC_FL_ZERO_RANGE, keep_size),
    };
    if keep_size { mode | libc::FALLOC_FL_KEEP_SIZE } else { mode }
}
