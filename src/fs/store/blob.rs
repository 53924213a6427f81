//! Short strings of bytes that are read and replaced whole: a link's target, and a file's xattrs.
//! They are metadata, so they are journaled and checksummed, and a short target stays in its inode.

use super::tree::Tree;
use super::{File, Store};
use crate::fs::error::Result;
use crate::fs::format::{BLOB_CHUNK_BYTES, Corruption, MAX_XATTRS_BYTES};

impl Store<'_, '_> {
    pub(super) fn blob(&self, file: &File, tree: Tree) -> Result<Vec<u8>> {
        let mut blob = Vec::new();
        self.scan(file, tree, 0..=u64::MAX, |key, chunk| {
            let in_place = key.checked_mul(BLOB_CHUNK_BYTES as u64) == Some(blob.len() as u64);
            if !in_place || !(1..=BLOB_CHUNK_BYTES).contains(&chunk.len()) || blob.len() >= MAX_XATTRS_BYTES {
                return Err(Corruption::Blob);
            }
            blob.extend_from_slice(chunk);
            Ok(None::<()>)
        })?;
        Ok(blob)
    }

    /// `old` is the stored blob. Only the chunks that differ are written.
    pub(super) fn replace_blob(&mut self, file: &mut File, tree: Tree, old: &[u8], new: &[u8]) -> Result<()> {
        let mut old_chunks = old.chunks(BLOB_CHUNK_BYTES);
        for (key, chunk) in (0..).zip(new.chunks(BLOB_CHUNK_BYTES)) {
            if old_chunks.next() != Some(chunk) {
                self.put(file, tree, key, chunk)?;
            }
        }
        for key in new.len().div_ceil(BLOB_CHUNK_BYTES)..old.len().div_ceil(BLOB_CHUNK_BYTES) {
            self.remove(file, tree, key as u64)?;
        }
        self.shorten(file, tree)
    }

    pub fn link_target(&self, link: &File) -> Result<Vec<u8>> {
        let target = self.blob(link, Tree::Content)?;
        if link.size != target.len() as u64 || target.is_empty() || target.contains(&0) {
            return Err(self.damage_in(link.number, Corruption::Blob));
        }
        Ok(target)
    }

    /// An empty target frees the link's blocks.
    pub fn set_link_target(&mut self, link: &mut File, target: &[u8]) -> Result<()> {
        link.size = (target.len() as u64).into();
        let old = self.blob(link, Tree::Content)?;
        self.replace_blob(link, Tree::Content, &old, target)
    }
}
