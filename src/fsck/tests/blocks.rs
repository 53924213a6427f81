//! Damage to superblocks, accounts, inodes and the trees of files.

use super::sample::{self, ROOT, USERS};
use super::surgery::{Patient, QUIET, cured_fully, each_sample};
use crate::format::{
    self, Bitmap, BlockNo, Extent, FileBlock, FileKind, Group, HEADER_BYTES, INODE_BYTES, NodeMut,
};
use crate::fs;
use crate::fsck::{self, problem::Flaw::*, read::Tree};

fn flip_bit(patient: &Patient, bitmap: Bitmap, block: BlockNo) {
    let group = patient.layout.group_of(block);
    let bit = (block - patient.layout.group_start(group)) as usize;
    patient
        .forge(patient.layout.bitmap(group, bitmap), |bytes| bytes[HEADER_BYTES + bit / 8] ^= 1 << (bit % 8));
}

fn set_only_extent(patient: &Patient, path: &str, extent: Extent) {
    patient.forge_items(path, |items| *items = vec![(extent.key(), extent.value().to_vec())]);
}

cured_fully! {
    lost_superblock: Superblock => |p| p.zero(BlockNo(0));
    superblock_of_another_disk: Superblock => |p| {
        let other = format::Superblock { uuid: uuid::Uuid::nil(), ..p.superblock }.to_sector();
        p.scribble(BlockNo(0), |block| block[..other.len()].copy_from_slice(&other));
    };
    lost_backups: Backup(_) => |p| p.layout.backups().for_each(|backup| p.zero(backup));
    lost_ledger: Ledger(_) => |p| p.zero(p.layout.ledger());
    wrong_ledger: LedgerCounts => |p| p.forge_ledger(|ledger| ledger.used_blocks += 1);
    forgotten_user_table: ForgottenUserTable(_) => |p| p.forge_ledger(|ledger| ledger.user_table.set(0));
    lost_group_table: GroupTable(_) => |p| p.zero(p.layout.group_table().start);
    wrong_group_count: GroupCounts(_) => |p| p.forge(p.layout.group_table().start, |block| block[HEADER_BYTES] ^= 1);
    group_counted_as_empty: BitmapBits { .. } => |p| p.forge(p.layout.group_table().start, |block| block[HEADER_BYTES..].fill(0));
    lost_bitmaps: BitmapBlock { .. } => |p| Bitmap::ALL.into_iter().for_each(|bitmap| p.zero(p.layout.bitmap(Group(0), bitmap)));
    used_block_marked_free: BitmapBits { .. } => |p| flip_bit(p, Bitmap::Used, p.extents("/first")[0].address);
    bit_outside_the_file_area: BitmapBits { .. } => |p| flip_bit(p, Bitmap::Used, BlockNo(0));
    unlisted_inode_block: BitmapBits { .. } => |p| flip_bit(p, Bitmap::Inodes, p.block_of(USERS));
    data_listed_as_inodes: BitmapBits { .. } => |p| flip_bit(p, Bitmap::Inodes, p.extents("/first")[0].address);
    wrong_spare_slots: BitmapBits { .. } => |p| flip_bit(p, Bitmap::SpareSlots, p.block_of(""));
    everything_before_the_files: Superblock => |p| (0..p.layout.file_area(Group(0)).start.0).for_each(|at| p.zero(BlockNo(at)));

    inode_block_without_its_header: InodeBlock(..) => |p| p.scribble(p.block_of("/marked"), |block| block[..INODE_BYTES].fill(0xaa));
    impossible_time: InodeField(_) => |p| p.forge_inode("/second", |inode| inode.born.nanoseconds.set(u32::MAX));
    impossible_size: InodeField(_) => |p| p.forge_inode("/second", |inode| inode.size.set(u64::MAX));
    short_size: DataPastSize { .. } => |p| p.forge_inode("/second", |inode| inode.size.set(1));
    wrong_block_count: BlockCounts { .. } => |p| p.forge_inode("/sparse", |inode| inode.content_blocks += 1);
    wrong_attribute_count: BlockCounts { .. } => |p| p.forge_inode("/marked", |inode| inode.xattr_blocks = 0);
    pipe_with_contents: SpecialContents => |p| p.forge_items("/pipe", |items| items.push((0, vec![1])));
    noise_in_the_free_room_of_a_node: Node(..) => |p| p.scribble(p.nodes("/link")[0], |block| block[100..200].fill(1));
    wrong_key_in_a_branch: Node(..) => |p| p.forge_inode("/sparse", |inode| {
        let children = [0, 1].map(|index| format::Node::parse(&inode.content_root).unwrap().child(index).0.to_le_bytes());
        NodeMut(&mut inode.content_root).fill(1, [(0, &children[0][..]), (2, &children[1][..])]);
    });
    child_off_the_disk: Node(..) => |p| p.forge_inode("/pipe", |inode| {
        NodeMut(&mut inode.content_root).fill(1, [(0, &[0xff; 8][..])]);
    });
    extent_off_the_disk: Extents => |p| p.forge_items("/second", |items| {
        let extent = Extent { first: FileBlock(9), length: 1, address: BlockNo(1 << 40), written: true };
        items.push((extent.key(), extent.value().to_vec()));
    });
}

