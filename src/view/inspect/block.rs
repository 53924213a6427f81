//! The `block` view: what one block is for, whose it is, and what it says.

use zerocopy::FromBytes;

use super::InspectError;
use super::file::{entry_row, extent_row, sums_row, with_summary};
use super::overview::{wide, with_ledger, with_superblock};
use super::owners::{BlockRole, Claim, fixed_claims, visit_file_claims};
use super::sheet::{Sheet, SheetValue};
use crate::disk::Content;
use crate::fs::error::Result;
use crate::fs::format::{
    Bitmap, BlockKind, BlockNo, Cookie, Corruption, DirectoryEntry, Extent, FIRST_SUMS_KEY, GroupCounts,
    HEADER_BYTES, JournalHeader, Layout, Ledger, Node, RecordHeader, Sums, Superblock,
};
use crate::fs::fsck::read::{InodeBlock, InodeSlot, RawVolume};
use crate::fs::fsck::{NameCache, OnProgress, Scan, Subject};
use crate::text::Escaped;

pub fn describe(volume: &RawVolume, address: BlockNo, progress: OnProgress) -> Result<Sheet, InspectError> {
    let (layout, last) = (&volume.layout, volume.layout.total_blocks() - 1);
    if address.0 > last {
        return Err(InspectError::NoSuchThing(format!(
            "there is no block {address}: they run from 0 to {last}"
        )));
    }
    let (role, owners) = match fixed_claims(*layout).find(|claim| claim.blocks.contains(&address)) {
        Some(fixed) => (fixed.role, Vec::new()),
        None => find_owners(volume, address, progress)?,
    };
    let sheet = Sheet::at(layout, address)
        .with("role", role.name())
        .with("from_journal", volume.journal.blocks.contains_key(&address))
        .with_table("owners", owners);
    let bytes = volume.read(address, Content::Unknown)?;
    if let unreadable @ Some(_) = volume.damage_to(address, None) {
        return Ok(raw(sheet, unreadable, bytes));
    }
    let kind = match role {
        BlockRole::Superblock => return Ok(superblock(sheet, bytes)),
        BlockRole::Journal => return Ok(journal(sheet, volume, address, bytes)),
        BlockRole::Data | BlockRole::Unwritten | BlockRole::Free => {
            return Ok(raw(sheet, None::<Corruption>, bytes));
        }
        BlockRole::Ledger => BlockKind::Ledger,
        BlockRole::GroupTable => BlockKind::GroupTable,
        BlockRole::Bitmap => return Ok(bitmap(sheet, volume, address, bytes)?),
        BlockRole::Inodes => return Ok(inodes(sheet, volume, address, bytes)?),
        BlockRole::Directory => BlockKind::DirectoryNode,
        BlockRole::ExtentTree => BlockKind::ExtentNode,
        BlockRole::Symlink | BlockRole::Xattrs => BlockKind::BlobNode,
    };
    if let (_, Some(cause)) = volume.read_metadata(address, kind)? {
        return Ok(raw(sheet, Some(cause), bytes));
    }
    let (sheet, body) = (sound(sheet), &bytes[HEADER_BYTES..]);
    Ok(match kind {
        BlockKind::Ledger => {
            with_ledger(sheet, Ledger::read_from_prefix(body).ok().map(|(ledger, _)| ledger))
        }
        BlockKind::GroupTable => group_table(sheet, layout, address, &bytes),
        _ => node(sheet, layout, kind, Node::checked_before(body)),
    })
}

/// A block of a damaged disk can have several owners. Its role is then that of metadata, if any claims it.
fn find_owners(
    volume: &RawVolume,
    address: BlockNo,
    progress: OnProgress,
) -> Result<(BlockRole, Vec<Sheet>)> {
    let scan = Scan::run(volume, progress)?;
    let mut claims: Vec<Claim> = Vec::new();
    visit_file_claims(&scan, |claim| {
        claims.extend(Some(claim).filter(|claim| claim.blocks.contains(&address)))
    })?;
    let (mut owners, mut names) = (Vec::new(), NameCache::default());
    for claim in &claims {
        let path = scan.path_of(claim.owner.map_or(Subject::Disk, Subject::File), &mut names)?;
        let file_block = claim.first.map(|first| first + (address - claim.blocks.start));
        let owner = Sheet::default().with("inode", claim.owner).with("role", claim.role.name());
        owners.push(owner.with("file_block", file_block).with("path", path.as_deref().map(Escaped)));
    }
    let unclaimed = if scan.is_damaged_inode_block(address) { BlockRole::Inodes } else { BlockRole::Free };
    Ok((claims.iter().map(|claim| claim.role).min().unwrap_or(unclaimed), owners))
}

fn sound(sheet: Sheet) -> Sheet {
    sheet.with("damage", SheetValue::Nothing)
}

/// A block that is not decoded is shown as a hex dump.
fn raw(sheet: Sheet, damage: Option<impl ToString>, bytes: Vec<u8>) -> Sheet {
    sheet.with_damage(damage).with("bytes", SheetValue::Bytes(bytes))
}

fn superblock(sheet: Sheet, bytes: Vec<u8>) -> Sheet {
    match Superblock::parse(&bytes) {
        Ok(copy) => with_superblock(sound(sheet), &copy),
        Err(_) => raw(sheet, Some("it is not a sound superblock"), bytes),
    }
}

