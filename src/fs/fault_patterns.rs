//! Aims the faults on a pattern, such as `*.wal`, at the files whose names match it.
//!
//! The disk knows a file only by its inode. So this follows every change of names, and tells [`Faults`] of each file
//! that starts or stops matching before the call that changed the name returns.
//!
//! Invariants:
//! - Until a pattern is armed, an event costs one load of a flag.
//! - The disk is never waited for under the lock, so a slow or stalled disk holds up no other file's rename.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use glob::{MatchOptions, Pattern};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::disk::Faults;
use crate::fs::error::Result;
use crate::fs::format::InodeNo;
use crate::fs::name_index::{NameIndex, NameMove, Onlooker};
use crate::fs::ops::{FileSystem, FollowLast, FsEvent};
use crate::fs::wait::Wait;
use crate::text::Escaped;
use crate::units::invalid;

/// A pattern that starts with `/` is for whole paths. Any other is for a name in any directory.
#[derive(Clone)]
pub struct FilePattern {
    text: String,
    whole_path: Option<Pattern>,
    name: Pattern,
}

impl FilePattern {
    pub fn has_wildcards(text: &str) -> bool {
        text.contains(['*', '?', '['])
    }

    pub fn parse(text: &str) -> io::Result<Self> {
        let compile = |part| {
            let complaint =
                |why| format!("{}: no such file, and not a pattern: {why}", Escaped(text.as_bytes()));
            Pattern::new(part).map_err(|error| invalid(complaint(error.msg)))
        };
        let whole_path = text.strip_prefix('/').map(compile).transpose()?;
        Ok(Self { text: text.into(), whole_path, name: compile(text.rsplit('/').next().unwrap_or(text))? })
    }

    /// The first path of a file that matches. The index has left out the names that do not.
    fn path_of(&self, inode: InodeNo, index: &NameIndex) -> Option<Vec<u8>> {
        index.paths(inode).find(|path| self.whole_path.as_ref().is_none_or(|whole| matches(whole, path)))
    }
}

fn matches(pattern: &Pattern, path: &[u8]) -> bool {
    let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
    pattern.matches_with(&String::from_utf8_lossy(path), options)
}

/// The patterns that are armed on one mount.
pub struct FaultPatterns {
    files: Weak<FileSystem>,
    faults: Weak<Faults>,
    watches: Mutex<PatternWatches>,
    /// Changes only under the lock of `watches`.
    is_watching: AtomicBool,
}

#[derive(Default)]
struct PatternWatches {
    by_text: FxHashMap<String, (FilePattern, NameIndex)>,
    /// How many walks of the tree are under way, and what has happened since the first began.
    walks: usize,
    during_walks: Vec<NameMove>,
}

impl FaultPatterns {
    pub fn new(files: &Arc<FileSystem>, faults: &Arc<Faults>) -> Arc<Self> {
        let patterns = Arc::new(Self {
            files: Arc::downgrade(files),
            faults: Arc::downgrade(faults),
            watches: Mutex::default(),
            is_watching: false.into(),
        });
        let observer = Arc::clone(&patterns);
        files.observe(Box::new(move |_, event| {
            if observer.is_watching.load(SeqCst) {
                observer.follow(event);
            }
        }));
        patterns
    }

    /// Finds the files that match now, calls `arm` to add a fault on the pattern, and aims it from then on.
    /// If it may not wait it fails, and arms nothing, unless every directory is cached.
    pub fn watch(
        &self,
        files: &FileSystem,
        wait: Wait,
        pattern: FilePattern,
        arm: impl FnOnce() -> io::Result<()>,
    ) -> Result<()> {
        self.update(|watches| watches.walks += 1);
        let walked = walk(files, wait, &pattern).and_then(|found| Ok(arm().map(|()| found)?));
        self.update(|watches| {
            watches.walks -= 1;
            let (mut index, mut sectors) = walked?;
            watches.during_walks.iter().for_each(|moved| index.apply(moved));
            for inode in index.files() {
                self.aim(&pattern, &index, inode, || sectors.remove(&inode).unwrap_or_default());
            }
            watches.by_text.insert(pattern.text.clone(), (pattern, index));
            Ok(())
        })
    }

    /// Stops following names. Call it before the faults are cleared.
    pub fn clear(&self) {
        self.update(|watches| watches.by_text.clear());
    }

    fn update<T>(&self, change: impl FnOnce(&mut PatternWatches) -> T) -> T {
        let mut watches = self.watches.lock();
        let result = change(&mut watches);
        if watches.walks == 0 {
            watches.during_walks = Vec::new();
        }
        self.is_watching.store(watches.walks > 0 || !watches.by_text.is_empty(), SeqCst);
        result
    }

    fn follow(&self, event: &FsEvent) {
        for moved in NameMove::all_of(event) {
            // Without its sectors the file is still struck, except where a neighbour's read-ahead fetches it.
            let sectors = || {
                let found = self
                    .files
                    .upgrade()
                    .and_then(|it| it.sectors_of(&Onlooker(Wait::Refused), moved.inode).ok());
                found.unwrap_or_default()
            };
            let mut watches = self.watches.lock();
            for (pattern, index) in watches.by_text.values_mut() {
                let was_directory = index.is_directory(moved.inode);
                index.apply(&moved);
                if !index.is_directory(moved.inode) {
                    self.aim(pattern, index, moved.inode, sectors);
                } else if was_directory && pattern.whole_path.is_some() {
                    // Every file below the directory has a new path.
                    index.files().for_each(|inode| self.aim(pattern, index, inode, Vec::new));
                }
            }
            if watches.walks > 0 {
                watches.during_walks.push(moved);
            }
        }
    }

    fn aim(
        &self,
        pattern: &FilePattern,
        index: &NameIndex,
        inode: InodeNo,
        sectors: impl FnOnce() -> Sectors,
    ) {
        let sectors = pattern.path_of(inode, index).map(|_| sectors());
        self.faults.upgrade().inspect(|faults| faults.aim(&pattern.text, inode.0, sectors.as_deref()));
    }
}

type Sectors = Vec<Range<u64>>;

/// The names that may match, and the sectors of the files that do.
fn walk(
    files: &FileSystem,
    wait: Wait,
    pattern: &FilePattern,
) -> Result<(NameIndex, FxHashMap<InodeNo, Sectors>)> {
    let last_part = pattern.name.clone();
    let index = NameIndex::scan(files, wait, Box::new(move |name| matches(&last_part, name)))?;
    let sectors_of = |inode| {
        let path = pattern.path_of(inode, &index)?;
        let file = files.resolve(&Onlooker(wait), files.root(), &path, FollowLast::No).ok()?;
        Some((file.metadata.inode, files.sectors_of(&Onlooker(wait), file.metadata.inode).ok()?))
    };
    let sectors = index.files().filter_map(sectors_of).collect();
    Ok((index, sectors))
}
