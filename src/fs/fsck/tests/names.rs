//! Damage to directories, link counts and the orphan list.

use super::fixture::{Fixture, each_sample, fully_repaired};
use super::sample::{self, ROOT};
use crate::fs::format::{self, Bitmap, Cookie, FileKind, Group, HEADER_BYTES};
use crate::fs::fsck::problem::ProblemKind::*;

fully_repaired! {
    too_many_links: Links { .. } => |f| f.forge_inode("/second", |inode| inode.links.set(7));
    no_links: Links { .. } => |f| f.forge_inode("/first", |inode| inode.links.set(0));
    wrong_count_of_subdirectories: Links { .. } => |f| f.forge_inode("/a", |inode| inode.links.set(2));
    wrong_parent: Parent { .. } => |f| f.forge_inode("/a/b", |inode| inode.parent.set(f.number("/many").0));
    low_next_cookie: NextCookie => |f| f.forge_inode("/a", |inode| inode.next_cookie.set(3));
    missing_index_item: Index => |f| f.forge_items("", |items| drop(items.remove(0)));
    index_item_under_the_wrong_hash: Index => |f| f.forge_items("", |items| items[0].0 ^= 1 << 20);
    malformed_entry: Entries => |f| f.forge_items("", |items| items.push((Cookie(900).key(), vec![1, 2])));
    name_held_twice: DuplicateName => |f| f.forge_items("", |items| items.push((Cookie(900).key(), items.last().unwrap().1.clone())));
    wrong_type_in_an_entry: EntryKind => |f| f.forge_entry("/a", |entry| entry.kind = FileKind::File);
    lost_leaf_of_the_index: Node(..) => |f| f.zero(f.nodes("/many")[1]);
    lost_branch_is_regrown: Node(..) => |f| {
        let branch = f.nodes("/many")[0];
        assert_eq!(format::Node::parse(&f.read(branch)[HEADER_BYTES..]).unwrap().level(), 1);
        f.zero(branch);
    };
    named_file_marked_as_deleted: OrphanList => |f| f.forge_inode("/second", |inode| (inode.orphan, inode.links) = (1, 0.into()));
    directory_on_the_orphan_list: OrphanList => |f| {
        f.forge_inode("/a", |inode| inode.orphan = 1);
        f.forge_ledger(|ledger| ledger.first_orphan.set(f.number("/a").0));
    };
}

fn found_as(fixture: &Fixture, path: &str, suffix: &str) -> String {
    format!("/lost+found/#{}{suffix}", fixture.number(path))
}

#[test]
fn an_entry_for_a_free_inode_is_removed() {
    each_sample(|f| {
        f.free_inode("/first");
        assert_eq!(f.repairs(|kind| matches!(kind, Dangling(_))).changed, ["/a/alias", "/first"]);
    });
}

#[test]
fn a_directory_keeps_the_name_in_its_true_parent() {
    each_sample(|f| {
        f.forge_entry("/pipe", |entry| (entry.inode, entry.kind) = (f.number("/a/b/c"), FileKind::Directory));
        let outcome = f.repairs(|kind| matches!(kind, ExtraName(_)));
        assert_eq!((outcome.changed.len(), outcome.moved), (0, vec!["/pipe".into()]));
    });
}

#[test]
fn a_cycle_is_cut_and_hung_in_lost_and_found() {
    each_sample(|f| {
        f.forge_entry("/a", |entry| (entry.inode, entry.kind) = (f.number("/a/b/c/deep"), FileKind::File));
        f.forge_entry("/a/b/c/deep", |entry| {
            (entry.inode, entry.kind) = (f.number("/a"), FileKind::Directory)
        });
        let outcome = f.repairs(|kind| kind == Cycle);
        assert_eq!(outcome.changed, [""; 0]);
        assert_eq!(outcome.after[&found_as(f, "/a", "/b/c")], f.before["/a/b/c"]);
    });
}

#[test]
fn a_lost_leaf_of_entries_leaves_the_others_in_place() {
    each_sample(|f| {
        let leaf = *f.nodes("/many").last().unwrap();
        let lost = format::Node::parse(&f.read(leaf)[HEADER_BYTES..]).unwrap().len();
        f.zero(leaf);
        let outcome = f.repairs(|kind| kind == Unattached);
        assert_eq!((outcome.changed.len(), outcome.moved.len()), (0, lost));
        assert!(outcome.moved.iter().all(|path| outcome.after.contains_key(&found_as(f, path, ""))));
    });
}

#[test]
fn a_bad_byte_in_a_name_costs_only_that_name() {
    each_sample(|f| {
        f.scribble(f.nodes("")[0], |block| {
            let name = block.windows(6).position(|bytes| bytes == b"second").unwrap();
            block[name] = b'S';
        });
        let outcome = f.repairs(|kind| matches!(kind, Node(..)));
        assert_eq!((outcome.changed.len(), outcome.moved), (0, vec!["/second".into()]));
    });
}

#[test]
fn the_children_of_a_lost_directory_keep_their_names() {
    each_sample(|f| {
        f.free_inode("/many");
        let outcome = f.repairs(|kind| kind == Unattached);
        assert_eq!(outcome.changed, ["/many"]);
        let (path, name) = (&outcome.moved[0], &outcome.moved[0]["/many/".len()..]);
        assert_eq!(outcome.after[&found_as(f, path, &format!("-{name}"))], f.before[path]);
    });
}

#[test]
fn a_lost_root_is_rebuilt_even_without_the_bitmaps() {
    each_sample(|f| {
        f.free_inode("");
        Bitmap::ALL.into_iter().for_each(|bitmap| f.zero(f.layout.bitmap(Group(0), bitmap)));
        let outcome = f.repairs(|kind| kind == Root);
        assert_eq!(outcome.changed, [""; 0]);
        assert_eq!(outcome.after[&found_as(f, "/a", "/b/c/deep")], f.before["/a/b/c/deep"]);
    });
}

#[test]
fn files_that_neither_a_directory_nor_the_bitmap_leads_to_are_found() {
    each_sample(|f| {
        f.free_inode("/many");
        let group = f.layout.group_of(f.block_of("/many"));
        f.forge(f.layout.bitmap(group, Bitmap::Inodes), |block| block[HEADER_BYTES..].fill(0));
        assert_eq!(f.repairs(|kind| kind == Unattached).changed, ["/many"]);
    });
}

#[test]
fn a_file_called_lost_and_found_is_left_alone() {
    each_sample(|f| {
        f.work(|fs| _ = sample::write(fs, fs.root(), "lost+found", 9));
        f.free_inode("/a/b/c");
        let outcome = f.repairs(|kind| kind == Unattached);
        assert_eq!(outcome.changed, ["/a/b/c"]);
        assert!(outcome.after.contains_key(&format!("/lost+found.1/#{}", f.number("/a/b/c/deep"))));
    });
}

#[test]
fn deleted_files_are_no_damage_and_stay_deleted_when_their_list_breaks() {
    each_sample(|f| {
        f.crash_after(|fs| {
            for name in [&b"second"[..], b"link", b"marked"] {
                fs.lookup(ROOT, fs.root(), name).unwrap().reference.into_lookup();
                fs.unlink(ROOT, fs.root(), name).unwrap();
            }
            fs.sync().unwrap();
        });
        f.replay_journal();
        f.forge_ledger(|ledger| ledger.first_orphan.set(0));
        f.repairs_fully(|kind| kind == OrphanList);
    });
}
