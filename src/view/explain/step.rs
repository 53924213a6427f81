//! The steps of a story. Their fields are the JSON of `explain --json`, which `docs/explain.md` lays out.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::fs::format::InodeNo;

/// A file, and its path at the time of the step, if one was found. Paths and names are escaped.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct FileLabel {
    pub inode: u64,
    pub path: Option<String>,
}

impl From<InodeNo> for FileLabel {
    fn from(inode: InodeNo) -> Self {
        Self { inode: inode.0, path: None }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ChangeKind {
    Added,
    Changed,
    Removed,
}

/// One field of an inode or of the ledger. A new inode has no old values.
#[derive(Serialize, Deserialize)]
pub struct FieldChange {
    pub field: String,
    pub old: Option<String>,
    pub new: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct FileCall {
    pub call: String,
    pub file: FileLabel,
    /// The new path, for a rename or a link.
    pub to: Option<String>,
    pub detail: Option<String>,
    /// The bytes of the file that were read, written or allocated.
    pub offset: Option<u64>,
    pub bytes: Option<u64>,
    /// Reads or writes that follow on from each other make one step.
    pub calls: u64,
}

/// A read or a write that reached the drive.
#[derive(Serialize, Deserialize)]
pub struct Transfer {
    /// As in a trace, except that the journal's are `record`, `commit-mark` and `journal-header`.
    pub kind: String,
    pub in_journal: bool,
    pub file: Option<FileLabel>,
    pub block: u64,
    pub blocks: u64,
    pub sector: u64,
    pub bytes: u64,
    pub from_cylinder: u32,
    pub to_cylinder: u32,
    pub seek: u64,
    pub cylinders_travelled: u64,
    pub disk_seconds: f64,
    pub buffered: bool,
    pub failed: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "step", rename_all = "kebab-case")]
pub enum StoryStep {
    Operation(FileCall),
    /// The command has ended, and `explain` makes its work durable.
    Sync,
    /// `explain --checkpoint` empties the journal.
    Checkpoint,
    /// The home addresses of the blocks that a record is to carry, by kind. What differs in them follows.
    Commit {
        blocks: BTreeMap<String, Vec<u64>>,
    },
    Inode {
        effect: ChangeKind,
        file: FileLabel,
        fields: Vec<FieldChange>,
    },
    Entry {
        effect: ChangeKind,
        directory: FileLabel,
        name: String,
        inode: u64,
    },
    Extent {
        effect: ChangeKind,
        file: FileLabel,
        file_block: u64,
        block: u64,
        blocks: u64,
        written: bool,
    },
    /// The checksums of consecutive blocks of a file. That of a single block is given.
    Sum {
        effect: ChangeKind,
        file: FileLabel,
        file_block: u64,
        blocks: u64,
        sum: Option<String>,
    },
    Bitmap {
        bitmap: String,
        set: bool,
        block: u64,
        blocks: u64,
    },
    Ledger {
        fields: Vec<FieldChange>,
    },
    Read(Transfer),
    Write(Transfer),
    /// `writes` have been made since the flush before. If one was a record, this is its commit point.
    Flush {
        writes: u64,
        commits: bool,
        failed: bool,
    },
}

impl StoryStep {
    pub fn file_mut(&mut self) -> Option<&mut FileLabel> {
        match self {
            Self::Operation(FileCall { file, .. })
            | Self::Inode { file, .. }
            | Self::Extent { file, .. }
            | Self::Sum { file, .. }
            | Self::Entry { directory: file, .. } => Some(file),
            Self::Read(transfer) | Self::Write(transfer) => transfer.file.as_mut(),
            _ => None,
        }
    }
}

/// What is known once the last step has been taken.
#[derive(Default, Serialize, Deserialize)]
pub struct Ending {
    /// The drive's requests during the story, under the names that `stats` gives them.
    pub totals: crate::disk::Totals,
    /// Blocks that are durable in the journal and not yet home, from this command and from earlier ones.
    pub blocks_in_journal: usize,
    /// Steps beyond the limit, which only `totals` counts.
    pub steps_left_out: u64,
    /// Why the work could not be made durable.
    pub error: Option<String>,
}
