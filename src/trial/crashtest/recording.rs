//! A recorded run: what it did to files, in order, and how much it had printed by each step.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use super::scope::SyncScope;
use super::tears::{WriteSpan, partial_pages};
use super::times::{TimeChange, Times};
use crate::fs::format::{FileKind, InodeFlags, InodeNo};
use crate::fs::{Metadata, SetTime};
use crate::trial::rig::actors::Actor;

/// A file of any kind, by its place in [`RunRecording::origins`]. Unlike an inode number, it is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileNumber(pub usize);

/// A name in a directory.
pub type NameSlot = (FileNumber, Vec<u8>);

/// A file's extended attributes, ACLs included, by name.
pub type Attributes = BTreeMap<Vec<u8>, Arc<[u8]>>;

/// What a file was before the run, or when the run made it.
pub struct Origin {
    /// Its inode on the disk that the setup left, unless the run made it.
    pub inode: Option<InodeNo>,
    pub kind: FileKind,
    pub size: u64,
    pub ownership: Ownership,
    pub attributes: Attributes,
    pub device: u32,
    pub target: Vec<u8>,
    pub times: Times,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ownership {
    pub permissions: u16,
    pub uid: u32,
    pub gid: u32,
    pub flags: InodeFlags,
}

impl From<&Metadata> for Ownership {
    fn from(&Metadata { permissions, uid, gid, flags, .. }: &Metadata) -> Self {
        Self { permissions, uid, gid, flags }
    }
}

pub const MODE_BITS: u16 = 0o7777;

/// The parts of an [`Ownership`] that one step decides. It says nothing of the rest, which a lost step may have set.
#[derive(Clone, Copy, Default)]
pub struct OwnershipChange {
    /// Which bits of `permissions` count.
    pub mask: u16,
    pub permissions: u16,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub flags: Option<InodeFlags>,
}

impl Ownership {
    pub fn after(self, change: OwnershipChange) -> Self {
        Self {
            permissions: self.permissions & !change.mask | change.permissions & change.mask,
            uid: change.uid.unwrap_or(self.uid),
            gid: change.gid.unwrap_or(self.gid),
            flags: change.flags.unwrap_or(self.flags),
        }
    }
}

/// An edit, by its step and its place there.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EditId {
    pub step: usize,
    pub position: usize,
}

/// What becomes of one name.
pub struct Edit {
    pub slot: NameSlot,
    pub before: Option<FileNumber>,
    pub after: Option<FileNumber>,
    /// The edits that must survive a cut if this one does.
    pub needs: Vec<EditId>,
    /// The step that makes this durable, if any does.
    pub pinned_by: Option<usize>,
}

impl Edit {
    pub fn is_durable_at(&self, cut: usize) -> bool {
        self.pinned_by.is_some_and(|fsync| fsync < cut)
    }
}

pub fn is_exchange(edits: &[Edit]) -> bool {
    matches!(edits, [from, to] if from.after.is_some() && from.after == to.before)
}

pub enum Effect {
    /// A create, link or unlink has one edit. A rename has two: its departure, and then its arrival.
    Names {
        edits: Vec<Edit>,
    },
    /// `units` are the whole units that the write touches, as it left them. There are none if write-back has failed.
    Write {
        node: FileNumber,
        span: WriteSpan,
        units: Vec<u8>,
        digest: u64,
    },
    Truncate {
        node: FileNumber,
        old_size: u64,
        size: u64,
    },
    Fallocate {
        node: FileNumber,
        old_size: u64,
        cleared: Range<u64>,
        /// The bytes that it gives blocks to.
        allocated: Range<u64>,
        least_size: u64,
    },
    /// The access and modification times are given where they were set.
    Describe {
        node: FileNumber,
        ownership: OwnershipChange,
        times: [Option<SetTime>; 2],
        drops_capabilities: bool,
    },
    /// Setting an ACL sets the mode too.
    Attribute {
        node: FileNumber,
        ownership: OwnershipChange,
        name: Vec<u8>,
        value: Option<Arc<[u8]>>,
    },
    Fsync {
        node: FileNumber,
        scope: SyncScope,
    },
    /// sync or syncfs.
    Sync,
}

impl Effect {
    pub fn is_sync(&self) -> bool {
        matches!(self, Self::Fsync { .. } | Self::Sync)
    }

