//! New files, and new names for old ones.

use crate::fs::error::{Error, Result};
use crate::fs::format::{FileKind, Inode, InodeNo, MAX_LINKS, MAX_SYMLINK_BYTES, Timestamp};
use crate::fs::ops::inode::access::{self, GROUP_EXECUTE, SET_GID, STICKY};
use crate::fs::ops::inode::acl::{ACCESS_ACL, Acl, DEFAULT_ACL};
use crate::fs::ops::inode::flags;
use crate::fs::ops::names::list::{find, open_directory};
use crate::fs::ops::{Access, Caller, Entry, FileSystem, FsCall, FsEvent, InodeRef, User};
use crate::fs::store::{File, Store};

/// What to create.
#[derive(Clone, Copy, Debug)]
pub struct NewFile<'a> {
    pub kind: FileKind,
    pub permissions: u16,
    /// Applies only where the directory has no default ACL.
    pub umask: u16,
    /// A device's number.
    pub device: u32,
    /// A symbolic link's target.
    pub target: &'a [u8],
}

impl<'a> NewFile<'a> {
    pub fn of(kind: FileKind, permissions: u16) -> Self {
        Self { kind, permissions, umask: 0, device: 0, target: b"" }
    }

    pub fn symlink(target: &'a [u8]) -> Self {
        Self { target, ..Self::of(FileKind::Symlink, 0o777) }
    }

    pub(in crate::fs::ops) fn check(&self, caller: &dyn Caller) -> Result<()> {
        match self.kind {
            FileKind::Symlink if self.target.is_empty() => Err(Error::NotFound),
            FileKind::Symlink if self.target.len() > MAX_SYMLINK_BYTES => Err(Error::NameTooLong),
            FileKind::Symlink if self.target.contains(&0) => {
                Err(Error::Invalid("a link's target cannot hold a NUL"))
            }
            _ if self.kind.is_device() && !caller.is_kernel() && !caller.is_privileged() => {
                Err(Error::NotPermitted)
            }
            _ => Ok(()),
        }
    }
}

/// The directory in which the caller wants to add `name`.
fn open_for_new_name(store: &Store, caller: &dyn Caller, parent: InodeNo, name: &[u8]) -> Result<File> {
    let directory = open_directory(store, caller, parent, Access::EXECUTE)?;
    if matches!(name, b"." | b"..") || find(store, &directory, name)?.is_some() {
        return Err(Error::Exists);
    }
    access::check(store, caller, &directory, Access::WRITE | Access::EXECUTE)?;
    Ok(directory)
}

/// Saves a directory whose entries changed.
pub fn save_directory(store: &mut Store, directory: &mut File, now: Timestamp) -> Result<()> {
    (directory.modified, directory.changed) = (now, now);
    store.save(directory)
}

/// Makes a file with no links yet, with the group, the ACLs and the flags that it inherits from `directory`.
pub fn new_file(
    store: &mut Store,
    caller: &dyn Caller,
    directory: &File,
    new: &NewFile,
    now: Timestamp,
) -> Result<File> {
    let is_directory = new.kind == FileKind::Directory;
    let mut mode = new.permissions & if is_directory { STICKY | 0o777 } else { 0o7777 };
    let mut gid = caller.gid();
    if directory.permissions() & SET_GID != 0 {
        gid = directory.gid.get();
        if is_directory {
            mode |= SET_GID;
        } else if mode & (SET_GID | GROUP_EXECUTE) == SET_GID | GROUP_EXECUTE
            && !access::may_keep_set_gid(caller, directory)
        {
            mode &= !SET_GID;
        }
    }
    let (mut default_acl, mut access_acl) = (None, None);
    match Acl::stored(store, directory, DEFAULT_ACL)? {
        _ if new.kind == FileKind::Symlink => mode = 0o777,
        None => mode &= !(new.umask & 0o777),
        Some(mut acl) => {
            default_acl = is_directory.then(|| acl.to_value());
            mode &= !0o777 | acl.mode();
            acl.set_mode(mode);
            access_acl = acl.is_extended().then(|| acl.to_value());
        }
    }
    let mut inode = Inode::new(new.kind, mode, now);
    (inode.uid, inode.gid) = (caller.uid().into(), gid.into());
    inode.device = if new.kind.is_device() { new.device } else { 0 }.into();
    inode.set_flags(directory.flags().inherited_by(new.kind));
    let mut file = store.allocate_inode(directory.number, inode)?;
    store.set_xattr(&mut file, DEFAULT_ACL, default_acl.as_deref())?;
    store.set_xattr(&mut file, ACCESS_ACL, access_acl.as_deref())?;
    if new.kind == FileKind::Symlink {
        store.set_link_target(&mut file, new.target)?;
    }
    Ok(file)
}

