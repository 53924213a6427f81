//! `-o uid=,gid=`: showing every file as one owner's. The kernel checks permissions against what it is shown.
//!
//! Invariant: the shown ids reach the disk only as the ids of a caller who creates a file.

use crate::fs::SetMetadata;

/// The ids that stand in for those on the disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShownOwner {
    pub uid: Option<u32>,
    pub gid: Option<u32>,
}

impl ShownOwner {
    /// `set`, without a change of owner to the shown one. `cp -p` and `tar` make that change, to copy what they saw.
    pub fn leave_out_of(self, set: &SetMetadata) -> SetMetadata {
        SetMetadata {
            uid: set.uid.filter(|&uid| self.uid != Some(uid)),
            gid: set.gid.filter(|&gid| self.gid != Some(gid)),
            drop_set_id: set.drop_set_id || set.uid.is_some() || set.gid.is_some(),
            ..*set
        }
    }
}
