//! One block's bytes, copied on write: clones share them until one is changed.

use std::ops::Deref;
use std::sync::Arc;

use crate::fs::format::{BlockKind, BlockNo, BlockSize, ChecksumSeed, Corruption, HEADER_BYTES};

/// Cloning is cheap, and a clone keeps the cache from evicting the block.
#[derive(Clone)]
pub struct Block {
    bytes: Arc<[u8]>,
    /// `Some` for metadata that was checked or made here. `None` for data, and for unverified blocks.
    kind: Option<BlockKind>,
}

impl Block {
    /// A copy of bytes that nothing is known about.
    pub fn raw(bytes: &[u8]) -> Self {
        Self { bytes: bytes.into(), kind: None }
    }

    pub fn zeros(size: BlockSize) -> Self {
        Self::raw(&[0; BlockSize::Large as usize][..size.bytes()])
    }

    /// A new, empty metadata block.
    pub fn empty(kind: BlockKind, address: BlockNo, size: BlockSize) -> Self {
        let mut block = Self::zeros(size);
        kind.initialize(address, block.bytes_mut());
        Self { kind: Some(kind), ..block }
    }

    pub fn kind(&self) -> Option<BlockKind> {
        self.kind
    }

    /// What follows a metadata block's header.
    pub fn body(&self) -> &[u8] {
        &self.bytes[HEADER_BYTES..]
    }

    /// The bytes to change. Other clones keep the old ones.
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        Arc::make_mut(&mut self.bytes)
    }

    /// Checks, once, that this is sound metadata.
    pub fn verify(&mut self, address: BlockNo, checksum_seed: ChecksumSeed) -> Result<(), Corruption> {
        if self.kind.is_none() {
            self.kind = Some(checksum_seed.verify(address, &self.bytes)?);
        }
        Ok(())
    }

    /// Whether both are clones of one version.
    pub fn is_same_version(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.bytes, &other.bytes)
    }

    /// A copy that shares nothing with this one.
    pub(super) fn unshared(mut self) -> Self {
        self.bytes_mut();
        self
    }

    pub(super) fn is_shared(&self) -> bool {
        Arc::strong_count(&self.bytes) > 1
    }
}

impl Deref for Block {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}
