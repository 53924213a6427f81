//! Makes a [`CrashState`] real, on a copy of the disk that the setup left.

use std::collections::{BTreeMap, BTreeSet};

use super::recorder::attributes_of;
use super::recording::{Attributes, Effect, FileNumber, RunRecording};
use super::state::{CrashState, CrashedFile, Source};
use crate::fs::error::{Error, Result};
use crate::fs::format::{FileKind, InodeNo};
use crate::fs::{
    FallocateMode, FileSystem, InodeRef, NameAt, NewFile, RenameMode, Restorer, SetMetadata, XattrMode,
};

/// The setup may have left files immutable or append-only, which the run then changed after a chattr.
const ROOT: &Restorer = &Restorer;
/// References the files that lose a name, until they have their new ones. It is removed before the check runs.
const LIMBO: &[u8] = b"\x01 files on their way \x01";

pub fn build(file_system: &FileSystem, recording: &RunRecording, state: &CrashState) -> Result<()> {
    let visible = state.visible(recording);
    let limbo =
        file_system.create(ROOT, file_system.root(), LIMBO, &NewFile::of(FileKind::Directory, 0o700))?;
    let (limbo, (handles, displaced)) = (limbo.reference, Default::default());
    let mut builder = Builder { file_system, recording, limbo, handles, displaced };
    for &directory in &visible {
        for (name, binding) in state.names_in(directory) {
            binding.original.map_or(Ok(()), |node| builder.displace(directory, name, node))?;
        }
    }
    for &directory in &visible {
        for (name, binding) in state.names_in(directory) {
            binding.current.map_or(Ok(()), |node| builder.name(directory, name, node))?;
        }
    }
    for node in visible {
        match state.files.get(&node) {
            Some(file) => builder.complete(node, file)?,
            None if recording.origin(node).inode.is_none() => {
                builder.complete(node, &CrashedFile::original(recording, node))?
            }
            None => {}
        }
    }
    builder.remove_displaced()?;
    file_system.rmdir(ROOT, file_system.root(), LIMBO)?;
    // That has moved the root's times.
    state.files.get(&RunRecording::ROOT).map_or(Ok(()), |root| builder.complete(RunRecording::ROOT, root))
}

struct Builder<'a> {
    file_system: &'a FileSystem,
    recording: &'a RunRecording,
    limbo: InodeRef,
    /// The run's own files, once they are made.
    handles: BTreeMap<FileNumber, InodeRef>,
    /// What is in limbo, and the number that it is named by there.
    displaced: BTreeSet<(FileNumber, usize)>,
}

impl Builder<'_> {
    fn inode(&self, node: FileNumber) -> Option<InodeNo> {
        self.recording.origin(node).inode.or_else(|| self.handles.get(&node).map(InodeRef::inode))
    }

    fn existing(&self, node: FileNumber) -> InodeNo {
        self.inode(node).expect("a file is named before it is used")
    }

    fn displace(&mut self, directory: FileNumber, name: &[u8], node: FileNumber) -> Result<()> {
        let number = self.displaced.len();
        self.displaced.insert((node, number));
        self.rename((self.existing(directory), name), (self.limbo.inode(), number.to_string().as_bytes()))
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
            return self.rename((self.limbo.inode(), number.to_string().as_bytes()), (parent, name));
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
    fn complete(&self, node: FileNumber, file: &CrashedFile) -> Result<()> {
        let (inode, kind) = (self.existing(node), self.recording.origin(node).kind);
        let CrashedFile { ownership, times: [accessed, modified], .. } = *file;
        let set = |set| self.set(inode, set);
        if kind == FileKind::File {
            self.fill(node, file)?;
        }
        set(SetMetadata { uid: Some(ownership.uid), gid: Some(ownership.gid), ..Default::default() })?;
        self.replace_attributes(inode, &file.attributes)?;
        let permissions = (kind != FileKind::Symlink).then_some(ownership.permissions);
        set(SetMetadata {
            permissions,
            accessed,
            modified,
            flags: Some(ownership.flags),
            ..Default::default()
        })
    }

    fn fill(&self, node: FileNumber, file: &CrashedFile) -> Result<()> {
        let (file_system, inode, origin) =
            (self.file_system, self.existing(node), self.recording.origin(node));
        for gap in file.contents.gaps(&(0..origin.size)).filter(|gap| !gap.is_empty()) {
            file_system.fallocate(ROOT, inode, FallocateMode::PunchHole, gap.start, gap.end - gap.start)?;
        }
        if file.size != origin.size {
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
        let mut doomed = vec![self.limbo.inode()];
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
        })
    }
}
