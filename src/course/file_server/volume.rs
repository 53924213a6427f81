//! A file system with its users. Formatting makes a new one.
//!
//! A user's line is durable before their home is made, and a login makes a home that is missing. So a
//! crash inside `cr` leaves no user, or a whole one.

use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use rustc_hash::{FxBuildHasher, FxHashSet};

use super::identity;
use super::protocol::refusal::{About, Outcome, Refusal};
use super::users::{ADMINISTRATOR, MAX_USERS, UserTable};
use crate::fs::error::{Error, Result};
use crate::fs::format::{FileKind, InodeNo};
use crate::fs::{Entry, FileSystem, InodeRef, Listed, NewFile, User};

const FIRST_UID: u32 = 2_000_000_000;
const LISTED_AT_ONCE: usize = 256;
/// A listing that starts after this cookie leaves out `.` and `..`.
pub const AFTER_DOTS: u64 = 2;

pub struct ServedFs {
    pub file_system: Arc<FileSystem>,
    /// Where each user's last connection ended, for `serve --resume`; `None` if that has been removed. It is kept as a
    /// path, so that returning takes the same permission checks as `cd`. Nothing is written to the disk.
    pub last_directories: Mutex<LruCache<u32, Option<Vec<u8>>, FxBuildHasher>>,
    /// The table as last read. Held throughout an edit.
    users: Mutex<Option<Arc<UserTable>>>,
}

impl ServedFs {
    pub fn new(file_system: Arc<FileSystem>) -> Arc<Self> {
        // A trusted client can log in as any number of uids, so the oldest entries make room.
        let last_directories =
            LruCache::with_hasher(NonZeroUsize::MIN.saturating_add(MAX_USERS), FxBuildHasher);
        Arc::new(Self { file_system, last_directories: last_directories.into(), users: Mutex::default() })
    }

    pub fn users(&self) -> Outcome<Arc<UserTable>> {
        let mut users = self.users.lock();
        match &*users {
            Some(table) => Ok(table.clone()),
            None => Ok(users.insert(Arc::new(UserTable::read(&self.file_system)?)).clone()),
        }
    }

    fn edit_users(&self, edit: impl FnOnce(&UserTable) -> Outcome) -> Outcome {
        let mut users = self.users.lock();
        // Drop the cached table first, since even an edit that fails may change the file.
        *users = None;
        edit(&UserTable::read(&self.file_system)?)
    }

    /// `reserved` are uids that must not be given out, though the disk may not show them.
    pub fn add_user(&self, name: &str, hash: &str, reserved: FxHashSet<u32>) -> Outcome {
        let (file_system, home) = (&self.file_system, format!("/{name}"));
        self.edit_users(|table| {
            if table.by_name(name.as_bytes()).is_some() {
                return Err(Refusal::because("the user exists").about(name.as_bytes()));
            }
            match file_system.lookup(&User::ROOT, file_system.root(), name.as_bytes()) {
                Err(Error::NotFound) => {}
                found => return found.and(Err(Error::Exists)).about(home.as_bytes()),
            }
            let uid = self.free_uid(table, reserved)?;
            table.store(file_system, uid, name, hash)?;
            match self.home(&identity::with_own_group(uid), name) {
                Ok(_) => Ok(()),
                Err(error) => table.take_back_additions(file_system).and(Err(error).about(home.as_bytes())),
            }
        })
    }

    /// A user who is among those `present` is refused, since their connections would keep their rights.
    pub fn delete_user(&self, name: &[u8], present: impl FnOnce() -> FxHashSet<u32>) -> Outcome {
        self.edit_users(|table| match table.by_name(name) {
            _ if name == ADMINISTRATOR.as_bytes() => {
                Err(Refusal::because("the administrator cannot be deleted"))
            }
            None => Err(Refusal::because("no such user")),
            Some(account) if present().contains(&account.uid) => {
                Err(Refusal::because("the user is logged in"))
            }
            Some(account) => table.delete(&self.file_system, account),
        })
    }

    /// A uid that is unused in the table and on the host, and owns nothing in `/` for a new user to inherit.
    fn free_uid(&self, table: &UserTable, mut taken: FxHashSet<u32>) -> Outcome<u32> {
        taken.extend(table.accounts.iter().map(|account| account.uid));
        self.for_each_entry(&User::ROOT, self.file_system.root(), |_, entry| {
            taken.extend(entry.map(|entry| entry.metadata.uid));
        })?;
        let is_free = |uid: &u32| !taken.contains(uid) && !identity::is_taken_on_host(*uid);
        (FIRST_UID.max(table.retired.saturating_add(1))..u32::MAX)
            .find(is_free)
            .ok_or_else(|| Refusal::because("no uid is free"))
    }

    pub fn set_hash(&self, name: &[u8], hash: &str) -> Outcome {
        self.edit_users(|table| match table.by_name(name) {
            Some(account) => table.store(&self.file_system, account.uid, &account.name, hash),
            None if name == ADMINISTRATOR.as_bytes() => {
                table.store(&self.file_system, 0, ADMINISTRATOR, hash)
            }
            None => Err(Refusal::because("no such user")),
        })
    }

    /// The user's own directory `/name`, made if it is missing.
    pub fn home(&self, user: &User, name: &str) -> Result<InodeRef> {
        let (file_system, root) = (&self.file_system, self.file_system.root());
        let find = || file_system.lookup(&User::ROOT, root, name.as_bytes());
        let make = || {
            let owner = User { privileged: true, ..user.clone() };
            let new = NewFile::of(FileKind::Directory, 0o700);
            let home = file_system.create(&owner, root, name.as_bytes(), &new)?;
            file_system.fsync(&owner, root)?;
            Ok(home)
        };
        let home = match find() {
            Err(Error::NotFound) => match make() {
                // Another login of the same user has just made it.
                Err(Error::Exists) => find()?,
                made => made?,
            },
            found => found?,
        };
        let is_theirs = home.metadata.kind == FileKind::Directory && home.metadata.uid == user.uid;
        if is_theirs { Ok(home.reference) } else { Err(Error::Exists) }
    }

    /// Visits a directory's entries, apart from `.` and `..`. A bad inode's comes without an [`Entry`].
    pub fn for_each_entry(
        &self,
        user: &User,
        directory: InodeNo,
        mut visit: impl FnMut(Listed, Option<Entry>),
    ) -> Result<()> {
        let mut after = AFTER_DOTS;
        loop {
            let page = self.file_system.list_entries(user, directory, after, LISTED_AT_ONCE, |_| true)?;
            let Some((last, _)) = page.last() else { return Ok(()) };
            after = last.cookie;
            page.into_iter().for_each(|(listed, entry)| visit(listed, entry));
        }
    }
}
