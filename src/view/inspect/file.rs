//! The `inode` view: one file, and where its parts lie.

use std::time::SystemTime;

use super::InspectError;
use super::sheet::Sheet;
use crate::disk::Sector;
use crate::fs::error::Result;
use crate::fs::format::{Cookie, DirectoryEntry, Extent, FileKind, Inode, InodeNo, Layout, Sums, Timestamp};
use crate::fs::fsck::read::{
    InodeBlock, Listing, RawTree, RawVolume, read_extents, read_sums, read_target, read_xattrs,
};
use crate::text::Escaped;

pub fn type_name(kind: FileKind) -> &'static str {
    match kind {
        FileKind::File => "file",
        FileKind::Directory => "directory",
        FileKind::Symlink => "symlink",
        FileKind::Fifo => "fifo",
        FileKind::Socket => "socket",
        FileKind::CharacterDevice => "character-device",
        FileKind::BlockDevice => "block-device",
    }
}

/// What the views that list inodes say of each.
pub fn with_summary(sheet: Sheet, inode: Option<&Inode>) -> Sheet {
    sheet
        .with("type", inode.map(|inode| type_name(inode.kind())))
        .with("mode", inode.map(|inode| format!("{:04o}", inode.permissions())))
        .with("links", inode.map(|inode| inode.links.get()))
        .with("uid", inode.map(|inode| inode.uid.get()))
        .with("gid", inode.map(|inode| inode.gid.get()))
        .with("size", inode.map(|inode| inode.size.get()))
}

pub fn extent_row(layout: &Layout, extent: &Extent) -> Sheet {
    let last = Sector(layout.sector_of(extent.addresses().end).0 - 1);
    let (last_cylinder, last_sector) = layout.geometry().locate(last);
    Sheet::default()
        .with("file_block", extent.first)
        .with("blocks", extent.length)
        .with_place(layout, extent.address)
        .with("last_cylinder", last_cylinder)
        .with("last_sector", last_sector)
        .with("written", extent.written)
}

pub fn sums_row(sums: &Sums) -> Sheet {
    let (blocks, listed) = (sums.blocks(), Vec::from_iter(sums.iter().map(|(_, sum)| sum.to_string())));
    Sheet::default()
        .with("file_block", blocks.start)
        .with("blocks", blocks.end - blocks.start)
        .with("sums", listed.join(" "))
}

pub fn entry_row(cookie: Cookie, entry: &DirectoryEntry) -> Sheet {
    Sheet::default()
        .with("cookie", cookie.0)
        .with("inode", entry.inode)
        .with("type", type_name(entry.kind))
        .with("name", Escaped(entry.name))
}

/// RFC 3339 from 1970 to 9999, and otherwise what `date -d` takes.
fn time(stamp: Timestamp) -> String {
    const YEAR_10000: i64 = 253_402_300_800;
    if (0..YEAR_10000).contains(&stamp.seconds.get()) {
        return humantime::format_rfc3339_nanos(SystemTime::from(stamp)).to_string();
    }
    let nanoseconds = i128::from(stamp.seconds.get()) * 1_000_000_000 + i128::from(stamp.nanoseconds.get());
    let (sign, magnitude) = (if nanoseconds < 0 { "-" } else { "" }, nanoseconds.unsigned_abs());
    format!("@{sign}{}.{:09}", magnitude / 1_000_000_000, magnitude % 1_000_000_000)
}

/// Follows a path from the root, or from `#` and an inode number. Symbolic links are not followed.
fn resolve(volume: &RawVolume, path: &[u8]) -> Result<(InodeNo, Inode), InspectError> {
    let refuse = |why: String| InspectError::NoSuchThing(format!("{}: {why}", Escaped(path)));
    let load = |number| {
        let home = volume.block_of(number);
        let lost = || match volume.damage_to(home, None) {
            Some(why) => refuse(format!("inode {number} is in block {home}: {why}")),
            None => refuse(format!("inode {number} is free or lost; `platterfs fsck` tells which")),
        };
        volume.inode(number)?.map(|inode| (number, inode)).ok_or_else(lost)
    };
    let mut names = path.split(|&byte| byte == b'/').peekable();
    let as_number = |name: &[u8]| str::from_utf8(name.strip_prefix(b"#")?).ok()?.parse().ok().map(InodeNo);
    let start = names.next_if(|name| as_number(name).is_some()).and_then(as_number);
    let (mut number, mut inode) = load(start.unwrap_or(volume.layout.root()))?;
    for name in names.filter(|name| !matches!(*name, b"" | b".")) {
        if !inode.is_directory() {
            return Err(refuse(format!("it leads through a {}", type_name(inode.kind()))));
        }
        let tree = RawTree::of_contents(volume, &inode)?;
        let found = Listing::read(volume, &tree).entries.into_iter().find(|(_, entry)| entry.name == name);
        let next = match name {
            b".." => Some(InodeNo(inode.parent.get())),
            _ => found.map(|(_, entry)| entry.inode),
        };
        let missing = || InspectError::NoSuchFile(Escaped(path).to_string());
        (number, inode) = load(next.ok_or_else(missing)?)?;
    }
    Ok((number, inode))
}

