//! Finding a name for a file of which only the inode is known. A file does not know its directories.

use rustc_hash::FxHashSet;

use crate::fs::format::{FileKind, InodeNo};
use crate::fs::ops::FileSystem;
use crate::fs::ops::names::list::{PAGE_ENTRIES, listing};
use crate::fs::ops::names::position::DOTS;
use crate::text::Escaped;

impl FileSystem {
    /// A file's path for a line of the log, or else its number. It may read every directory, so it is only for damage.
    pub(in crate::fs::ops) fn name_for_log(&self, inode: InodeNo) -> String {
        let path = self.search_name(inode).and_then(|(parent, name)| {
            let directory = self.path_of(parent).ok()?;
            Some([directory.strip_suffix(b"/").unwrap_or(&directory), &name].join(&b'/'))
        });
        path.map_or_else(|| format!("inode {inode}"), |path| Escaped(&path).to_string())
    }

    fn search_name(&self, inode: InodeNo) -> Option<(InodeNo, Vec<u8>)> {
        // The search for a file that has no name would go through the whole tree, at each damaged block.
        if self.volume.transact(|store| store.file(inode)).ok()?.links == 0 {
            return None;
        }
        // Damage seldom comes alone, so the place of the last find is tried first.
        let last_find = *self.last_name_found.lock();
        let (mut ahead, mut seen) =
            (Vec::from_iter([(self.root(), DOTS)].into_iter().chain(last_find)), FxHashSet::default());
        while let Some((directory, after)) = ahead.pop() {
            let page = self.volume.transact(|store| match store.file_if_any(directory)? {
                Some(file) if file.is_directory() => listing(store, &file, after, PAGE_ENTRIES),
                _ => Ok(Vec::new()),
            });
            let page = page.unwrap_or_default();
            if let Some(found) = page.iter().find(|listed| listed.inode == inode) {
                *self.last_name_found.lock() = Some((directory, after));
                return Some((directory, found.name.clone()));
            }
            ahead.extend(page.last().map(|last| (directory, last.cookie)));
            let below =
                page.iter().filter(|listed| listed.kind == FileKind::Directory && seen.insert(listed.inode));
            ahead.extend(below.map(|listed| (listed.inode, DOTS)));
        }
        None
    }
}
