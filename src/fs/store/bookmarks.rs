//! Where earlier searches for space ended, so that the next one does not start from the beginning.
//!
//! Bookmarks live in memory, and any of them may be dropped. None may hide a block that could be allocated, so
//! a group's bookmarks go when its freed blocks become reusable, and when a transaction that changed it is undone.

use rangemap::RangeSet;
use rustc_hash::FxHashMap;

use crate::fs::format::{BlockNo, Group};

#[derive(Default)]
pub struct Bookmarks {
    groups: FxHashMap<Group, GroupBookmarks>,
    /// The groups that have no free block and no free inode slot.
    full_groups: RangeSet<u64>,
    /// The groups that have no free inode slot, and no free block where inodes lie.
    pub without_inode_room: RangeSet<u64>,
}

#[derive(Default)]
struct GroupBookmarks {
    marks: Vec<Bookmark>,
    /// Set while the group has freed blocks that are not reusable yet: the journal's count of releases then.
    valid_at: Option<u64>,
}

/// No reusable run of `least` blocks or more starts before `from`.
#[derive(Clone, Copy)]
pub struct Bookmark {
    pub least: u64,
    pub from: BlockNo,
}

impl Bookmarks {
    /// Where a search for `least` blocks should start, if an earlier one has passed over part of the group.
    pub fn start(&mut self, group: Group, least: u64, releases: u64) -> Option<BlockNo> {
        let of_group = self.groups.get_mut(&group)?;
        if of_group.valid_at.is_some_and(|then| then != releases) {
            *of_group = GroupBookmarks::default();
        }
        of_group.marks.iter().filter(|mark| mark.least <= least).map(|mark| mark.from).max()
    }

    /// Records where a search ended. It holds for good, or only while the count of releases is `valid_at`.
    pub fn set(&mut self, group: Group, new: Bookmark, valid_at: Option<u64>) {
        let of_group = self.groups.entry(group).or_default();
        of_group.marks.retain(|old| old.least < new.least || old.from > new.from);
        of_group.marks.push(new);
        of_group.valid_at = of_group.valid_at.or(valid_at);
    }

    /// Notes that blocks from `first` on were freed.
    pub fn note_freed(&mut self, group: Group, first: BlockNo, releases: u64) {
        let Some(of_group) = self.groups.get_mut(&group) else { return };
        of_group.valid_at.get_or_insert(releases);
        // A single block that no record knew of is reusable at once.
        for mark in of_group.marks.iter_mut().filter(|mark| mark.least == 1) {
            mark.from = mark.from.min(first);
        }
    }

    pub fn forget(&mut self, group: Group) {
        self.groups.remove(&group);
        self.note_inode_room(group);
        self.set_full(group, false);
    }

    pub fn set_full(&mut self, group: Group, is_full: bool) {
        if is_full {
            self.full_groups.insert(group.0..group.0 + 1);
        } else if self.full_groups.contains(&group.0) {
            self.full_groups.remove(group.0..group.0 + 1);
        }
    }

    pub fn note_inode_room(&mut self, group: Group) {
        if self.without_inode_room.contains(&group.0) {
            self.without_inode_room.remove(group.0..group.0 + 1);
        }
    }

    /// The first group from `group` on that may have room for an inode.
    pub fn skip_to_inode_room(&self, mut group: Group) -> Group {
        while let Some(crowded) = self.without_inode_room.get(&self.skip_full(group).0) {
            group = Group(crowded.end);
        }
        group
    }

    /// The first group from `group` on that is not known to be full.
    pub fn skip_full(&self, group: Group) -> Group {
        self.full_groups.get(&group.0).map_or(group, |full| Group(full.end))
    }
}
