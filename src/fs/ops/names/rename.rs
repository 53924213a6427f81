//! rename: moving a name, replacing one, or exchanging two, in one transaction.

use crate::fs::error::{Error, Result};
use crate::fs::format::{Corruption, FileKind, InodeNo, Timestamp};
use crate::fs::journal::Route;
use crate::fs::ops::at_once::Job;
use crate::fs::ops::inode::access;
use crate::fs::ops::names::create::{new_file, save_directory};
use crate::fs::ops::names::list::{find, open_directory};
use crate::fs::ops::names::remove::{check_removable, count_subdirectories, drop_link};
use crate::fs::ops::{Access, Caller, FileSystem, FsEvent, NewFile};
use crate::fs::store::{File, FoundEntry, Store};

/// What to do when the new name is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
    /// Also leaves a device numbered 0 under the old name, which overlayfs reads as "deleted".
    Whiteout {
        may_replace: bool,
    },
}

/// A directory, and a name in it.
pub type NameAt<'a> = (InodeNo, &'a [u8]);

impl FileSystem {
    pub fn rename(&self, caller: &dyn Caller, from: NameAt, to: NameAt, mode: RenameMode) -> Result<()> {
        if mode == RenameMode::Exchange {
            // It may write two files back, and a decision judges only one.
            caller.wait().check()?;
        }
        if !matches!(mode, RenameMode::NoReplace | RenameMode::Whiteout { may_replace: false }) {
            self.write_back_replacement(caller, from, to)?;
        }
        if mode == RenameMode::Exchange {
            self.write_back_replacement(caller, to, from)?;
        }
        let (inode, replaced) = self.operate(caller, |store| {
            let mut rename = Rename::look_up(store, caller, from, to, mode)?;
            let replaced = rename.target.as_ref().map(|(found, _)| found.inode);
            // POSIX: if both names lead to the same file, rename does nothing.
            if replaced != Some(rename.source.number) {
                rename.check(store, caller)?;
                rename.apply(store, caller, self.now())?;
                rename.target.inspect(|(_, target)| self.note_links(target));
            }
            Ok((rename.source.number, replaced))
        })?;
        let event = FsEvent::Renamed { from, to, mode, inode, replaced };
        let announced = if replaced == Some(inode) { Ok(()) } else { self.finish_operation(caller, &event) };
        self.reclaim_soon();
        announced
    }

    /// Many programs replace a file by rename and never sync it. As on ext4, the new contents then go to
    /// the disk before the new name can, so that a crash leaves one version and not an empty file.
    /// If any of the new contents were lost, now or earlier, the rename fails and the old ones stay.
    fn write_back_replacement(&self, caller: &dyn Caller, from: NameAt, to: NameAt) -> Result<()> {
        if self.active.is_empty() {
            return Ok(());
        }
        let replacement = self.view(caller, |store| {
            let find = |(parent, name): NameAt| {
                let directory = store.file(parent)?;
                // A directory's flag may ask for a commit, and the decision below sees only the file.
                if !directory.flags().is_empty() {
                    caller.wait().check()?;
                }
                if directory.is_directory() { store.find_entry(&directory, name) } else { Ok(None) }
            };
            Ok(find(to)?.and(find(from)?).filter(|source| source.kind == FileKind::File))
        })?;
        let Some(active) = replacement.and_then(|source| self.active.find(source.inode)) else {
            return Ok(());
        };
        self.place_waiting(caller.wait(), &active)?;
        self.decide(caller, &active, Job::Change(0))?;
        if !self.options.volatile {
            self.write_back(&active, Route::Home);
        }
        active.report_unwritten()
    }
}

struct Rename<'a> {
    mode: RenameMode,
    from: NameAt<'a>,
    to: NameAt<'a>,
    source_entry: FoundEntry,
    source: File,
    target: Option<(FoundEntry, File)>,
}

