//! Damage to directories, link counts and the orphan list.

use super::sample::{self, ROOT};
use super::surgery::{Patient, cured_fully, each_sample};
use crate::format::{self, Bitmap, Cookie, FileKind, Group, HEADER_BYTES};
use crate::fsck::problem::Flaw::*;

cured_fully! {
    too_many_links: Links { .. } => |p| p.forge_inode("/second", |inode| inode.links.set(7));
    no_links: Links { .. } => |p| p.forge_inode("/first", |inode| inode.links.set(0));
    wrong_count_of_subdirectories: Links { .. } => |p| p.forge_inode("/a", |inode| inode.links.set(2));
    wrong_parent: Parent { .. } => |p| p.forge_inode("/a/b", |inode| inode.parent.set(p.number("/many").0));
    low_next_cookie: NextCookie => |p| p.forge_inode("/a", |inode| inode.next_cookie.set(3));
    missing_index_item: Index => |p| p.forge_items("", |items| drop(items.remove(0)));
    index_item_under_the_wrong_hash: Index => |p| p.forge_items("", |items| items[0].0 ^= 1 << 20);
    malformed_entry: Entries => |p| p.forge_items("", |items| items.push((Cookie(900).key(), vec![1, 2])));
    name_held_twice: DuplicateName => |p| p.forge_items("", |items| items.push((Cookie(900).key(), items.last().unwrap().1.clone())));
    wrong_type_in_an_entry: EntryKind => |p| p.forge_entry("/a", |entry| entry.kind = FileKind::File);
    lost_leaf_of_the_index: Node(..) => |p| p.zero(p.nodes("/many")[1]);
    lost_branch_is_regrown: Node(..) => |p| {
        let branch = p.nodes("/many")[0];
        assert_eq!(format::Node::parse(&p.read(branch)[HEADER_BYTES..]).unwrap().level(), 1);
        p.zero(branch);
    };
    named_file_marked_as_deleted: OrphanList => |p| p.forge_inode("/second", |inode| (inode.orphan, inode.links) = (1, 0.into()));
    directory_on_the_orphan_list: OrphanList => |p| {
        p.forge_inode("/a", |inode| inode.orphan = 1);
        p.forge_ledger(|ledger| ledger.first_orphan.set(p.number("/a").0));
    };
}

fn found_as(patient: &Patient, path: &str, suffix: &str) -> String {
    format!("/lost+found/#{}{suffix}", patient.number(path))
}

#[test]
fn an_entry_for_a_free_inode_is_removed() {
    each_sample(|p| {
        p.free_inode("/first");
        assert_eq!(p.cure(|flaw| matches!(flaw, Dangling(_))).changed, ["/a/alias", "/first"]);
    });
}

#[test]
fn a_directory_keeps_the_name_in_its_true_parent() {
    each_sample(|p| {
        p.forge_entry("/pipe", |entry| (entry.inode, entry.kind) = (p.number("/a/b/c"), FileKind::Directory));
        let outcome = p.cure(|flaw| matches!(flaw, ExtraName(_)));
        assert_eq!((outcome.changed.len(), outcome.moved), (0, vec!["/pipe".into()]));
    });
}

#[test]
fn a_cycle_is_cut_and_hung_in_lost_and_found() {
    each_sample(|p| {
        p.forge_entry("/a", |entry| (entry.inode, entry.kind) = (p.number("/a/b/c/deep"), FileKind::File));
        p.forge_entry("/a/b/c/deep", |entry| {
            (entry.inode, entry.kind) = (p.number("/a"), FileKind::Directory)
        });
        let outcome = p.cure(|flaw| flaw == Cycle);
        assert_eq!(outcome.changed, [""; 0]);
        assert_eq!(outcome.after[&found_as(p, "/a", "/b/c")], p.before["/a/b/c"]);
    });
}

#[test]
fn a_lost_leaf_of_entries_leaves_the_others_in_place() {
    each_sample(|p| {
        let leaf = *p.nodes("/many").last().unwrap();
        let lost = format::Node::parse(&p.read(leaf)[HEADER_BYTES..]).unwrap().len();
        p.zero(leaf);
        let outcome = p.cure(|flaw| flaw == Unattached);
        assert_eq!((outcome.changed.len(), outcome.moved.len()), (0, lost));
        assert!(outcome.moved.iter().all(|path| outcome.after.contains_key(&found_as(p, path, ""))));
    });
}

#[test]
fn a_bad_byte_in_a_name_costs_only_that_name() {
    each_sample(|p| {
        p.scribble(p.nodes("")[0], |block| {
            let name = block.windows(6).position(|bytes| bytes == b"second").unwrap();
            block[name] = b'S';
        });
        let outcome = p.cure(|flaw| matches!(flaw, Node(..)));
        assert_eq!((outcome.changed.len(), outcome.moved), (0, vec!["/second".into()]));
    });
}

#[test]
fn the_children_of_a_lost_directory_keep_their_names() {
    each_sample(|p| {
        p.free_inode("/many");
        let outcome = p.cure(|flaw| flaw == Unattached);
        assert_eq!(outcome.changed, ["/many"]);
        let (path, name) = (&outcome.moved[0], &outcome.moved[0]["/many/".len()..]);
        assert_eq!(outcome.after[&found_as(p, path, &format!("-{name}"))], p.before[path]);
    });
}

#[test]
fn a_lost_root_is_rebuilt_even_without_the_bitmaps() {
    each_sample(|p| {
        p.free_inode("");
        Bitmap::ALL.into_iter().for_each(|bitmap| p.zero(p.layout.bitmap(Group(0), bitmap)));
        let outcome = p.cure(|flaw| flaw == Root);
        assert_eq!(outcome.changed, [""; 0]);
        assert_eq!(outcome.after[&found_as(p, "/a", "/b/c/deep")], p.before["/a/b/c/deep"]);
    });
}

#[test]
fn files_that_neither_a_directory_nor_the_bitmap_leads_to_are_found() {
    each_sample(|p| {
        p.free_inode("/many");
        let group = p.layout.group_of(p.block_of("/many"));
        p.forge(p.layout.bitmap(group, Bitmap::Inodes), |block| block[HEADER_BYTES..].fill(0));
        assert_eq!(p.cure(|flaw| flaw == Unattached).changed, ["/many"]);
    });
}

#[test]
fn a_file_called_lost_and_found_is_left_alone() {
    each_sample(|p| {
        p.work(|fs| {
            sample::write(fs, fs.root(), "lost+found", 9);
            fs.close().unwrap();
        });
        p.free_inode("/a/b/c");
        let outcome = p.cure(|flaw| flaw == Unattached);
        assert_eq!(outcome.changed, ["/a/b/c"]);
        assert!(outcome.after.contains_key(&format!("/lost+found.1/#{}", p.number("/a/b/c/deep"))));
    });
}

#[test]
fn deleted_files_are_no_damage_and_stay_deleted_when_their_list_breaks() {
    each_sample(|p| {
        p.work(|fs| {
            for name in [&b"second"[..], b"link", b"marked"] {
                fs.lookup(ROOT, fs.root(), name).unwrap().reference.into_lookup();
                fs.unlink(ROOT, fs.root(), name).unwrap();
            }
            fs.sync().unwrap();
        });
        p.replay_journal();
        p.forge_ledger(|ledger| ledger.first_orphan.set(0));
        p.cure_fully(|flaw| flaw == OrphanList);
    });
}