#[test]
fn a_bad_sector_of_inodes_costs_only_those_in_it() {
    each_sample(|p| {
        let (address, slot) = p.layout.block_size().locate_inode(p.number("/second"));
        p.scribble(address, |block| {
            fastrand::Rng::with_seed(1).fill(&mut block[slot * INODE_BYTES..][..INODE_BYTES])
        });
        let outcome = p.cure(|flaw| matches!(flaw, InDamagedBlock(_)));
        assert_eq!((outcome.changed, outcome.moved.len()), (vec!["/second".into()], 0));
    });
}

#[test]
fn an_inode_of_no_known_type_is_removed() {
    each_sample(|p| {
        p.forge_inode("/second", |inode| inode.mode.set(0xf000));
        assert_eq!(p.cure(|flaw| flaw == Inode).changed, ["/second"]);
    });
}

#[test]
fn a_lost_leaf_of_extents_becomes_a_hole() {
    each_sample(|p| {
        let (all, leaf) = (p.extents("/sparse"), p.nodes("/sparse")[0]);
        let lost = format::Node::parse(&p.read(leaf)[HEADER_BYTES..]).unwrap().len();
        p.zero(leaf);
        assert_eq!(p.cure(|flaw| matches!(flaw, Node(..))).changed, ["/sparse"]);
        assert_eq!(p.extents("/sparse"), all[lost..]);
    });
}

#[test]
fn files_that_share_data_each_get_their_own() {
    each_sample(|p| {
        set_only_extent(p, "/first", p.extents("/second")[0]);
        let outcome = p.cure(|flaw| matches!(flaw, SharedBlocks(_)));
        assert_eq!(outcome.changed, ["/a/alias", "/first"]);
        assert_eq!(outcome.after["/first"].contents, p.before["/second"].contents);
    });
}

#[test]
fn metadata_wins_over_a_file_that_claims_it() {
    each_sample(|p| {
        set_only_extent(
            p,
            "/second",
            Extent { first: FileBlock(0), length: 1, address: p.block_of(""), written: true },
        );
        assert_eq!(p.cure(|flaw| matches!(flaw, SharedBlocks(_))).changed, ["/second"]);
        assert_eq!(p.extents("/second"), []);
    });
}

#[test]
fn files_that_share_a_tree_each_get_their_own() {
    each_sample(|p| {
        let sparse = p.inode("/sparse");
        p.forge_inode("/second", |inode| {
            (inode.content_root, inode.size) = (sparse.content_root, sparse.size)
        });
        let outcome = p.cure(|flaw| matches!(flaw, SharedNode(_)));
        assert_eq!(outcome.changed, ["/second"]);
        assert_eq!(outcome.after["/second"].contents, p.before["/sparse"].contents);
    });
}

#[test]
fn a_link_without_its_target_is_removed() {
    each_sample(|p| {
        p.zero(p.nodes("/link")[0]);
        let outcome = p.cure(|flaw| flaw == Symlink);
        assert!(outcome.changed == ["/link"] && !outcome.after.contains_key("/link"));
    });
}

#[test]
fn attributes_before_the_damage_are_kept() {
    each_sample(|p| {
        let volume = fsck::open(&*p.disk, QUIET).unwrap();
        let nodes = Tree::of_attributes(&volume, &p.inode("/marked")).unwrap().nodes;
        p.zero(*nodes.last().unwrap());
        let (outcome, before) = (p.cure(|flaw| flaw == Xattrs), &p.before["/marked"]);
        assert_eq!(outcome.changed, ["/marked"]);
        assert_eq!(outcome.after["/marked"].xattrs, before.xattrs[..2]);
        assert_eq!(outcome.after["/marked"].contents, before.contents);
    });
}

#[test]
fn a_lost_user_table_is_reported() {
    each_sample(|p| {
        p.free_inode(USERS);
        assert_eq!(p.cure(|flaw| matches!(flaw, UserTable(_))).changed, [USERS]);
    });
}

#[test]
fn files_of_an_earlier_format_do_not_come_back_when_all_bitmaps_are_lost() {
    each_sample(|p| {
        p.superblock = fs::format(p.disk.clone(), &fs::Format::owned_by(0, 0)).unwrap();
        p.work(|fs| fs.close().unwrap());
        Bitmap::ALL.into_iter().for_each(|bitmap| p.zero(p.layout.bitmap(Group(0), bitmap)));
        p.cure_fully(|flaw| matches!(flaw, BitmapBlock { .. }));
    });
}

#[test]
fn deleted_files_do_not_come_back_when_a_bitmap_is_lost() {
    each_sample(|p| {
        let names = || (0..40).map(|index| format!("doomed{index}"));
        p.work(|fs| {
            names().for_each(|name| _ = sample::make(fs, fs.root(), &name, FileKind::File));
            fs.close().unwrap();
        });
        p.work(|fs| {
            names().for_each(|name| fs.unlink(ROOT, fs.root(), name.as_bytes()).unwrap());
            fs.close().unwrap();
        });
        p.zero(p.layout.bitmap(Group(0), Bitmap::Inodes));
        p.cure_fully(|flaw| matches!(flaw, BitmapBlock { .. }));
    });
}
