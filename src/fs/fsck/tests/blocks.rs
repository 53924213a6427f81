//! Damage to superblocks, accounts, inodes and the trees of files.

use super::fixture::{Fixture, QUIET, each_sample, fully_repaired, item};
use super::sample::{self, ROOT, USERS};
use crate::fs;
use crate::fs::format::{
    self, Bitmap, BlockNo, Extent, FileBlock, FileKind, Group, HEADER_BYTES, INODE_BYTES, NodeMut,
};
use crate::fs::fsck::{self, problem::ProblemKind::*, read::RawTree};

fn flip_bit(fixture: &Fixture, bitmap: Bitmap, block: BlockNo) {
    let group = fixture.layout.group_of(block);
    let bit = (block - fixture.layout.group_start(group)) as usize;
    let address = fixture.layout.bitmap(group, bitmap);
    fixture.forge(address, |bytes| bytes[HEADER_BYTES + bit / 8] ^= 1 << (bit % 8));
}

fn set_only_extent(fixture: &Fixture, path: &str, extent: Extent) {
    fixture.forge_items(path, |items| *items = vec![item(extent)]);
}

fully_repaired! {
    lost_superblock: Superblock => |f| f.zero(BlockNo(0));
    superblock_of_another_disk: Superblock => |f| {
        let other = format::Superblock { uuid: uuid::Uuid::nil(), ..f.superblock }.to_sector();
        f.scribble(BlockNo(0), |block| block[..other.len()].copy_from_slice(&other));
    };
    lost_backups: Backup(_) => |f| f.layout.backups().for_each(|backup| f.zero(backup));
    unflagged_feature: UnflaggedFeature(_) => |f| f.forge_inode("/second", |inode| inode.set_flags(format::InodeFlags::NO_DUMP));
    impossible_flags: InodeFlags => |f| f.forge_inode("/second", |inode| inode.device.set(1 << 31));
    lost_ledger: Ledger(_) => |f| f.zero(f.layout.ledger());
    wrong_ledger: LedgerCounts => |f| f.forge_ledger(|ledger| ledger.used_blocks += 1);
    forgotten_user_table: ForgottenUserTable(_) => |f| f.forge_ledger(|ledger| ledger.user_table.set(0));
    lost_group_table: GroupTable(_) => |f| f.zero(f.layout.group_table().start);
    wrong_group_count: GroupCounts(_) => |f| f.forge(f.layout.group_table().start, |block| block[HEADER_BYTES] ^= 1);
    group_counted_as_empty: BitmapBits { .. } => |f| f.forge(f.layout.group_table().start, |block| block[HEADER_BYTES..].fill(0));
    lost_bitmaps: BitmapBlock { .. } => |f| Bitmap::ALL.into_iter().for_each(|bitmap| f.zero(f.layout.bitmap(Group(0), bitmap)));
    used_block_marked_free: BitmapBits { .. } => |f| flip_bit(f, Bitmap::Used, f.extents("/first")[0].address);
    bit_outside_the_file_area: BitmapBits { .. } => |f| flip_bit(f, Bitmap::Used, BlockNo(0));
    unlisted_inode_block: BitmapBits { .. } => |f| flip_bit(f, Bitmap::Inodes, f.block_of(USERS));
    data_listed_as_inodes: BitmapBits { .. } => |f| flip_bit(f, Bitmap::Inodes, f.extents("/first")[0].address);
    wrong_spare_slots: BitmapBits { .. } => |f| flip_bit(f, Bitmap::SpareSlots, f.block_of(""));
    everything_before_the_files: Superblock => |f| (0..f.layout.file_area(Group(0)).start.0).for_each(|at| f.zero(BlockNo(at)));

    inode_block_without_its_header: InodeBlock(..) => |f| f.scribble(f.block_of("/marked"), |block| block[..INODE_BYTES].fill(0xaa));
    impossible_time: InodeField(_) => |f| f.forge_inode("/second", |inode| inode.born.nanoseconds.set(u32::MAX));
    impossible_size: InodeField(_) => |f| f.forge_inode("/second", |inode| inode.size.set(u64::MAX));
    short_size: DataPastSize { .. } => |f| f.forge_inode("/second", |inode| inode.size.set(1));
    wrong_block_count: BlockCounts { .. } => |f| f.forge_inode("/sparse", |inode| inode.content_blocks += 1);
    wrong_attribute_count: BlockCounts { .. } => |f| f.forge_inode("/marked", |inode| inode.xattr_blocks = 0);
    pipe_with_contents: SpecialContents => |f| f.forge_items("/pipe", |items| items.push((0, vec![1])));
    noise_in_the_free_room_of_a_node: Node(..) => |f| f.scribble(f.nodes("/link")[0], |block| block[100..200].fill(1));
    wrong_key_in_a_branch: Node(..) => |f| f.forge_inode("/sparse", |inode| {
        let children = [0, 1].map(|index| format::Node::parse(&inode.content_root).unwrap().child(index).0.to_le_bytes());
        NodeMut(&mut inode.content_root).fill(1, [(0, &children[0][..]), (2, &children[1][..])]);
    });
    child_off_the_disk: Node(..) => |f| f.forge_inode("/pipe", |inode| {
        NodeMut(&mut inode.content_root).fill(1, [(0, &[0xff; 8][..])]);
    });
    extent_off_the_disk: Extents => |f| f.forge_items("/second", |items| {
        let extent = Extent { first: FileBlock(9), length: 1, address: BlockNo(1 << 40), written: true };
        items.push(item(extent));
    });
}