    /// The parts of pages that a truncation or a hole turns into zeros. They are written as data is, and so can reach
    /// the disk without the rest of the step.
    pub fn zeroed_edges(&self) -> Vec<Range<u64>> {
        match *self {
            Self::Truncate { old_size, size, .. } => partial_pages(size..u64::MAX, old_size),
            Self::Fallocate { old_size, ref cleared, .. } => partial_pages(cleared.clone(), old_size),
            _ => Vec::new(),
        }
    }

    /// The file that this changes, or the directory of the name: for a rename, of the new name.
    pub fn owner(&self) -> FileNumber {
        match *self {
            Self::Names { ref edits } => edits.last().expect("a change of names has edits").slot.0,
            Self::Write { node, .. }
            | Self::Truncate { node, .. }
            | Self::Fallocate { node, .. }
            | Self::Describe { node, .. }
            | Self::Attribute { node, .. }
            | Self::Fsync { node, .. } => node,
            Self::Sync => RunRecording::ROOT,
        }
    }
}

/// A point in a run.
#[derive(Clone, Copy)]
pub struct Moment {
    /// How many steps came before what began then.
    pub began: usize,
    /// The length of the output.
    pub printed: usize,
}

pub struct RunStep {
    pub effect: Effect,
    pub actor: Actor,
    /// How many steps came before this began. For a sync, which others can overtake, that may be less than its place.
    pub began: usize,
    pub times: Vec<TimeChange>,
    /// The length of the output just before this returned.
    pub printed_before: usize,
    /// The step that makes this one durable, if any does.
    pub pinned_by: Option<usize>,
}

#[derive(Default)]
pub struct RunRecording {
    /// The root is first.
    pub origins: Vec<Origin>,
    pub steps: Vec<RunStep>,
    pub output: Vec<u8>,
    /// The memory that the writes take.
    pub kept_bytes: usize,
    pub has_mapped_stores: bool,
    /// How many syncs save no data only because their range could not be seen.
    pub doubtful_syncs: usize,
    /// When a call was first made to fail.
    pub first_refusal: Option<Moment>,
}

impl RunRecording {
    pub const ROOT: FileNumber = FileNumber(0);

    pub fn origin(&self, node: FileNumber) -> &Origin {
        &self.origins[node.0]
    }

    pub fn has_changes(&self) -> bool {
        self.steps.iter().any(|step| !step.effect.is_sync())
    }

    /// The step at `index`, with the changes of names that have to survive if it does.
    pub fn foundation(&self, index: usize) -> BTreeSet<usize> {
        let (mut found, mut pending) = (BTreeSet::new(), vec![index]);
        while let Some(step) = pending.pop() {
            if let (true, Effect::Names { edits }) = (found.insert(step), &self.steps[step].effect) {
                pending.extend(edits.iter().flat_map(|edit| &edit.needs).map(|need| need.step));
            }
        }
        found
    }

    /// The files and directories whose fsyncs the step at `index` still lacks after `cut` steps.
    pub fn unsynced_owners(&self, index: usize, cut: usize) -> Vec<FileNumber> {
        match &self.steps[index].effect {
            _ if !self.is_at_risk(index, cut) => Vec::new(),
            Effect::Names { edits } if is_exchange(edits) => {
                edits.iter().filter(|edit| !edit.is_durable_at(cut)).map(|edit| edit.slot.0).collect()
            }
            effect => vec![effect.owner()],
        }
    }

    /// Whether a cut after `cut` steps can still lose the one at `index`.
    pub fn is_at_risk(&self, index: usize, cut: usize) -> bool {
        self.steps[index].pinned_by.is_none_or(|fsync| fsync >= cut)
    }

    /// The lengths that the output can have between step `cut` and the next, longest first. They are its length
    /// at each of those two steps, and at the end of each line that was printed in between.
    pub fn outputs_at(&self, cut: usize) -> Vec<usize> {
        let least = cut.checked_sub(1).map_or(0, |last| self.steps[last].printed_before);
        let most = self.steps.get(cut).map_or(self.output.len(), |next| next.printed_before);
        (least..=most)
            .rev()
            .filter(|&end| end == least || end == most || self.output[end - 1] == b'\n')
            .collect()
    }
}
