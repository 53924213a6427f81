//! What a commit changes, found by comparing each block as its first transaction found it with the block as
//! its last one left it. So what was done and undone between two commits does not appear, as on the disk.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use zerocopy::FromBytes;

use super::step::{ChangeKind, FieldChange, StoryStep};
use crate::fs::cache::Block;
use crate::fs::format::{
    Bitmap, BlockKind, BlockNo, Cookie, DirectoryEntry, Extent, FileBlock, FileKind, Inode, InodeNo, Layout,
    Ledger, Node, Sum, Sums,
};
use crate::fs::journal::probe::Transacted;
use crate::text::Escaped;

const BEFORE: usize = 0;
const AFTER: usize = 1;

/// The metadata blocks that the running transactions have changed or freed.
#[derive(Default)]
pub struct ChangedBlocks(BTreeMap<BlockNo, BlockVersions>);

struct BlockVersions {
    /// Before and after. `None` stands for a block that is not in use.
    sides: [Option<Block>; 2],
    /// The file whose tree the block is in.
    owner: Option<InodeNo>,
}

/// An item in a leaf: its file, whether that is a directory, its key and its value.
type LeafItem<'a> = (InodeNo, bool, u64, &'a [u8]);

impl ChangedBlocks {
    pub fn add(&mut self, transaction: &Transacted) {
        let changed = transaction.changed.iter().filter(|(_, block)| block.kind().is_some());
        for &address in transaction.created {
            self.0.entry(address).or_insert(BlockVersions { sides: [None, None], owner: None }).owner = None;
        }
        for (address, owner, block) in transaction.read {
            let is_freed = transaction.freed.iter().any(|freed| freed.contains(address));
            if is_freed || changed.clone().any(|(other, _)| other == address) {
                let found = || BlockVersions { sides: [Some(block.clone()), None], owner: None };
                let versions = self.0.entry(*address).or_insert_with(found);
                versions.owner = owner.or(versions.owner);
            }
        }
        // A block has no entry here only if it was read just before the listening began.
        for (address, block) in changed {
            self.0.entry(*address).and_modify(|versions| versions.sides[AFTER] = Some(block.clone()));
        }
        for freed in transaction.freed {
            self.0.range_mut(freed.clone()).for_each(|(_, versions)| versions.sides[AFTER] = None);
        }
    }

    pub fn into_steps(mut self, layout: &Layout) -> Vec<StoryStep> {
        let inodes = self.inodes(layout);
        self.find_owners(&inodes);
        let mut steps: Vec<StoryStep> =
            inodes.iter().flat_map(|(number, sides)| inode_steps(*number, sides)).collect();
        // A split moves items from one node to another, so whole sets of items are compared, not single nodes.
        let [before, after] = [BEFORE, AFTER].map(|side| self.leaf_items(&inodes, side));
        let removed = before.difference(&after).map(|item| (ChangeKind::Removed, item));
        let items = removed.chain(after.difference(&before).map(|item| (ChangeKind::Added, item)));
        let mut items: Vec<_> = items.collect();
        items.sort_by_key(|(_, (file, is_directory, ..))| (!is_directory, *file));
        steps.extend(items.iter().filter_map(|&(effect, item)| item_step(effect, item, layout)));
        steps.extend(sum_steps(&items));
        for (address, sides) in self.of_kind(BlockKind::Bitmap) {
            steps.extend(bitmap_steps(address, sides, layout));
        }
        steps.extend(self.of_kind(BlockKind::Ledger).filter_map(|(_, sides)| ledger_step(sides)));
        steps
    }

    fn of_kind(&self, kind: BlockKind) -> impl Iterator<Item = (BlockNo, [Option<&Block>; 2])> {
        let matching = self.0.iter().map(move |(&address, versions)| {
            let sides = versions.sides.each_ref();
            (address, sides.map(|side| side.as_ref().filter(|block| block.kind() == Some(kind))))
        });
        matching.filter(|(_, sides)| sides.iter().any(Option::is_some))
    }

    /// The inodes that differ.
    fn inodes(&self, layout: &Layout) -> Vec<(InodeNo, [Option<Inode>; 2])> {
        let size = layout.block_size();
        let slots = self.of_kind(BlockKind::Inodes).flat_map(|(address, sides)| {
            let parsed = move |slot| sides.map(|side| Inode::parse(side?, slot).ok());
            size.inode_slots().map(move |slot| (size.inode_at(address, slot), parsed(slot)))
        });
        slots.filter(|(_, [before, after])| before != after).collect()
    }

