//! A recorded run: what it did to files, in order, and how much it had printed by each step.

use std::ops::Range;

use crate::format::{FileKind, InodeNo};
use crate::fs::{Metadata, SetTime};

/// A write can be torn at multiples of this.
pub const SECTOR_BYTES: u64 = 512;

/// A file of any kind, by its place in [`Recording::origins`]. Unlike an inode number, it is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Node(pub usize);

/// A name in a directory.
pub type Slot = (Node, Vec<u8>);

/// What a file was before the run, or when the run made it.
pub struct Origin {
    /// Its inode on the disk that the setup left, unless the run made it.
    pub inode: Option<InodeNo>,
    pub kind: FileKind,
    pub size: u64,
    pub ownership: Ownership,
    pub device: u32,
    pub target: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ownership {
    pub permissions: u16,
    pub uid: u32,
    pub gid: u32,
}

impl From<&Metadata> for Ownership {
    fn from(&Metadata { permissions, uid, gid, .. }: &Metadata) -> Self {
        Self { permissions, uid, gid }
    }
}

/// What becomes of one name.
pub struct Edit {
    pub slot: Slot,
    pub before: Option<Node>,
    pub after: Option<Node>,
}

pub enum Effect {
    /// A create, link, unlink or rename, which is atomic. It `needs` the steps that it builds on.
    Names {
        edits: Vec<Edit>,
        needs: Vec<usize>,
    },
    /// `sectors` are the whole sectors that `written` touches, as the write left them.
    Write {
        node: Node,
        written: Range<u64>,
        sectors: Vec<u8>,
        digest: u64,
        grows: bool,
    },
    Truncate {
        node: Node,
        size: u64,
    },
    Fallocate {
        node: Node,
        cleared: Range<u64>,
        least_size: u64,
    },
    /// The access and modification times are given where they were set.
    Describe {
        node: Node,
        ownership: Ownership,
        times: [Option<SetTime>; 2],
    },
    Attribute {
        node: Node,
        ownership: Ownership,
        name: Vec<u8>,
        value: Option<Vec<u8>>,
    },
    Fsync {
        node: Node,
    },
}

impl Effect {
    /// The files and directories whose fsync makes this durable.
    pub fn owners(&self) -> Vec<Node> {
        match *self {
            Self::Names { ref edits, .. } => edits.iter().map(|edit| edit.slot.0).collect(),
            Self::Write { node, .. }
            | Self::Truncate { node, .. }
            | Self::Fallocate { node, .. }
            | Self::Describe { node, .. }
            | Self::Attribute { node, .. }
            | Self::Fsync { node } => vec![node],
        }
    }
}

pub struct Step {
    pub effect: Effect,
    /// The length of the output when this began.
    pub printed_before: usize,
    /// The step that makes this one durable, if any does.
    pub pinned_by: Option<usize>,
}

#[derive(Default)]
pub struct Recording {
    /// The root is first.
    pub origins: Vec<Origin>,
    pub steps: Vec<Step>,
    pub output: Vec<u8>,
}

impl Recording {
    pub const ROOT: Node = Node(0);

    pub fn origin(&self, node: Node) -> &Origin {
        &self.origins[node.0]
    }

    /// Whether a cut after `cut` steps can still lose the one at `index`.
    pub fn is_at_risk(&self, index: usize, cut: usize) -> bool {
        self.steps[index].pinned_by.is_none_or(|fsync| fsync >= cut)
    }

    /// How long the output can be after `cut` steps and before the next, longest first: at either end of that
    /// time, and after each line in between.
    pub fn outputs_at(&self, cut: usize) -> Vec<usize> {
        let least = cut.checked_sub(1).map_or(0, |last| self.steps[last].printed_before);
        let most = self.steps.get(cut).map_or(self.output.len(), |next| next.printed_before);
        (least..=most)
            .rev()
            .filter(|&end| end == least || end == most || self.output[end - 1] == b'\n')
            .collect()
    }
}
