//! POSIX access control lists, in the encoding that Linux gives their xattrs.
//!
//! Three entries of an ACL mirror the mode: the owner's, the mask (or else the group's), and others'.

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::fs::error::Result;
use crate::fs::format::Corruption;
use crate::fs::ops::{Access, Caller};
use crate::fs::store::{File, Store};

pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u16 = 0x01;
const NAMED_USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const NAMED_GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;
const NO_ID: u32 = u32::MAX;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct AclEntry {
    tag: U16,
    permissions: U16,
    id: U32,
}

/// Whom an entry is for, in the order of the entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum AclTag {
    Owner,
    User(u32),
    OwningGroup,
    Group(u32),
    Mask,
    Others,
}

/// A well-formed ACL.
pub struct Acl(Vec<AclEntry>);

impl Acl {
    pub fn parse(value: &[u8]) -> Option<Self> {
        let entries = <[AclEntry]>::ref_from_bytes(value.strip_prefix(&VERSION)?).ok()?;
        let count = |tag: u16| entries.iter().filter(|entry| entry.tag == tag).count();
        let named = count(NAMED_USER) + count(NAMED_GROUP);
        let well_formed = entries.is_sorted_by_key(|entry| entry.tag)
            && entries.iter().all(|entry| entry.permissions <= 7)
            && [OWNER, OWNING_GROUP, OTHERS].map(count) == [1; 3]
            && (usize::from(named > 0)..=1).contains(&count(MASK))
            && entries.len() == 3 + named + count(MASK);
        well_formed.then(|| Self(entries.to_vec()))
    }

    /// The ACL that grants these permissions, if that is a well-formed one.
    pub fn of(mut entries: Vec<(AclTag, u16)>) -> Option<Self> {
        entries.sort_unstable();
        let encode = |(tag, permissions): (AclTag, u16)| {
            let (tag, id) = match tag {
                AclTag::Owner => (OWNER, NO_ID),
                AclTag::User(uid) => (NAMED_USER, uid),
                AclTag::OwningGroup => (OWNING_GROUP, NO_ID),
                AclTag::Group(gid) => (NAMED_GROUP, gid),
                AclTag::Mask => (MASK, NO_ID),
                AclTag::Others => (OTHERS, NO_ID),
            };
            AclEntry { tag: tag.into(), permissions: permissions.into(), id: id.into() }
        };
        Self::parse(&Self(entries.into_iter().map(encode).collect()).to_value())
    }

    pub fn entries(&self) -> impl Iterator<Item = (AclTag, u16)> {
        self.0.iter().map(|entry| {
            let tag = match entry.tag.get() {
                OWNER => AclTag::Owner,
                NAMED_USER => AclTag::User(entry.id.get()),
                OWNING_GROUP => AclTag::OwningGroup,
                NAMED_GROUP => AclTag::Group(entry.id.get()),
                MASK => AclTag::Mask,
                _ => AclTag::Others,
            };
            (tag, entry.permissions.get())
        })
    }

    /// One of a file's two ACLs.
    pub fn stored(store: &Store, file: &File, name: &[u8]) -> Result<Option<Self>> {
        let parse = |value: Vec<u8>| {
            Self::parse(&value).ok_or_else(|| store.damage_in(file.number, Corruption::Blob))
        };
        store.xattr(file, name)?.map(parse).transpose()
    }

    pub fn to_value(&self) -> Vec<u8> {
        [&VERSION, self.0.as_bytes()].concat()
    }

    /// Whether it says more than a mode can.
    pub fn is_extended(&self) -> bool {
        self.0.len() > 3
    }

    /// The entries that mirror the mode, each with the place of its bits there.
    fn mirrors(&self) -> [(usize, u16); 3] {
        let last = self.0.len() - 1;
        [(0, 6), (last - 1, 3), (last, 0)]
    }

    /// The nine permission bits that it mirrors.
    pub fn mode(&self) -> u16 {
        self.mirrors().iter().map(|&(index, shift)| self.0[index].permissions.get() << shift).sum()
    }

    pub fn set_mode(&mut self, mode: u16) {
        for (index, shift) in self.mirrors() {
            self.0[index].permissions = (mode >> shift & 7).into();
        }
    }

    /// The verdict for a caller who is not the owner.
    pub fn allows(&self, caller: &dyn Caller, owning_gid: u32, wanted: Access) -> bool {
        let grants = |bits: u16| Access::from_bits_truncate(bits).contains(wanted);
        let grants_masked = |entry: &AclEntry| grants(entry.permissions.get() & self.mode() >> 3);
        if let Some(entry) = self.0.iter().find(|entry| entry.tag == NAMED_USER && entry.id == caller.uid()) {
            return grants_masked(entry);
        }
        let is_callers_group = |entry: &&AclEntry| match entry.tag.get() {
            OWNING_GROUP => caller.is_in_group(owning_gid),
            NAMED_GROUP => caller.is_in_group(entry.id.get()),
            _ => false,
        };
        let mut groups = self.0.iter().filter(is_callers_group).peekable();
        if groups.peek().is_some() { groups.any(grants_masked) } else { grants(self.mode()) }
    }
}
