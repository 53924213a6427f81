//! The table of problem kinds: the message and remedy of each, and whether a file may have lost something.
//! The scan finds problems and repair applies remedies.

use std::fmt;

use crate::fs::format::{Bitmap, BlockNo, Cookie, Corruption, Feature, Group, InodeNo};
use crate::text::{Escaped, counted};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProblemKind {
    #[error("block {0} cannot be read")]
    Unreadable(BlockNo),
    #[error("{} of its data cannot be read, from block {first} on", counted(*.blocks, "block"))]
    UnreadableData { first: BlockNo, blocks: usize },
    #[error("a bit has flipped in its byte {offset}, in block {block}")]
    FlippedBit { offset: u64, block: BlockNo },
    #[error("its bytes {start} to {} do not match their checksums", .end - 1)]
    DamagedData { start: u64, end: u64 },
    #[error("inode block {0} is bad")]
    InodesInBadBlock(BlockNo),
    #[error("some of its contents lie in bad block {0}")]
    ContentsInBadBlock(BlockNo),
    #[error("some of its extended attributes lie in bad block {0}")]
    XattrsInBadBlock(BlockNo),
    #[error("block {0} is bad, and free to be used again")]
    FreeBadBlock(BlockNo),
    #[error("block {0} is bad, and what it holds has no other place")]
    Immovable(BlockNo),

    #[error("the superblock is damaged")]
    Superblock,
    #[error("the superblock's backup in block {0} is damaged")]
    Backup(BlockNo),
    #[error("the disk uses the feature {}, and its superblock does not say so", .0.name())]
    UnflaggedFeature(Feature),
    #[error("the journal's header is damaged")]
    JournalHeader,
    #[error("the journal is damaged at block {0}, so the last changes before the crash may be lost")]
    JournalRecord(BlockNo),
    #[error("a damaged journal record held part of it")]
    InDamagedRecord,

    #[error("inode block {0} is damaged: {1}")]
    InodeBlock(BlockNo, Corruption),
    #[error("its inode looks whole, but lies in damaged block {0}")]
    InDamagedBlock(BlockNo),
    #[error("its inode has an impossible {0}")]
    InodeField(&'static str),
    #[error("its inode is damaged beyond use")]
    Inode,
    #[error("the root directory is lost")]
    Root,
    #[error("the target of this symbolic link is damaged")]
    Symlink,

    #[error("block {0} of its tree is damaged: {1}")]
    Node(BlockNo, Corruption),
    #[error("block {0} of its tree belongs to another tree too")]
    SharedNode(BlockNo),
    #[error("some of its extents are impossible")]
    Extents,
    #[error("some of its checksums are malformed")]
    Sums,
    #[error("its extent at block {0} has blocks that are claimed twice")]
    SharedBlocks(BlockNo),
    #[error("it is a special file, yet has contents")]
    SpecialContents,
    #[error("its extended attributes are damaged")]
    Xattrs,
    #[error("some of its entries are malformed")]
    Entries,
    #[error("it holds a name twice")]
    DuplicateName,
    #[error("its index does not match its entries")]
    Index,
    #[error("its next cookie is not above those in use")]
    NextCookie,
    #[error("it names inode {0}, which is free or lost")]
    Dangling(InodeNo),
    #[error("its entry and its inode disagree about its type")]
    EntryKind,
    #[error("it is one name too many for inode {0}")]
    ExtraName(InodeNo),
    #[error("the directory is its own ancestor")]
    Cycle,

    #[error("no directory holds it")]
    Unattached,

    #[error("it has flags that such a file cannot have")]
    InodeFlags,
    #[error("its link count is {stored} and should be {counted}")]
    Links { stored: u32, counted: u32 },
    #[error("its parent is given as inode {stored} and should be {actual}")]
    Parent { stored: InodeNo, actual: InodeNo },
    #[error("its block counts should be {content} for contents and {xattrs} for attributes")]
    BlockCounts { content: u64, xattrs: u8 },
    #[error("it has data past its size, up to byte {end}")]
    DataPastSize { end: u64 },
    #[error("the orphan list is broken")]
    OrphanList,

    #[error("the ledger is damaged: {0}")]
    Ledger(Corruption),
    #[error("the ledger's counts of blocks and inodes are wrong")]
    LedgerCounts,
    #[error("the file server's table of users, inode {0}, is lost")]
    UserTable(InodeNo),
    #[error("the ledger does not lead to the file server's table of users, inode {0}")]
    ForgottenUserTable(InodeNo),
    #[error("block {0} of the group table is damaged")]
    GroupTable(BlockNo),
    #[error("the counts of group {} are wrong", .0.0)]
    GroupCounts(Group),
    #[error("the {bitmap:?} bitmap of group {}, block {block}, is damaged", .group.0)]
    BitmapBlock { group: Group, bitmap: Bitmap, block: BlockNo },
    #[error("the {bitmap:?} bitmap of group {} is wrong, first about block {first}", .group.0)]
    BitmapBits { group: Group, bitmap: Bitmap, first: BlockNo },
}

/// What repair does about a problem, roughly in the order in which it does so.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Remedy {
    #[error("copy it from a sound one")]
    CopySuperblock,
    #[error("set the feature's flag")]
    SetFeature,
    #[error("replay what is sound and start the journal afresh")]
    RestartJournal,
    #[error("write it again, and stop using it if that does not help")]
    RewriteBlock,
    #[error("put zeros in place of the bad sectors")]
    ZeroSectors,
    #[error("keep what is sound")]
    RewriteInodes,
    #[error("remove it")]
    ClearInode,
    #[error("make a new one")]
    MakeRoot,
    #[error("keep the attributes that are whole")]
    RebuildXattrs,
    #[error("rebuild it from what is sound")]
    RebuildContents,
    #[error("give it copies of shared data, and holes in place of metadata")]
    Unshare,
    #[error("correct the entry")]
    CorrectEntry,
    #[error("remove the entry")]
    RemoveEntry,
    #[error("move them to a sound block")]
    MoveOut,
    #[error("put it in /lost+found")]
    Reconnect,
    #[error("give it to /lost+found/bad-blocks")]
    Retire,
    #[error("correct it")]
    CorrectInode,
    #[error("link it anew")]
    RelinkOrphans,
    #[error("work it out from the files")]
    Recount,
    #[error("flip it back")]
    FlipBack,
    #[error("record them as lost")]
    RecordLoss,
    #[error("leave it")]
    Leave,
}

