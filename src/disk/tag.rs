//! What a request is for. A disk only passes this on to traces and faults.

/// What the sectors of a request hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub enum Content {
    /// The sender did not say, as with every request from a network.
    #[default]
    Unknown,
    Data,
    /// Inodes, and the trees of extents and xattrs that hang from them.
    Inode,
    Directory,
    /// Bitmaps and the counts that sum them up.
    Bitmap,
    Journal,
    Superblock,
}

/// The label on a request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tag {
    pub content: Content,
    /// The inode number of the file that the request serves, if there is one.
    pub file: Option<u64>,
}

impl Tag {
    /// A request that serves no one file.
    pub const fn of(content: Content) -> Self {
        Self { content, file: None }
    }
}
