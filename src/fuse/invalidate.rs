//! Telling the kernel that what it has cached is out of date.
//!
//! Dropping a name takes its directory's lock, and dropping a file's pages takes theirs. The kernel may
//! have either lock while it waits for a reply, so neither is dropped from inside a request. Dropping attributes
//! takes no lock, and no request locks the pages of a listing, so those two are safe anywhere.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::Ordering::SeqCst;

use nix::errno::Errno;
use zerocopy::IntoBytes;

use super::bridge::Bridge;
use crate::fs::format::{FileKind, InodeNo};
use crate::fs::{Caller, FsEvent, RenameMode, SetMetadata};

const FUSE_NOTIFY_INVAL_INODE: u32 = 2;

impl Bridge {
    /// Called after every change, on the thread that made it. The kernel knows of its own, but not of a shell's.
    pub fn observe(&self, caller: &dyn Caller, change: &FsEvent) {
        self.follow_names(change);
        match *change {
            FsEvent::XattrSet { inode, name: b"system.posix_acl_access", .. } => self.note_stale_mode(inode),
            FsEvent::MetadataSet { inode, .. } if !caller.is_kernel() => self.note_stale_mode(inode),
            _ => {}
        }
        if !caller.is_kernel() {
            self.drop_what_changed(change);
        }
    }

    fn follow_names(&self, change: &FsEvent) {
        match *change {
            FsEvent::Created { parent, name: Some(name), metadata, .. } => {
                self.note_name(metadata.inode, parent, name)
            }
            FsEvent::Linked { parent, name, inode } => self.note_name(inode, parent, name),
            FsEvent::Renamed { from, to, mode, inode, replaced } => {
                self.note_move(inode, from.0, to);
                if let (RenameMode::Exchange, Some(other)) = (mode, replaced) {
                    self.note_move(other, to.0, from);
                }
            }
            _ => {}
        }
    }

    /// A directory's listing has its parent's number in `..`, which the kernel overlooks in its own renames.
    fn note_move(&self, inode: InodeNo, old_parent: InodeNo, (parent, name): (InodeNo, &[u8])) {
        self.note_name(inode, parent, name);
        if old_parent != parent && self.files.metadata(inode).is_ok_and(|it| it.kind == FileKind::Directory) {
            self.drop_contents(inode);
        }
    }

    fn drop_what_changed(&self, change: &FsEvent) {
        match *change {
            FsEvent::Created { parent, name: Some(name), .. } => self.drop_name(parent, name),
            FsEvent::Linked { parent, name, inode } | FsEvent::Removed { parent, name, inode } => {
                self.drop_attributes(inode);
                self.drop_name(parent, name);
            }
            FsEvent::Renamed { from, to, inode, replaced, .. } => {
                replaced.into_iter().chain([inode]).for_each(|inode| self.drop_attributes(inode));
                self.drop_name(to.0, to.1);
                self.drop_name(from.0, from.1);
            }
            FsEvent::Wrote { inode, .. }
            | FsEvent::RangeReplaced { inode }
            | FsEvent::Fallocated { inode, .. }
            | FsEvent::MetadataSet { inode, set: SetMetadata { size: Some(_), .. } } => {
                self.refresh_file(inode)
            }
            FsEvent::MetadataSet { inode, .. } | FsEvent::XattrSet { inode, .. } => {
                self.drop_attributes(inode)
            }
            FsEvent::Created { name: None, .. } | FsEvent::Synced { .. } => {}
        }
    }

    /// Drops a file's attributes and ACLs.
    pub fn drop_attributes(&self, inode: InodeNo) {
        self.report(self.notifier.inval_inode(self.numbering.node(inode), -1, 0));
    }

    /// Drops a file's attributes, and its pages or its listing. What a mapping has stored is written back first.
    pub fn drop_contents(&self, inode: InodeNo) {
        self.report(self.notifier.inval_inode(self.numbering.node(inode), 0, 0));
    }

    /// Drops all that is cached of a regular file, and puts its size right.
    fn refresh_file(&self, inode: InodeNo) {
        // First, or the old last page would show zeros where the new bytes belong.
        self.drop_contents(inode);
        if !self.evict(inode) {
            let told = self.own_calls.tell_size(inode);
            self.has_untold_size.fetch_or(told.is_err(), SeqCst);
            self.report(told);
            // Until now, the kernel may have been appending to the wrong pages.
            self.drop_contents(inode);
        }
    }

    /// Has the kernel forget a file that no program is using, and says whether it is gone. It then has no size to mend.
    fn evict(&self, inode: InodeNo) -> bool {
        let node = self.numbering.node(inode);
        // Before Linux 6.18 this fails, and only a file that the kernel never had is found gone.
        self.notifier.prune(&[node]).ok();
        // INVAL_INODE of the attributes alone. fuser would hide the ENOENT.
        let header = [size_of::<[u64; 5]>() as u32, FUSE_NOTIFY_INVAL_INODE, 0, 0];
        let notification = [header.as_bytes(), [node.0 as i64, -1, 0].as_bytes()].concat();
        nix::unistd::write(&self.connection.device, &notification) == Err(Errno::ENOENT)
    }

    /// Drops a name, or the knowledge that it is missing, and the directory's listing.
    fn drop_name(&self, parent: InodeNo, name: &[u8]) {
        self.report(self.notifier.inval_entry(self.numbering.node(parent), OsStr::from_bytes(name)));
        self.drop_contents(parent);
    }

    fn report(&self, outcome: io::Result<()>) {
        if let Err(error) = outcome
            && self.connection.is_open()
        {
            log::warn!("cannot tell the kernel of a change: {error}");
        }
    }
}
