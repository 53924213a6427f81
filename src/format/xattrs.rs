//! Extended attributes. All of an inode's are one string of bytes, stored as a blob.
//!
//! A blob is a tree whose item `n` holds the string's `n`th chunk; only the last chunk may be short.
//! A symbolic link's target is a blob too.

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::Corruption;

pub const BLOB_CHUNK_BYTES: usize = 256;
/// Room for the largest value that Linux passes, with some to spare.
pub const MAX_XATTRS_BYTES: usize = 68 << 10;

/// What comes before each name and value.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct XattrHeader {
    name_bytes: u8,
    value_bytes: U32,
}
const _: () = assert!(size_of::<XattrHeader>() == 5);

/// Full names (`user.colour`) and their values, oldest first. ACLs are among them, as Linux encodes them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Xattrs(pub Vec<(Vec<u8>, Vec<u8>)>);

impl Xattrs {
    pub fn parse(mut blob: &[u8]) -> Result<Self, Corruption> {
        let mut xattrs = Vec::new();
        while !blob.is_empty() {
            let (head, rest) = XattrHeader::ref_from_prefix(blob).map_err(|_| Corruption::Blob)?;
            let (name, rest) = rest.split_at_checked(head.name_bytes.into()).ok_or(Corruption::Blob)?;
            let (value, rest) =
                rest.split_at_checked(head.value_bytes.get() as usize).ok_or(Corruption::Blob)?;
            if name.is_empty() || name.contains(&0) {
                return Err(Corruption::Blob);
            }
            xattrs.push((name.to_vec(), value.to_vec()));
            blob = rest;
        }
        Ok(Self(xattrs))
    }

    pub fn to_blob(&self) -> Vec<u8> {
        let mut blob = Vec::new();
        for (name, value) in &self.0 {
            let head = XattrHeader { name_bytes: name.len() as u8, value_bytes: (value.len() as u32).into() };
            blob.extend([head.as_bytes(), name, value].into_iter().flatten());
        }
        blob
    }

    pub fn get(&self, name: &[u8]) -> Option<&[u8]> {
        self.0.iter().find(|(known, _)| known == name).map(|(_, value)| value.as_slice())
    }

    /// Adds, replaces or, given `None`, removes one.
    pub fn set(&mut self, name: &[u8], value: Option<&[u8]>) {
        match (self.0.iter().position(|(known, _)| known == name), value) {
            (Some(index), Some(value)) => self.0[index].1 = value.to_vec(),
            (Some(index), None) => drop(self.0.remove(index)),
            (None, Some(value)) => self.0.push((name.to_vec(), value.to_vec())),
            (None, None) => {}
        }
    }
}