    /// A node does not say whose it is. A new one belongs to the owner of its parent, which has changed too.
    fn find_owners(&mut self, inodes: &[(InodeNo, [Option<Inode>; 2])]) {
        for (number, [_, after]) in inodes {
            after.inspect(|inode| self.adopt_children(Node::checked_before(&inode.content_root), *number));
        }
        let mut nodes: Vec<(BlockNo, Block)> = (self.0.iter())
            .filter_map(|(&address, versions)| Some((address, versions.sides[AFTER].clone()?)))
            .filter(|(_, block)| block.kind().is_some_and(BlockKind::is_tree_node))
            .collect();
        nodes.sort_by_key(|(_, block)| Reverse(Node::checked_before(block.body()).level()));
        for (address, block) in nodes {
            if let Some(owner) = self.0[&address].owner {
                self.adopt_children(Node::checked_before(block.body()), owner);
            }
        }
    }

    fn adopt_children(&mut self, node: Node, owner: InodeNo) {
        for index in (0..node.len()).filter(|_| !node.is_leaf()) {
            self.0.entry(node.child(index)).and_modify(|child| child.owner = Some(owner));
        }
    }

    fn leaf_items<'a>(
        &'a self,
        inodes: &'a [(InodeNo, [Option<Inode>; 2])],
        side: usize,
    ) -> BTreeSet<LeafItem<'a>> {
        let roots = inodes.iter().filter_map(|(number, sides)| {
            let inode = sides[side].as_ref()?;
            Some((*number, inode.kind().content_nodes(), &inode.content_root[..]))
        });
        let blocks = self.0.values().filter_map(|versions| {
            let block = versions.sides[side].as_ref()?;
            Some((versions.owner?, block.kind()?, block.body()))
        });
        let mut items = BTreeSet::new();
        for (owner, kind, bytes) in roots.chain(blocks) {
            let is_directory = kind == BlockKind::DirectoryNode;
            if (is_directory || kind == BlockKind::ExtentNode) && Node::checked_before(bytes).is_leaf() {
                let node = Node::checked_before(bytes);
                items.extend(node.items().map(|(key, value)| (owner, is_directory, key, value)));
            }
        }
        items
    }
}

fn inode_steps(number: InodeNo, sides: &[Option<Inode>; 2]) -> Vec<StoryStep> {
    let step = |effect, fields| StoryStep::Inode { effect, file: number.into(), fields };
    match sides {
        [Some(old), Some(new)] if old.generation == new.generation => {
            let mut fields = differences(Some(inode_fields(old)), inode_fields(new));
            let unvalued = [
                ("atime", old.accessed != new.accessed),
                ("mtime", old.modified != new.modified),
                ("ctime", old.changed != new.changed),
                ("xattrs", (old.xattr_root, old.xattr_blocks) != (new.xattr_root, new.xattr_blocks)),
                ("parent", old.parent != new.parent),
                ("flags", old.flags() != new.flags()),
                ("orphan list", (old.orphan, old.next_orphan) != (new.orphan, new.next_orphan)),
            ];
            let changed = unvalued.into_iter().filter(|&(_, differs)| differs);
            fields.extend(changed.map(|(field, _)| FieldChange {
                field: field.into(),
                old: None,
                new: None,
            }));
            vec![step(ChangeKind::Changed, fields)]
        }
        // With both, the slot was freed and then given to another file.
        [old, new] => {
            let added = new.map(|new| step(ChangeKind::Added, differences(None, inode_fields(&new))));
            old.map(|_| step(ChangeKind::Removed, Vec::new())).into_iter().chain(added).collect()
        }
    }
}

