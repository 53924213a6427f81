//! The items of a directory's tree. Each name has two.
//!
//! - The entry has the key 2^63 + its cookie. Cookies only grow, so entries list in creation order.
//! - The index item has a key from [`name_keys`], and the cookie (8 bytes) as its value.
//!
//! `.` and `..` are not stored.

use std::ops::Range;

use siphasher::sip::SipHasher13;
use uuid::Uuid;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{Corruption, FileKind, InodeNo};

pub const MAX_NAME_BYTES: usize = 255;
const ENTRY_KEYS: u64 = 1 << 63;

/// An entry's place in its directory's listing. It is never given to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cookie(pub u64);

impl Cookie {
    /// 0 starts a listing, and 1 and 2 stand for `.` and `..`.
    pub const FIRST: Self = Self(3);
    pub const MAX: Self = Self(1 << 62);

    /// The key of the entry.
    pub fn key(self) -> u64 {
        ENTRY_KEYS | self.0
    }

    /// The cookie that a key holds, or `None` for the key of an index item.
    pub fn from_key(key: u64) -> Option<Self> {
        key.checked_sub(ENTRY_KEYS).map(Self)
    }

    /// Reads the value of an index item.
    pub fn parse(value: &[u8]) -> Result<Self, Corruption> {
        let cookie = value.try_into().map(u64::from_le_bytes).map(Self).ok();
        cookie.filter(|cookie| (Self::FIRST..Self::MAX).contains(cookie)).ok_or(Corruption::DirectoryEntry)
    }

    /// The value of an index item.
    pub fn value(self) -> [u8; 8] {
        self.0.to_le_bytes()
    }
}

/// The keys that a name's index item may have: 55 bits of its hash, then any 8 bits not yet taken.
/// The UUID keys the hash, so that users cannot choose names that collide.
pub fn name_keys(uuid: Uuid, name: &[u8]) -> Range<u64> {
    let first = SipHasher13::new_with_key(uuid.as_bytes()).hash(name) >> 9 << 8;
    first..first + 256
}

/// What comes before the name in an entry's value.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct EntryHeader {
    inode: U64,
    kind: u8,
}
const _: () = assert!(size_of::<EntryHeader>() == 9);

/// A name, and the file that it names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DirectoryEntry<'a> {
    pub name: &'a [u8],
    pub inode: InodeNo,
    pub kind: FileKind,
}

impl<'a> DirectoryEntry<'a> {
    pub fn is_valid_name(name: &[u8]) -> bool {
        (1..=MAX_NAME_BYTES).contains(&name.len())
            && !matches!(name, b"." | b"..")
            && !name.iter().any(|byte| matches!(byte, b'/' | 0))
    }

    pub fn parse(value: &'a [u8]) -> Result<Self, Corruption> {
        let (head, name) = EntryHeader::ref_from_prefix(value).map_err(|_| Corruption::DirectoryEntry)?;
        match FileKind::from_code(head.kind) {
            Some(kind) if Self::is_valid_name(name) => {
                Ok(Self { name, inode: InodeNo(head.inode.get()), kind })
            }
            _ => Err(Corruption::DirectoryEntry),
        }
    }

    pub fn value(&self) -> Vec<u8> {
        [EntryHeader { inode: self.inode.0.into(), kind: self.kind as u8 }.as_bytes(), self.name].concat()
    }
}
