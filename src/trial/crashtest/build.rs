//! Makes a [`Crash`] real, on a copy of the disk that the setup left.

use std::collections::{BTreeMap, BTreeSet};

use super::crash::Crash;
use super::recorder::attributes_of;
use super::recording::{Attributes, Effect, FileNumber, RunRecording};
use super::state::{CrashedFile, Source};
use super::times::{self, Times};
use crate::fs::error::{Error, Result};
use crate::fs::format::{FileKind, InodeNo};
use crate::fs::{
    FallocateMode, FileSystem, InodeRef, NameAt, NewFile, RenameMode, Restorer, SetMetadata, SetTime,
    XattrMode,
};

/// The setup may have left files immutable or append-only, which the run then changed after a chattr.
const ROOT: &Restorer = &Restorer;
/// References the files that lose a name, until they have their new ones. It is removed before the check runs.
const LIMBO: &[u8] = b"\x01 files on their way \x01";

pub fn build(file_system: &FileSystem, recording: &RunRecording, crash: &Crash) -> Result<()> {
    let state = crash.state(recording);
    let visible = state.visible(recording);
    let bindings =
        || visible.iter().flat_map(|&directory| state.names_in(directory).map(move |it| (directory, it)));
    let moved = bindings().flat_map(|(_, (_, binding))| [binding.original, binding.current]).flatten();
    let touched = BTreeSet::from_iter(visible.iter().copied().chain(moved).chain([RunRecording::ROOT]));
    let old_files =
        touched.iter().filter_map(|&node| Some((node, file_system.reference(recording.origin(node).inode?))));
    let mut builder = Builder {
        file_system,
        recording,
        limbo: None,
        handles: old_files.collect(),
        displaced: BTreeSet::new(),
    };
    for (directory, (name, binding)) in bindings() {
        binding.original.map_or(Ok(()), |node| builder.displace(directory, name, node))?;
    }
    for (directory, (name, binding)) in bindings() {
        binding.current.map_or(Ok(()), |node| builder.name(directory, name, node))?;
    }
    builder.remove_displaced()?;
    let times = times::after(recording, crash);
    for node in touched {
        let file =
            state.files.get(&node).cloned().unwrap_or_else(|| CrashedFile::original(recording, node).into());
        builder.complete(node, &file, times.get(&node).copied().unwrap_or(recording.origin(node).times))?;
    }
    Ok(())
}

struct Builder<'a> {
    file_system: &'a FileSystem,
    recording: &'a RunRecording,
    limbo: Option<InodeNo>,
    /// The files that are touched: the setup's, and the run's own once they are made.
    handles: BTreeMap<FileNumber, InodeRef>,
    /// What is in limbo, and the number that it is named by there.
    displaced: BTreeSet<(FileNumber, usize)>,
}

