//! `chattr` and `lsattr`.

use super::Files;
use crate::course::file_server::protocol::flags::{self, FlagChange};
use crate::course::file_server::protocol::refusal::{About, Outcome};
use crate::fs::{Access, FollowLast, SetMetadata};

impl Files<'_, '_> {
    /// As in Linux, it takes the right to read the file.
    pub fn show_flags(&self, path: &[u8]) -> Outcome<String> {
        let file = self.find(path, FollowLast::Yes)?;
        self.file_system.check_access(self.user, file.reference.inode(), Access::READ).about(path)?;
        Ok(flags::shown(file.metadata.flags))
    }

    /// Returns the resulting flags.
    pub fn change_flags(&self, path: &[u8], change: FlagChange) -> Outcome<String> {
        let file = self.find(path, FollowLast::Yes)?;
        let set = SetMetadata { flags: Some(change.applied_to(file.metadata.flags)), ..Default::default() };
        let result = self.file_system.set_metadata(self.user, file.reference.inode(), &set).about(path)?;
        self.sync(file.reference.inode())?;
        Ok(flags::shown(result.flags))
    }
}