fn inode_fields(inode: &Inode) -> [(&'static str, String); 6] {
    let kind = match inode.kind() {
        FileKind::File => "file",
        FileKind::Directory => "directory",
        FileKind::Symlink => "symlink",
        _ => "special",
    };
    [
        ("type", kind.into()),
        ("mode", format!("{:o}", inode.permissions())),
        ("size", inode.size.to_string()),
        ("links", inode.links.to_string()),
        ("blocks", inode.content_blocks.to_string()),
        ("owner", format!("{}:{}", inode.uid, inode.gid)),
    ]
}

fn differences<const N: usize>(
    old: Option<[(&str, String); N]>,
    new: [(&str, String); N],
) -> Vec<FieldChange> {
    let changes = new.into_iter().enumerate().map(|(index, (field, new))| FieldChange {
        field: field.into(),
        old: old.as_ref().map(|old| old[index].1.clone()),
        new: Some(new),
    });
    changes.filter(|change| change.old != change.new).collect()
}

fn item_step(
    effect: ChangeKind,
    &(file, is_directory, key, value): &LeafItem,
    layout: &Layout,
) -> Option<StoryStep> {
    if is_directory {
        // Each name also has an item in the directory's hash index, which has no cookie and is not told.
        Cookie::from_key(key)?;
        let DirectoryEntry { name, inode, .. } = DirectoryEntry::parse(value).ok()?;
        let name = Escaped(name).to_string();
        return Some(StoryStep::Entry { effect, directory: file.into(), name, inode: inode.0 });
    }
    let Extent { first, length: blocks, address, written } = Extent::parse(key, value, layout).ok()?;
    Some(StoryStep::Extent {
        effect,
        file: file.into(),
        file_block: first.0,
        block: address.0,
        blocks,
        written,
    })
}

/// One step for each run of blocks whose sums went the same way.
fn sum_steps(items: &[(ChangeKind, &LeafItem)]) -> Vec<StoryStep> {
    let mut sums: BTreeMap<(InodeNo, FileBlock), [Sum; 2]> = BTreeMap::new();
    for &(effect, &(file, is_directory, key, value)) in items {
        let Some(item) = Sums::parse(key, value).ok().filter(|_| !is_directory) else { continue };
        let side = if effect == ChangeKind::Added { AFTER } else { BEFORE };
        item.iter().for_each(|(block, sum)| sums.entry((file, block)).or_default()[side] = sum);
    }
    let effect_of = |sides: [Sum; 2]| match sides {
        [Sum::NONE, _] => ChangeKind::Added,
        [_, Sum::NONE] => ChangeKind::Removed,
        _ => ChangeKind::Changed,
    };
    let changed = Vec::from_iter(sums.into_iter().filter(|(_, [old, new])| old != new));
    let runs = changed.chunk_by(|a, b| (a.0.0, a.0.1 + 1) == b.0 && effect_of(a.1) == effect_of(b.1));
    let step = |run: &[((InodeNo, FileBlock), [Sum; 2])]| {
        let ((file, first), sides) = run[0];
        let sum = (run.len() == 1 && sides[AFTER] != Sum::NONE).then(|| sides[AFTER].to_string());
        StoryStep::Sum {
            effect: effect_of(sides),
            file: file.into(),
            file_block: first.0,
            blocks: run.len() as u64,
            sum,
        }
    };
    runs.map(step).collect()
}

/// One step for each run of bits that went the same way.
fn bitmap_steps(address: BlockNo, sides: [Option<&Block>; 2], layout: &Layout) -> Vec<StoryStep> {
    let group = layout.group_of(address);
    let name = ["used", "inodes", "spare-slots"][(address - layout.bitmap(group, Bitmap::Used)) as usize];
    let mut steps = Vec::new();
    for index in 0..sides.iter().flatten().map(|block| block.body().len()).max().unwrap_or(0) {
        let [old, new] = sides.map(|side| side.map_or(0, |block| block.body()[index]));
        for bit in (0..8).filter(|bit| (old ^ new) >> bit & 1 == 1) {
            let (number, is_set) =
                (layout.group_start(group).0 + 8 * index as u64 + bit, new >> bit & 1 == 1);
            match steps.last_mut() {
                Some(StoryStep::Bitmap { set, block, blocks, .. })
                    if *set == is_set && *block + *blocks == number =>
                {
                    *blocks += 1;
                }
                _ => steps.push(StoryStep::Bitmap {
                    bitmap: name.into(),
                    set: is_set,
                    block: number,
                    blocks: 1,
                }),
            }
        }
    }
    steps
}

fn ledger_step(sides: [Option<&Block>; 2]) -> Option<StoryStep> {
    let [old, new] = sides.map(|side| {
        let (ledger, _) = Ledger::read_from_prefix(side?.body()).ok()?;
        let fields = [
            ("used blocks", ledger.used_blocks),
            ("inodes", ledger.inodes),
            ("first orphan", ledger.first_orphan),
        ];
        Some(fields.map(|(field, value)| (field, value.to_string())))
    });
    let fields = differences(old, new?);
    (!fields.is_empty()).then_some(StoryStep::Ledger { fields })
}
