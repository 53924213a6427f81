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
            let [name, value, rest] = Self::split_first(blob)?;
            xattrs.push((name.to_vec(), value.to_vec()));
            blob = rest;
        }
        Ok(Self(xattrs))
    }

    /// The first name in a blob, its value, and the rest of the blob.
    pub fn split_first(blob: &[u8]) -> Result<[&[u8]; 3], Corruption> {
        let (head, rest) = XattrHeader::ref_from_prefix(blob).map_err(|_| Corruption::Blob)?;
        let (name, rest) = rest.split_at_checked(head.name_bytes.into()).ok_or(Corruption::Blob)?;
        let (value, rest) = rest.split_at_checked(head.value_bytes.get() as usize).ok_or(Corruption::Blob)?;
        if name.is_empty() || name.contains(&0) { Err(Corruption::Blob) } else { Ok([name, value, rest]) }
    }

    /// One xattr's part of a blob.
    pub fn encode(name: &[u8], value: &[u8]) -> Vec<u8> {
        let head = XattrHeader { name_bytes: name.len() as u8, value_bytes: (value.len() as u32).into() };
        [head.as_bytes(), name, value].concat()
    }

    pub fn to_blob(&self) -> Vec<u8> {
        self.0.iter().flat_map(|(name, value)| Self::encode(name, value)).collect()
    }
}