impl<'a> Rename<'a> {
    fn look_up(
        store: &Store,
        caller: &dyn Caller,
        from: NameAt<'a>,
        to: NameAt<'a>,
        mode: RenameMode,
    ) -> Result<Self> {
        let find = |(parent, name): NameAt| {
            find(store, &open_directory(store, caller, parent, Access::EXECUTE)?, name)
        };
        let (source_entry, source) = find(from)?.ok_or(Error::NotFound)?;
        match (find(to)?, mode) {
            (Some(_), RenameMode::NoReplace | RenameMode::Whiteout { may_replace: false }) => {
                Err(Error::Exists)
            }
            (None, RenameMode::Exchange) => Err(Error::NotFound),
            (target, _) => Ok(Self { mode, from, to, source_entry, source, target }),
        }
    }

    fn check(&self, store: &Store, caller: &dyn Caller) -> Result<()> {
        let (old_parent, new_parent) = (store.file(self.from.0)?, store.file(self.to.0)?);
        let target = self.target.as_ref().map(|(_, target)| target);
        let exchanged = target.filter(|_| self.mode == RenameMode::Exchange);
        for (moved, destination) in [(Some(&self.source), &new_parent), (exchanged, &old_parent)] {
            if let Some(moved) = moved.filter(|moved| moved.is_directory() && self.from.0 != self.to.0) {
                check_not_within(store, destination, moved)?;
                // Its `..` changes.
                access::check(store, caller, moved, Access::WRITE)?;
            }
        }
        access::check_removal(store, caller, &old_parent, &self.source)?;
        let Some(target) = target else {
            return access::check(store, caller, &new_parent, Access::WRITE | Access::EXECUTE);
        };
        access::check_removal(store, caller, &new_parent, target)?;
        if exchanged.is_some() { Ok(()) } else { check_removable(store, target, self.source.is_directory()) }
    }

    /// The two parents may be the same directory, so each is read, changed and saved before the other is read.
    fn apply(&mut self, store: &mut Store, caller: &dyn Caller, now: Timestamp) -> Result<()> {
        let mut old_parent = store.file(self.from.0)?;
        match &mut self.target {
            Some((_, target)) if self.mode == RenameMode::Exchange => {
                store.repoint_entry(&mut old_parent, self.source_entry, self.from.1, target)?;
                arrive(store, target, &mut old_parent, now)?;
            }
            _ if matches!(self.mode, RenameMode::Whiteout { .. }) => {
                let mut whiteout =
                    new_file(store, caller, &old_parent, &NewFile::of(FileKind::CharacterDevice, 0), now)?;
                whiteout.links = 1.into();
                store.repoint_entry(&mut old_parent, self.source_entry, self.from.1, &whiteout)?;
                store.save(&whiteout)?;
            }
            _ => store.remove_entry(&mut old_parent, self.source_entry)?,
        }
        count_subdirectories(&mut old_parent, -i32::from(self.source.is_directory()));
        save_directory(store, &mut old_parent, now)?;

        let mut new_parent = store.file(self.to.0)?;
        arrive(store, &mut self.source, &mut new_parent, now)?;
        match &mut self.target {
            None => store.add_entry(&mut new_parent, self.to.1, &self.source)?,
            Some((found, target)) => {
                store.repoint_entry(&mut new_parent, *found, self.to.1, &self.source)?;
                if self.mode == RenameMode::Exchange {
                    count_subdirectories(&mut new_parent, -i32::from(target.is_directory()));
                } else {
                    drop_link(store, &mut new_parent, target, now)?;
                }
            }
        }
        save_directory(store, &mut new_parent, now)
    }
}

/// Saves a file that now has its name in `parent`.
fn arrive(store: &mut Store, file: &mut File, parent: &mut File, now: Timestamp) -> Result<()> {
    if file.is_directory() {
        file.parent = parent.number.0.into();
        count_subdirectories(parent, 1);
    }
    file.changed = now;
    store.save(file)
}

/// Fails if `directory` is `moved` or lies below it.
fn check_not_within(store: &Store, directory: &File, moved: &File) -> Result<()> {
    let mut seen = rustc_hash::FxHashSet::default();
    let mut ancestor = directory.clone();
    while ancestor.number != moved.number {
        if ancestor.parent == ancestor.number.0 {
            return Ok(());
        }
        if !seen.insert(ancestor.number) {
            return Err(store.damage_in(ancestor.number, Corruption::DirectoryCycle));
        }
        ancestor = store.named_file(InodeNo(ancestor.parent.get()), FileKind::Directory)?;
    }
    Err(Error::Invalid("a directory cannot move into itself"))
}
