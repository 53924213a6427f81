//! A file system so simple that it is plainly right: vectors in a map.

use std::collections::BTreeMap;

use crate::fs::format::FileKind;
use crate::fs::ops::RenameMode;

pub type Id = usize;
pub type Name = Vec<u8>;

pub struct ModelNode {
    pub kind: FileKind,
    /// A file's contents, or a link's target.
    pub data: Vec<u8>,
    pub entries: BTreeMap<Name, Id>,
    pub xattrs: BTreeMap<Name, Vec<u8>>,
}

/// Node 0 is the root. Nodes are never removed; only their names are.
pub struct ModelFs {
    pub nodes: Vec<ModelNode>,
}

impl ModelFs {
    pub fn new() -> Self {
        let mut model = Self { nodes: Vec::new() };
        model.add(FileKind::Directory, b"");
        model
    }

    pub fn add(&mut self, kind: FileKind, data: &[u8]) -> Id {
        self.nodes.push(ModelNode {
            kind,
            data: data.to_vec(),
            entries: BTreeMap::new(),
            xattrs: BTreeMap::new(),
        });
        self.nodes.len() - 1
    }

    pub fn is_directory(&self, id: Id) -> bool {
        self.nodes[id].kind == FileKind::Directory
    }

    pub fn links(&self, id: Id) -> u32 {
        let names =
            self.nodes.iter().flat_map(|node| node.entries.values()).filter(|&&named| named == id).count();
        let subdirectories =
            self.nodes[id].entries.values().filter(|&&child| self.is_directory(child)).count();
        (if self.is_directory(id) && (names > 0 || id == 0) { 2 + subdirectories } else { names }) as u32
    }

    pub fn find(&self, parent: Id, name: &[u8]) -> Result<Option<Id>, i32> {
        if self.links(parent) == 0 {
            Err(libc::ENOENT)
        } else {
            Ok(self.nodes[parent].entries.get(name).copied())
        }
    }

    pub fn check_free(&self, parent: Id, name: &[u8]) -> Result<(), i32> {
        self.find(parent, name)?.map_or(Ok(()), |_| Err(libc::EEXIST))
    }

    pub fn check_removable(&self, id: Id, as_directory: bool) -> Result<(), i32> {
        match (self.is_directory(id), as_directory) {
            (true, false) => Err(libc::EISDIR),
            (false, true) => Err(libc::ENOTDIR),
            _ if !self.nodes[id].entries.is_empty() => Err(libc::ENOTEMPTY),
            _ => Ok(()),
        }
    }

    fn contains(&self, outer: Id, inner: Id) -> bool {
        outer == inner || self.nodes[outer].entries.values().any(|&child| self.contains(child, inner))
    }

    pub fn check_rename(&self, from: (Id, &[u8]), to: (Id, &[u8]), mode: RenameMode) -> Result<(), i32> {
        let source = self.find(from.0, from.1)?.ok_or(libc::ENOENT)?;
        match (self.find(to.0, to.1)?, mode) {
            (Some(_), RenameMode::NoReplace) => Err(libc::EEXIST),
            (None, RenameMode::Exchange) => Err(libc::ENOENT),
            (Some(target), _) if target == source => Ok(()),
            _ if self.contains(source, to.0) => Err(libc::EINVAL),
            (Some(target), RenameMode::Exchange) if self.contains(target, from.0) => Err(libc::EINVAL),
            (Some(target), RenameMode::Replace) => self.check_removable(target, self.is_directory(source)),
            _ => Ok(()),
        }
    }

    pub fn rename(&mut self, from: (Id, &[u8]), to: (Id, &[u8]), mode: RenameMode) {
        let source = self.nodes[from.0].entries[from.1];
        match self.nodes[to.0].entries.insert(to.1.to_vec(), source) {
            Some(target) if target == source => {}
            Some(target) if mode == RenameMode::Exchange => {
                self.nodes[from.0].entries.insert(from.1.to_vec(), target);
            }
            _ => _ = self.nodes[from.0].entries.remove(from.1),
        }
    }

    pub fn write(&mut self, id: Id, offset: usize, bytes: &[u8]) {
        let data = &mut self.nodes[id].data;
        data.resize(data.len().max(offset + bytes.len()), 0);
        data[offset..][..bytes.len()].copy_from_slice(bytes);
    }
}