impl Builder<'_> {
    fn inode(&self, node: FileNumber) -> Option<InodeNo> {
        self.handles.get(&node).map(InodeRef::inode)
    }

    fn existing(&self, node: FileNumber) -> InodeNo {
        self.inode(node).expect("a file is named before it is used")
    }

    fn displace(&mut self, directory: FileNumber, name: &[u8], node: FileNumber) -> Result<()> {
        let number = self.displaced.len();
        self.displaced.insert((node, number));
        let limbo = self.limbo()?;
        self.rename((self.existing(directory), name), (limbo, number.to_string().as_bytes()))
    }

    fn limbo(&mut self) -> Result<InodeNo> {
        let (files, new) = (self.file_system, NewFile::of(FileKind::Directory, 0o700));
        let make = || files.create(ROOT, files.root(), LIMBO, &new).map(|entry| entry.metadata.inode);
        Ok(*self.limbo.insert(self.limbo.map_or_else(make, Ok)?))
    }

    fn rename(&self, from: NameAt, to: NameAt) -> Result<()> {
        self.file_system.rename(ROOT, from, to, RenameMode::NoReplace)
    }

    fn set(&self, inode: InodeNo, set: SetMetadata) -> Result<()> {
        self.file_system.set_metadata(ROOT, inode, &set).map(drop)
    }

    fn name(&mut self, directory: FileNumber, name: &[u8], node: FileNumber) -> Result<()> {
        let (file_system, parent, origin) =
            (self.file_system, self.existing(directory), self.recording.origin(node));
        if let Some(&(_, number)) = self.displaced.range((node, 0)..(node, usize::MAX)).next() {
            self.displaced.remove(&(node, number));
            let limbo = self.limbo()?;
            return self.rename((limbo, number.to_string().as_bytes()), (parent, name));
        }
        if let Some(inode) = self.inode(node) {
            return file_system.link(ROOT, inode, parent, name).map(drop);
        }
        let new = NewFile {
            device: origin.device,
            target: &origin.target,
            ..NewFile::of(origin.kind, origin.ownership.permissions)
        };
        self.handles.insert(node, file_system.create(ROOT, parent, name, &new)?.reference);
        Ok(())
    }

    /// The order matters: writing and chown drop capabilities and setuid bits, and an ACL sets the mode.
    fn complete(
        &self,
        node: FileNumber,
        file: &CrashedFile,
        Times([accessed, modified, changed]): Times,
    ) -> Result<()> {
        let Some(inode) = self.inode(node) else { return Ok(()) };
        let (present, ownership) = (self.file_system.metadata(inode)?, file.ownership);
        if present.links == 0 {
            return Ok(());
        }
        if present.kind == FileKind::File {
            self.fill(node, file)?;
        }
        if (present.uid, present.gid) != (ownership.uid, ownership.gid) {
            self.set(
                inode,
                SetMetadata { uid: Some(ownership.uid), gid: Some(ownership.gid), ..Default::default() },
            )?;
        }
        self.replace_attributes(inode, &file.attributes)?;
        let rest = SetMetadata {
            permissions: (present.kind != FileKind::Symlink).then_some(ownership.permissions),
            accessed: Some(SetTime::To(accessed)),
            modified: Some(SetTime::To(modified)),
            changed: Some(changed),
            flags: Some(ownership.flags).filter(|&flags| flags != present.flags),
            ..Default::default()
        };
        self.set(inode, rest)
    }

    fn fill(&self, node: FileNumber, file: &CrashedFile) -> Result<()> {
        let (file_system, inode, origin) =
            (self.file_system, self.existing(node), self.recording.origin(node));
        for gap in file.contents.gaps(&(0..origin.size)).filter(|gap| !gap.is_empty()) {
            file_system.fallocate(ROOT, inode, FallocateMode::PunchHole, gap.start, gap.end - gap.start)?;
        }
        let written_end = file.contents.last_range_value().map_or(0, |(bytes, _)| bytes.end);
        if file.size != origin.size.max(written_end) {
            self.set(inode, SetMetadata { size: Some(file.size), ..Default::default() })?;
        }
        for (bytes, source) in file.contents.iter() {
            if let Source::RunStep(step) = *source
                && let Effect::Write { span, units, .. } = &self.recording.steps[step].effect
            {
                let start = span.start();
                let data = &units[(bytes.start - start) as usize..(bytes.end - start) as usize];
                let is_whole = file_system.write(ROOT, inode, bytes.start, data)?.bytes == data.len();
                is_whole.then_some(()).ok_or(Error::NoSpace)?;
            }
        }
        Ok(())
    }

    /// A file that is made here inherits from the directory that it ends in, which may not be where the run made it.
    fn replace_attributes(&self, inode: InodeNo, wanted: &Attributes) -> Result<()> {
        let set =
            |name, value| self.file_system.set_xattr(ROOT, inode, name, value, XattrMode::CreateOrReplace);
        let present = attributes_of(self.file_system, inode)?;
        for (name, _) in present.iter().filter(|&(name, value)| wanted.get(name) != Some(value)) {
            set(name, None)?;
        }
        for (name, value) in wanted.iter().filter(|&(name, value)| present.get(name) != Some(value)) {
            set(name, Some(value))?;
        }
        Ok(())
    }

    /// What is left has no name in the state, or has one only in a directory that was lost.
    fn remove_displaced(&self) -> Result<()> {
        let Some(limbo) = self.limbo else { return Ok(()) };
        let mut doomed = vec![limbo];
        let mut names = Vec::new();
        while let Some(directory) = doomed.pop() {
            for listed in self.file_system.list(ROOT, directory, 0, usize::MAX)?.into_iter().skip(2) {
                doomed.extend((listed.kind == FileKind::Directory).then_some(listed.inode));
                names.push((directory, listed));
            }
        }
        names.iter().rev().try_for_each(|(directory, listed)| match listed.kind {
            FileKind::Directory => self.file_system.rmdir(ROOT, *directory, &listed.name),
            _ => self.file_system.unlink(ROOT, *directory, &listed.name),
        })?;
        self.file_system.rmdir(ROOT, self.file_system.root(), LIMBO)
    }
}