#[test]
fn a_bad_sector_of_inodes_costs_only_those_in_it() {
    each_sample(|f| {
        let (address, slot) = f.layout.block_size().locate_inode(f.number("/second"));
        f.scribble(address, |block| {
            fastrand::Rng::with_seed(1).fill(&mut block[slot * INODE_BYTES..][..INODE_BYTES])
        });
        let outcome = f.repairs(|kind| matches!(kind, InDamagedBlock(_)));
        assert_eq!((outcome.changed, outcome.moved.len()), (vec!["/second".into()], 0));
    });
}

#[test]
fn an_inode_of_no_known_type_is_removed() {
    each_sample(|f| {
        f.forge_inode("/second", |inode| inode.mode.set(0xf000));
        assert_eq!(f.repairs(|kind| kind == Inode).changed, ["/second"]);
    });
}

#[test]
fn a_lost_leaf_of_extents_becomes_a_hole() {
    each_sample(|f| {
        let (all, leaf) = (f.extents("/sparse"), f.nodes("/sparse")[0]);
        let lost = format::Node::parse(&f.read(leaf)[HEADER_BYTES..]).unwrap().len();
        f.zero(leaf);
        assert_eq!(f.repairs(|kind| matches!(kind, Node(..))).changed, ["/sparse"]);
        assert_eq!(f.extents("/sparse"), all[lost..]);
    });
}

#[test]
fn files_that_share_data_each_get_their_own() {
    each_sample(|f| {
        set_only_extent(f, "/first", f.extents("/second")[0]);
        let outcome = f.repairs(|kind| matches!(kind, SharedBlocks(_)));
        assert_eq!(outcome.changed, ["/a/alias", "/first"]);
        assert_eq!(outcome.after["/first"].contents, f.before["/second"].contents);
    });
}

#[test]
fn metadata_wins_over_a_file_that_claims_it() {
    each_sample(|f| {
        let extent = Extent { first: FileBlock(0), length: 1, address: f.block_of(""), written: true };
        set_only_extent(f, "/second", extent);
        assert_eq!(f.repairs(|kind| matches!(kind, SharedBlocks(_))).changed, ["/second"]);
        assert_eq!(f.extents("/second"), []);
    });
}

#[test]
fn files_that_share_a_tree_each_get_their_own() {
    each_sample(|f| {
        let sparse = f.inode("/sparse");
        f.forge_inode("/second", |inode| {
            (inode.content_root, inode.size) = (sparse.content_root, sparse.size)
        });
        let outcome = f.repairs(|kind| matches!(kind, SharedNode(_)));
        assert_eq!(outcome.changed, ["/second"]);
        assert_eq!(outcome.after["/second"].contents, f.before["/sparse"].contents);
    });
}

#[test]
fn a_link_without_its_target_is_removed() {
    each_sample(|f| {
        f.zero(f.nodes("/link")[0]);
        let outcome = f.repairs(|kind| kind == Symlink);
        assert!(outcome.changed == ["/link"] && !outcome.after.contains_key("/link"));
    });
}

#[test]
fn attributes_before_the_damage_are_kept() {
    each_sample(|f| {
        let volume = fsck::open(&*f.disk, QUIET).unwrap();
        let nodes = RawTree::of_xattrs(&volume, &f.inode("/marked")).unwrap().nodes;
        f.zero(*nodes.last().unwrap());
        let (outcome, before) = (f.repairs(|kind| kind == Xattrs), &f.before["/marked"]);
        assert_eq!(outcome.changed, ["/marked"]);
        assert_eq!(outcome.after["/marked"].xattrs, before.xattrs[..2]);
        assert_eq!(outcome.after["/marked"].contents, before.contents);
    });
}

#[test]
fn a_lost_user_table_is_reported() {
    each_sample(|f| {
        f.free_inode(USERS);
        assert_eq!(f.repairs(|kind| matches!(kind, UserTable(_))).changed, [USERS]);
    });
}

#[test]
fn files_of_an_earlier_format_do_not_come_back_when_all_bitmaps_are_lost() {
    each_sample(|f| {
        f.superblock = fs::format(f.disk.clone(), &fs::Format::owned_by(0, 0)).unwrap();
        f.work(|_| {});
        Bitmap::ALL.into_iter().for_each(|bitmap| f.zero(f.layout.bitmap(Group(0), bitmap)));
        f.repairs_fully(|kind| matches!(kind, BitmapBlock { .. }));
    });
}

#[test]
fn deleted_files_do_not_come_back_when_a_bitmap_is_lost() {
    each_sample(|f| {
        let names = || (0..40).map(|index| format!("doomed{index}"));
        f.work(|fs| names().for_each(|name| _ = sample::make(fs, fs.root(), &name, FileKind::File)));
        f.work(|fs| names().for_each(|name| fs.unlink(ROOT, fs.root(), name.as_bytes()).unwrap()));
        f.zero(f.layout.bitmap(Group(0), Bitmap::Inodes));
        f.repairs_fully(|kind| matches!(kind, BitmapBlock { .. }));
    });
}
