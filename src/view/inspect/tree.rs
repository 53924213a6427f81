//! The `tree` view: every name under the root, each directory before what it holds, in creation order.

use std::io::Write;

use rustc_hash::FxHashSet;

use super::file::{type_name, with_summary};
use super::sheet::Sheet;
use super::{InspectError, Style};
use crate::fs::format::{FileKind, Inode, InodeNo};
use crate::fs::fsck::read::{Listing, RawTree, RawVolume, read_target};
use crate::text::Escaped;

/// A name that is yet to be shown.
struct QueuedName {
    name: Vec<u8>,
    number: InodeNo,
    depth: usize,
    /// The length of its directory's path, which is a prefix of the last path shown.
    parent_bytes: usize,
}

/// What was found under a name.
#[derive(Default)]
struct NameDetails {
    inode: Option<Inode>,
    target: Option<String>,
    children: Vec<(Vec<u8>, InodeNo)>,
    damage: Option<String>,
}

pub fn write(volume: &RawVolume, style: Style, out: &mut dyn Write) -> Result<(), InspectError> {
    let mut stack =
        vec![QueuedName { name: Vec::new(), number: volume.layout.root(), depth: 0, parent_bytes: 0 }];
    let (mut path, mut entered) = (Vec::new(), FxHashSet::default());
    match style {
        Style::Text => writeln!(out, "{:>10}  {:9}  mode  {:>12}  name", "inode", "type", "size")?,
        Style::Json => write!(out, "{{\"files\":[")?,
    }
    while let Some(pending) = stack.pop() {
        path.truncate(pending.parent_bytes);
        path.extend(b"/".iter().chain(&pending.name));
        let found = look_at(volume, pending.number, &mut entered)?;
        match style {
            Style::Text => write_line(&pending, &found, out)?,
            Style::Json => write_object(&pending, &path, &found, out)?,
        }
        let (depth, parent_bytes) = (pending.depth + 1, if pending.depth == 0 { 0 } else { path.len() });
        let children = found.children.into_iter().rev();
        stack.extend(children.map(|(name, number)| QueuedName { name, number, depth, parent_bytes }));
    }
    if style == Style::Json {
        writeln!(out, "\n]}}")?;
    }
    Ok(())
}

/// No directory is entered twice, so a cycle ends.
fn look_at(
    volume: &RawVolume,
    number: InodeNo,
    entered: &mut FxHashSet<InodeNo>,
) -> Result<NameDetails, InspectError> {
    let mut found = NameDetails { inode: volume.inode(number)?, ..NameDetails::default() };
    let Some(inode) = found.inode else {
        let home = volume.block_of(number);
        let why = volume.damage_to(home, None).map(|why| format!("block {home}: {why}"));
        return Ok(NameDetails { damage: why.or(Some("its inode is free or lost".into())), ..found });
    };
    if inode.is_directory() && !entered.insert(number) {
        return Ok(NameDetails { damage: Some("this directory has another name above".into()), ..found });
    }
    let tree = RawTree::of_contents(volume, &inode)?;
    found.damage = tree.bad_nodes.first().and_then(|bad| {
        Some(format!("block {}: {}", bad.block, volume.damage_to(bad.block, Some(bad.cause))?))
    });
    if inode.is_directory() {
        let entries = Listing::read(volume, &tree).entries.into_iter();
        found.children = entries.map(|(_, entry)| (entry.name.to_vec(), entry.inode)).collect();
    } else if inode.kind() == FileKind::Symlink {
        found.target = read_target(&inode, &tree).map(|target| Escaped(&target).to_string());
    }
    Ok(found)
}

fn write_line(pending: &QueuedName, found: &NameDetails, out: &mut dyn Write) -> Result<(), InspectError> {
    /// Deeper names are indented no further.
    const MAX_INDENT_LEVELS: usize = 100;
    write!(out, "{:>10}  ", pending.number)?;
    match &found.inode {
        Some(inode) => {
            let (kind, mode, size) = (type_name(inode.kind()), inode.permissions(), inode.size.get());
            write!(out, "{kind:9.9}  {mode:04o}  {size:>12}")?;
        }
        None => write!(out, "{:9}  {:4}  {:>12}", "-", "-", "-")?,
    }
    let indent = 2 * (1 + pending.depth.min(MAX_INDENT_LEVELS));
    let slash =
        if pending.depth == 0 || found.inode.is_some_and(|inode| inode.is_directory()) { "/" } else { "" };
    let target = found.target.as_ref().map(|target| format!(" -> {target}")).unwrap_or_default();
    let damage = found.damage.as_ref().map(|damage| format!("  [damaged: {damage}]")).unwrap_or_default();
    Ok(writeln!(out, "{:indent$}{}{slash}{target}{damage}", "", Escaped(&pending.name))?)
}

fn write_object(
    pending: &QueuedName,
    path: &[u8],
    found: &NameDetails,
    out: &mut dyn Write,
) -> Result<(), InspectError> {
    let row = Sheet::default().with("path", Escaped(path)).with("inode", pending.number);
    let row = with_summary(row, found.inode.as_ref()).with("target", found.target.clone());
    out.write_all(if pending.depth == 0 { b"\n" } else { b",\n" })?;
    Ok(serde_json::to_writer(out, &row.with_damage(found.damage.as_ref())).map_err(std::io::Error::from)?)
}
