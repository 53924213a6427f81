//! The flags of chattr(1). They have Linux's values, on the disk as in `FS_IOC_GETFLAGS`.

use super::FileKind;

bitflags::bitflags! {
    /// What `lsattr` shows of a file.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct InodeFlags: u32 {
        /// Each change is durable before it returns.
        const SYNC = 0x8;
        /// Nothing may change, and no name may come or go.
        const IMMUTABLE = 0x10;
        /// A file may only grow at its end, and a directory only gain names.
        const APPEND = 0x20;
        /// For backup programs, which are to skip the file.
        const NO_DUMP = 0x40;
        const NO_ATIME = 0x80;
        /// Each change of a directory's names is durable before it returns.
        const DIRECTORY_SYNC = 0x1_0000;

        // As on ext4, these are kept and have no effect.
        const SECURE_DELETE = 0x1;
        const UNDELETE = 0x2;
        const COMPRESS = 0x4;
        const NO_TAIL = 0x8000;
        const TOP_DIRECTORY = 0x2_0000;
    }
}

impl InodeFlags {
    /// The flags that bind even root, and that only root may change.
    pub const PROTECTING: Self = Self::IMMUTABLE.union(Self::APPEND);

    /// In the order in which `lsattr` prints them.
    const LETTERS: [(char, Self); 11] = [
        ('s', Self::SECURE_DELETE),
        ('u', Self::UNDELETE),
        ('S', Self::SYNC),
        ('D', Self::DIRECTORY_SYNC),
        ('i', Self::IMMUTABLE),
        ('a', Self::APPEND),
        ('d', Self::NO_DUMP),
        ('A', Self::NO_ATIME),
        ('c', Self::COMPRESS),
        ('t', Self::NO_TAIL),
        ('T', Self::TOP_DIRECTORY),
    ];

    pub fn from_letter(letter: char) -> Option<Self> {
        Self::LETTERS.into_iter().find_map(|(known, flag)| (known == letter).then_some(flag))
    }

    pub fn letters(self) -> String {
        Self::LETTERS.into_iter().filter(|&(_, flag)| self.contains(flag)).map(|(letter, _)| letter).collect()
    }

    /// The flags that a file of this type can have. A device has none, since its number takes their place.
    pub fn possible_for(kind: FileKind) -> Self {
        match kind {
            FileKind::Directory => Self::all(),
            FileKind::File => Self::all() - Self::DIRECTORY_SYNC - Self::TOP_DIRECTORY,
            FileKind::Symlink | FileKind::Fifo | FileKind::Socket => Self::NO_DUMP | Self::NO_ATIME,
            FileKind::CharacterDevice | FileKind::BlockDevice => Self::empty(),
        }
    }

    /// What a new file gets from a directory with these flags.
    pub fn inherited_by(self, kind: FileKind) -> Self {
        (self - Self::PROTECTING - Self::TOP_DIRECTORY) & Self::possible_for(kind)
    }
}