impl FileSystem {
    /// Creates a file of any kind under a name that is not taken.
    pub fn create(&self, caller: &dyn Caller, parent: InodeNo, name: &[u8], new: &NewFile) -> Result<Entry> {
        new.check(caller)?;
        self.begin_call(caller, &FsCall::Create { parent, name: Some(name), kind: new.kind })?;
        let entry = self.operate(caller, |store| {
            let now = self.now();
            let mut directory = open_for_new_name(store, caller, parent, name)?;
            let mut file = new_file(store, caller, &directory, new, now)?;
            file.links = 1.into();
            if file.is_directory() {
                (file.links, file.parent) = (2.into(), parent.0.into());
                directory.links += 1;
            }
            store.add_entry(&mut directory, name, &file)?;
            save_directory(store, &mut directory, now)?;
            store.save(&file)?;
            Ok(self.entry(store, &file))
        })?;
        let event = FsEvent::Created { parent, name: Some(name), new, metadata: &entry.metadata };
        self.finish_operation(caller, &event)?;
        Ok(entry)
    }

    /// Creates a regular file with no name, as `O_TMPFILE` does. It goes with its last reference, unless linked.
    pub fn create_unnamed(
        &self,
        caller: &dyn Caller,
        parent: InodeNo,
        permissions: u16,
        umask: u16,
    ) -> Result<Entry> {
        let new = &NewFile { umask, ..NewFile::of(FileKind::File, permissions) };
        self.begin_call(caller, &FsCall::Create { parent, name: None, kind: new.kind })?;
        let entry = self.operate(caller, |store| {
            let directory = match open_directory(store, caller, parent, Access::WRITE | Access::EXECUTE) {
                // ext4 answers O_TMPFILE in a removed directory with EPERM.
                Err(Error::NotFound) if store.file(parent)?.links == 0 => return Err(Error::NotPermitted),
                directory => directory?,
            };
            let file = new_file(store, caller, &directory, new, self.now())?;
            self.adopt_as_orphan(store, &file)
        })?;
        let event = FsEvent::Created { parent, name: None, new, metadata: &entry.metadata };
        self.finish_operation(caller, &event)?;
        Ok(entry)
    }

    /// Saves and references a new file that has no links. This must be the last step of its transaction.
    pub(in crate::fs::ops) fn adopt_as_orphan(&self, store: &mut Store, file: &File) -> Result<Entry> {
        store.save(file)?;
        store.set_orphan(file.number, true)?;
        let entry = self.entry(store, file);
        self.references.lock().lost_last_link(file.number);
        Ok(entry)
    }

    /// Gives a file another name.
    pub fn link(&self, caller: &dyn Caller, inode: InodeNo, parent: InodeNo, name: &[u8]) -> Result<Entry> {
        // Linking an O_TMPFILE takes it off the orphan list. A change of several transactions needs it there
        // for crash recovery, so the `write_back` lock keeps the two from overlapping.
        let active = self.active.enter(inode);
        let add_name = |store: &mut Store| {
            let mut directory = open_for_new_name(store, caller, parent, name)?;
            let mut file = store.file(inode)?;
            flags::check_rewrite(caller, &file)?;
            if file.is_directory() {
                return Err(Error::NotPermitted);
            }
            if file.links >= MAX_LINKS {
                return Err(Error::TooManyLinks);
            }
            if file.links == 0 {
                store.set_orphan(inode, false)?;
            }
            file.links += 1;
            file.changed = self.now();
            store.add_entry(&mut directory, name, &file)?;
            save_directory(store, &mut directory, file.changed)?;
            store.save(&file)?;
            self.references.lock().gained_first_link(inode);
            Ok(self.entry(store, &file))
        };
        let alone =
            || caller.wait().lock(&active.write_back).and_then(|_alone| self.update_for(caller, add_name));
        let entry = self.with_room(caller.wait(), alone)?;
        self.finish_operation(caller, &FsEvent::Linked { parent, name, inode })?;
        Ok(entry)
    }

    /// The file, in no directory, that holds the file server's users. `None` if there is none yet.
    pub fn user_table(&self) -> Result<Option<InodeRef>> {
        let number = self.volume.transact(|store| Ok(InodeNo::optional(store.ledger()?.user_table.get())))?;
        Ok(number.map(|number| self.reference(number)))
    }

    /// The user table, made empty if there is none.
    pub fn ensure_user_table(&self) -> Result<InodeRef> {
        let number = self.operate(&User::ROOT, |store| {
            if let Some(number) = InodeNo::optional(store.ledger()?.user_table.get()) {
                return Ok(number);
            }
            let mut inode = Inode::new(FileKind::File, 0o600, self.now());
            inode.links = 1.into();
            let mut table = store.allocate_inode(self.root(), inode)?;
            let number = table.number;
            table.parent = number.0.into();
            store.save(&table)?;
            store.update_ledger(|ledger| ledger.user_table = number.0.into())?;
            Ok(number)
        })?;
        Ok(self.reference(number))
    }
}
