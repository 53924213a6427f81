//! Feature flags: the additions to format 1 that a disk uses.
//!
//! A flag is set when its addition is first used, so a disk that uses none stays open to every release. The
//! flag's field says what a release that does not know the flag may still do.

/// An addition to the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    /// Inodes may have the flags of `chattr`. A release that ignored them would change immutable files.
    InodeFlags,
    /// The journal's records may start at its header's `first_record`.
    MovedJournal,
    /// The disk has outgrown the group table in group 0, and the rest of the table lies in later groups.
    SplitGroupTable,
    /// The journal may leave a gap before each commit mark.
    SpacedJournal,
    /// The trees of regular files hold the checksums of their data.
    DataSums,
}

impl Feature {
    pub const ALL: &[Self] =
        &[Self::InodeFlags, Self::MovedJournal, Self::SplitGroupTable, Self::SpacedJournal, Self::DataSums];

    /// The name that `docs/format.md` and `inspect` use, and the flag.
    fn definition(self) -> (&'static str, Features) {
        let read_only = |bit: u32| Features { read_only: 1 << bit, ..Features::default() };
        let incompatible = |bit: u32| Features { incompatible: 1 << bit, ..Features::default() };
        match self {
            Self::InodeFlags => ("inode_flags", read_only(0)),
            Self::MovedJournal => ("moved_journal", incompatible(0)),
            Self::SplitGroupTable => ("split_group_table", incompatible(1)),
            Self::SpacedJournal => ("spaced_journal", incompatible(2)),
            Self::DataSums => ("data_sums", incompatible(3)),
        }
    }

    pub fn name(self) -> &'static str {
        self.definition().0
    }
}

/// A set of flags, known or not, as the superblock's three fields hold it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features {
    /// A program may ignore these.
    pub compatible: u32,
    /// A program must know these before it writes.
    pub read_only: u32,
    /// A program must know these before it reads.
    pub incompatible: u32,
}

impl From<Feature> for Features {
    fn from(feature: Feature) -> Self {
        feature.definition().1
    }
}

impl Features {
    fn combine(self, other: Self, operator: fn(u32, u32) -> u32) -> Self {
        Self {
            compatible: operator(self.compatible, other.compatible),
            read_only: operator(self.read_only, other.read_only),
            incompatible: operator(self.incompatible, other.incompatible),
        }
    }

    pub fn with(self, more: impl Into<Self>) -> Self {
        self.combine(more.into(), |own, more| own | more)
    }

    pub fn without(self, fewer: impl Into<Self>) -> Self {
        self.combine(fewer.into(), |own, fewer| own & !fewer)
    }

    pub fn contains(self, wanted: impl Into<Self>) -> bool {
        self.with(wanted) == self
    }

    /// Those of the set that this program knows.
    pub fn known(self) -> impl Iterator<Item = Feature> {
        Feature::ALL.iter().copied().filter(move |&feature| self.contains(feature))
    }

    /// Those of the set that a later release has defined.
    pub fn unknown(self) -> Self {
        self.known().fold(self, Self::without)
    }
}