impl ProblemKind {
    /// The remedy, and whether the subject may have lost contents, attributes or its name.
    fn row(self) -> (Remedy, bool) {
        use {ProblemKind::*, Remedy::*};
        const LOSS: bool = true;
        const HARMLESS: bool = false;
        match self {
            // Rewriting the block destroys data that a retry or a rescue tool might still read.
            Unreadable(_) => (RewriteBlock, LOSS),
            UnreadableData { .. } => (ZeroSectors, LOSS),
            FlippedBit { .. } => (FlipBack, HARMLESS),
            DamagedData { .. } => (RecordLoss, LOSS),
            InodesInBadBlock(_) | ContentsInBadBlock(_) | XattrsInBadBlock(_) => (MoveOut, HARMLESS),
            FreeBadBlock(_) => (Retire, HARMLESS),
            Immovable(_) => (Leave, HARMLESS),
            Superblock | Backup(_) => (CopySuperblock, HARMLESS),
            UnflaggedFeature(_) => (SetFeature, HARMLESS),
            JournalHeader => (RestartJournal, HARMLESS),
            JournalRecord(_) | InDamagedRecord => (RestartJournal, LOSS),
            InodeBlock(..) => (RewriteInodes, HARMLESS),
            InDamagedBlock(_) | InodeField(_) => (RewriteInodes, LOSS),
            Inode | Symlink => (ClearInode, LOSS),
            Root => (MakeRoot, LOSS),
            Xattrs => (RebuildXattrs, LOSS),
            Node(..) | SharedNode(_) | Extents | Entries | DuplicateName => (RebuildContents, LOSS),
            SharedBlocks(_) => (Unshare, LOSS),
            SpecialContents | Sums | Index | NextCookie => (RebuildContents, HARMLESS),
            EntryKind => (CorrectEntry, HARMLESS),
            Dangling(_) | ExtraName(_) | Cycle => (RemoveEntry, LOSS),
            Unattached => (Reconnect, LOSS),
            InodeFlags | Links { .. } | Parent { .. } | BlockCounts { .. } => (CorrectInode, HARMLESS),
            DataPastSize { .. } => (CorrectInode, LOSS),
            OrphanList => (RelinkOrphans, HARMLESS),
            Ledger(_) | LedgerCounts | ForgottenUserTable(_) => (Recount, HARMLESS),
            UserTable(_) => (Recount, LOSS),
            GroupTable(_) | GroupCounts(_) | BitmapBlock { .. } | BitmapBits { .. } => (Recount, HARMLESS),
        }
    }
}

/// The object that has a problem.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject {
    Disk,
    File(InodeNo),
    /// An entry of this directory.
    Entry(InodeNo, Cookie),
}

/// One thing that is wrong. It displays as a line of plain text.
#[derive(Clone, PartialEq, Eq)]
pub struct Problem {
    pub kind: ProblemKind,
    pub subject: Subject,
    /// The subject's path. If it is not reachable from the root, the path starts with `#` and an inode
    /// number.
    pub path: Option<Vec<u8>>,
}

impl Problem {
    pub fn remedy(&self) -> Remedy {
        self.kind.row().0
    }

    /// Whether the remedy puts everything back as it was.
    pub fn is_harmless(&self) -> bool {
        !self.kind.row().1
    }

    /// The path of the file that may have lost contents, xattrs or its name.
    pub fn victim(&self) -> Option<&[u8]> {
        self.path.as_deref().filter(|_| !self.is_harmless())
    }

    /// The inode that the remedy changes.
    pub fn inode(&self) -> Option<InodeNo> {
        match self.subject {
            Subject::Disk => None,
            Subject::File(inode) | Subject::Entry(inode, _) => Some(inode),
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.path {
            Some(path) => write!(f, "{}: {}", Escaped(path), self.kind),
            None => self.kind.fmt(f),
        }
    }
}

impl fmt::Debug for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
