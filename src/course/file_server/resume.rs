//! Where each user's last connection ended, for `serve --resume`.
//!
//! A directory is kept as its path, so that returning to it takes the same permission checks as `cd`. Nothing
//! is written to the disk.

use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::Mutex;
use rustc_hash::FxBuildHasher;

use super::users::MAX_USERS;

/// A trusted client can log in as any number of uids, so the oldest entries make room.
const CAPACITY: NonZeroUsize = NonZeroUsize::new(MAX_USERS + 1).unwrap();

pub struct LastDirectories(Mutex<LruCache<u32, Vec<u8>, FxBuildHasher>>);

impl LastDirectories {
    pub fn new() -> Self {
        let mut paths = LruCache::unbounded_with_hasher(FxBuildHasher);
        paths.resize(CAPACITY);
        Self(Mutex::new(paths))
    }

    /// `None` is a directory that has been removed.
    pub fn set(&self, uid: u32, path: Option<Vec<u8>>) {
        let mut paths = self.0.lock();
        match path {
            Some(path) => paths.put(uid, path),
            None => paths.pop(&uid),
        };
    }

    pub fn get(&self, uid: u32) -> Option<Vec<u8>> {
        self.0.lock().get(&uid).cloned()
    }
}