pub fn describe(volume: &RawVolume, path: &[u8]) -> Result<Sheet, InspectError> {
    let (number, inode) = resolve(volume, path)?;
    let (layout, (home, slot)) = (&volume.layout, volume.layout.block_size().locate_inode(number));
    let sheet = with_summary(Sheet::default().with("inode", number), Some(&inode))
        .with_place(layout, home)
        .with("slot", slot)
        .with("generation", inode.generation.get())
        .with("flags", inode.flags().letters())
        .with("content_blocks", inode.content_blocks.get())
        .with("attribute_blocks", u32::from(inode.xattr_blocks))
        .with("orphan", inode.orphan != 0)
        .with("accessed", time(inode.accessed))
        .with("modified", time(inode.modified))
        .with("changed", time(inode.changed))
        .with("born", time(inode.born));

    let (contents, xattr_tree) = (RawTree::of_contents(volume, &inode)?, RawTree::of_xattrs(volume, &inode)?);
    let (sheet, contents_are_whole) = with_contents(sheet, volume, &inode, &contents);
    let (xattrs, xattrs_are_whole) = read_xattrs(&xattr_tree);
    let xattrs = xattrs
        .0
        .iter()
        .map(|(name, value)| Sheet::default().with("name", Escaped(name)).with("value", Escaped(value)));
    let nodes =
        [("contents", &contents), ("attributes", &xattr_tree)].into_iter().flat_map(|(name, tree)| {
            tree.nodes.iter().map(move |&node| Sheet::at(layout, node).with("tree", name))
        });

    let mut blocks = vec![(home, InodeBlock::read(volume, home)?.damage)];
    for tree in [&contents, &xattr_tree] {
        blocks.extend(tree.bad_nodes.iter().map(|bad| (bad.block, Some(bad.cause))));
        blocks.extend(tree.nodes.iter().map(|&node| (node, None)));
    }
    let describe = |(block, bad)| Some(format!("block {block}: {}", volume.damage_to(block, bad)?));
    let damage = blocks.into_iter().find_map(describe);
    let malformed = (!contents_are_whole || !xattrs_are_whole).then(|| "some items are malformed".into());
    Ok(sheet.with_table("attributes", xattrs).with_table("nodes", nodes).with_damage(damage.or(malformed)))
}

/// Adds what is particular to the file's type, and says whether it is whole.
fn with_contents(sheet: Sheet, volume: &RawVolume, inode: &Inode, tree: &RawTree) -> (Sheet, bool) {
    match inode.kind() {
        FileKind::File => {
            let (extents, whole) = read_extents(volume, tree);
            let rows = extents.iter().map(|extent| extent_row(&volume.layout, extent));
            let (sums, sums_are_whole) = read_sums(tree);
            (
                sheet.with_table("extents", rows).with_table("sums", sums.iter().map(sums_row)),
                whole && sums_are_whole,
            )
        }
        FileKind::Directory => {
            let listing = Listing::read(volume, tree);
            let rows = listing.entries.iter().map(|(cookie, entry)| entry_row(*cookie, entry));
            let sheet = sheet.with("parent", inode.parent.get()).with("next_cookie", inode.next_cookie.get());
            let whole = listing.is_indexed && !listing.has_malformed && !listing.has_duplicates;
            (sheet.with_table("entries", rows), whole)
        }
        FileKind::Symlink => {
            let target = read_target(inode, tree);
            (sheet.with("target", target.as_deref().map(Escaped)), target.is_some())
        }
        FileKind::CharacterDevice | FileKind::BlockDevice => {
            let device = inode.device.get().into();
            (sheet.with("major", libc::major(device)).with("minor", libc::minor(device)), true)
        }
        FileKind::Fifo | FileKind::Socket => (sheet, true),
    }
}