fn journal(sheet: Sheet, volume: &RawVolume, address: BlockNo, bytes: Vec<u8>) -> Sheet {
    if address == Layout::JOURNAL_HEADER {
        return match JournalHeader::parse(&bytes, volume.checksum_seed) {
            Ok(header) => sound(sheet).with("epoch", wide(header.epoch)).with("in_use", header.in_use),
            Err(cause) => raw(sheet, Some(cause), bytes),
        };
    }
    let record = volume.journal.records.iter().rfind(|record| record.address <= address);
    let home = record.and_then(|record| {
        let count = record.homes.len() as u64;
        let head_blocks = RecordHeader::record_blocks(count, volume.layout.block_size()) - count;
        record.homes.get((address - record.address).checked_sub(head_blocks)? as usize).copied()
    });
    let sheet = match RecordHeader::claimed_by(&bytes) {
        Some(head) => sheet
            .with("epoch", wide(head.epoch.get()))
            .with("sequence", head.sequence.get())
            .with("carried_blocks", head.count.get())
            .with("awaits_replay", record.is_some_and(|record| record.address == address)),
        None => sheet.with("copy_of", home),
    };
    raw(sheet, volume.journal.damaged.contains(&address).then_some(Corruption::JournalRecord), bytes)
}

fn group_table(sheet: Sheet, layout: &Layout, address: BlockNo, bytes: &[u8]) -> Sheet {
    let rows = layout.groups().filter(|&group| layout.counts_of(group).0 == address).filter_map(|group| {
        let (GroupCounts([used, inodes, spare]), _) =
            GroupCounts::read_from_prefix(&bytes[layout.counts_of(group).1..]).ok()?;
        let row = Sheet::default().with("group", group.0).with("used", used.get());
        Some(row.with("inodes", inodes.get()).with("spare_slots", spare.get()))
    });
    sheet.with_table("groups", rows)
}

fn bitmap(sheet: Sheet, volume: &RawVolume, address: BlockNo, bytes: Vec<u8>) -> Result<Sheet> {
    let (layout, group) = (&volume.layout, volume.layout.group_of(address));
    let index = (address - layout.bitmap(group, Bitmap::Used)) as usize;
    let sheet = sheet.with("group", group.0).with("bitmap", ["used", "inodes", "spare-slots"][index]);
    let Some(words) = volume.bitmap(group, Bitmap::ALL[index], volume.group_counts()?[group.0 as usize])?
    else {
        return Ok(raw(sheet, volume.read_metadata(address, BlockKind::Bitmap)?.1, bytes));
    };
    let set: Vec<_> =
        (0..words.len() as u64 * 64).filter(|bit| words[*bit as usize / 64] >> (bit % 64) & 1 == 1).collect();
    let runs = set.chunk_by(|a, b| a + 1 == *b).map(|run| {
        Sheet::default().with("block", layout.group_start(group) + run[0]).with("blocks", run.len())
    });
    Ok(sound(sheet).with("bits_set", set.len()).with_table("runs", runs))
}

fn inodes(sheet: Sheet, volume: &RawVolume, address: BlockNo, bytes: Vec<u8>) -> Result<Sheet> {
    let block = InodeBlock::read(volume, address)?;
    let rows =
        block.slots.iter().filter(|(_, slot)| !matches!(slot, InodeSlot::Free)).map(|(number, slot)| {
            let damage = (!matches!(slot, InodeSlot::Sound(_))).then_some(Corruption::Inode);
            with_summary(Sheet::default().with("inode", *number), slot.inode()).with_damage(damage)
        });
    let sheet = sheet.with_table("slots", rows);
    Ok(if block.damage.is_some() { raw(sheet, block.damage, bytes) } else { sound(sheet) })
}

fn node(sheet: Sheet, layout: &Layout, kind: BlockKind, node: Node) -> Sheet {
    let sheet = sheet
        .with("level", u32::from(node.level()))
        .with("items", node.len())
        .with("used_bytes", node.used_bytes());
    let keyed = |key| Sheet::default().with("key", wide(key));
    if !node.is_leaf() {
        let rows = (0..node.len()).map(|at| keyed(node.key(at)).with("block", node.child(at)));
        return sheet.with_table("children", rows);
    }
    let (mut decoded, mut index, mut others) = (Vec::new(), Vec::new(), Vec::new());
    for (key, value) in node.items() {
        let row = match (kind, Cookie::from_key(key)) {
            (BlockKind::ExtentNode, _) if key >= FIRST_SUMS_KEY => {
                Sums::parse(key, value).map(|sums| index.push(sums_row(&sums)))
            }
            (BlockKind::ExtentNode, _) => {
                Extent::parse(key, value, layout).map(|extent| decoded.push(extent_row(layout, &extent)))
            }
            (BlockKind::DirectoryNode, Some(cookie)) => {
                DirectoryEntry::parse(value).map(|entry| decoded.push(entry_row(cookie, &entry)))
            }
            (BlockKind::DirectoryNode, None) => {
                Cookie::parse(value).map(|cookie| index.push(keyed(key).with("cookie", cookie.0)))
            }
            _ => Err(Corruption::Blob),
        };
        others.extend(row.is_err().then(|| keyed(key).with("value", Escaped(value))));
    }
    match kind {
        BlockKind::ExtentNode => {
            sheet.with_table("extents", decoded).with_table("sums", index).with_table("malformed", others)
        }
        BlockKind::DirectoryNode => {
            sheet.with_table("entries", decoded).with_table("index", index).with_table("malformed", others)
        }
        _ => sheet.with_table("chunks", others),
    }
}
