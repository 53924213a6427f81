//! One step in words, and many steps of one sort in a line.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

use super::step::{ChangeKind, FieldChange, FileCall, FileLabel, StoryStep, Transfer};
use crate::view::report::units::{self, count, counted};

impl fmt::Display for FileLabel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.path {
            Some(path) => f.write_str(path),
            None => write!(f, "inode {}", self.inode),
        }
    }
}

impl fmt::Display for FieldChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.old, &self.new) {
            (Some(old), Some(new)) => write!(f, "{} {old} -> {new}", self.field),
            (None, Some(new)) if self.field == "type" => f.write_str(new),
            (None, Some(new)) => write!(f, "{} {new}", self.field),
            (_, None) => f.write_str(&self.field),
        }
    }
}

/// The word in the first column, and what else a step must share with another to be summed up with it.
pub fn sort_of(step: &StoryStep) -> (&'static str, &str) {
    match step {
        StoryStep::Operation(call) => ("operation", &call.call),
        StoryStep::Sync | StoryStep::Checkpoint => ("", ""),
        StoryStep::Commit { .. } => ("commit", ""),
        StoryStep::Inode { .. } => ("  inode", ""),
        StoryStep::Entry { .. } => ("  entry", ""),
        StoryStep::Extent { .. } => ("  extent", ""),
        StoryStep::Sum { .. } => ("  sum", ""),
        StoryStep::Bitmap { .. } => ("  bitmap", ""),
        StoryStep::Ledger { .. } => ("  ledger", ""),
        StoryStep::Read(transfer) => ("read", if transfer.kind == "data" { "data" } else { "metadata" }),
        StoryStep::Write(transfer) if transfer.in_journal => ("journal", ""),
        StoryStep::Write(transfer) => ("home", if transfer.kind == "data" { "data" } else { "metadata" }),
        StoryStep::Flush { commits, .. } => ("flush", if *commits { "record" } else { "" }),
    }
}

pub fn seconds(seconds: f64) -> String {
    units::time(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX))
}

fn listed(parts: impl IntoIterator<Item = impl ToString>) -> String {
    parts.into_iter().map(|part| part.to_string()).collect::<Vec<_>>().join(", ")
}

fn span(first: u64, blocks: u64) -> String {
    if blocks == 1 { format!("block {first}") } else { format!("blocks {first}-{}", first + blocks - 1) }
}

fn verb(effect: ChangeKind) -> &'static str {
    ["added", "changed", "removed"][effect as usize]
}

fn verb_with_place(effect: ChangeKind) -> &'static str {
    ["added to", "changed in", "removed from"][effect as usize]
}

pub fn describe(step: &StoryStep) -> String {
    match step {
        StoryStep::Operation(call) => describe_call(call),
        StoryStep::Sync | StoryStep::Checkpoint => String::new(),
        StoryStep::Commit { .. } => carried(&[step]),
        StoryStep::Inode { effect, file, fields } => {
            let name = file.path.as_ref().map(|path| format!(" {path}")).unwrap_or_default();
            let shown = fields.iter().filter(|change| change.old.is_some() || change.field != "owner");
            match effect {
                ChangeKind::Added => format!("{}{name}: new {}", file.inode, listed(shown)),
                ChangeKind::Changed if fields.is_empty() => format!("{}{name}: changed", file.inode),
                ChangeKind::Changed => format!("{}{name}: {}", file.inode, listed(shown)),
                ChangeKind::Removed => format!("{}{name}: freed", file.inode),
            }
        }
        StoryStep::Entry { effect, directory, name, inode } => {
            format!("{} {directory}: {name} -> inode {inode}", verb_with_place(*effect))
        }
        StoryStep::Extent { effect, file, file_block, block, blocks, written } => {
            let (inside, place) = (span(*file_block, *blocks), span(*block, *blocks));
            let state = if *written { "" } else { ", unwritten" };
            format!("{} {file}: its {inside} at disk {place}{state}", verb_with_place(*effect))
        }
        StoryStep::Sum { effect, file, file_block, blocks, sum } => {
            let sum = sum.as_ref().map(|sum| format!(", {sum}")).unwrap_or_default();
            format!("{} {file}: its {}{sum}", verb_with_place(*effect), span(*file_block, *blocks))
        }
        StoryStep::Bitmap { bitmap, set, block, blocks } => {
            let meaning = match (bitmap.as_str(), set) {
                ("used", true) => "now in use",
                ("used", false) => "now free",
                ("inodes", true) => "now for inodes",
                ("inodes", false) => "no longer for inodes",
                (_, true) => "now with room for an inode",
                (_, false) => "no longer with room for an inode",
            };
            let change = if *set { "set" } else { "cleared" };
            format!("{} {change}: {} {meaning}", counted(*blocks, "bit"), span(*block, *blocks))
        }
        StoryStep::Ledger { fields } => listed(fields),
        StoryStep::Read(transfer) | StoryStep::Write(transfer) => describe_transfer(transfer),
        StoryStep::Flush { failed: true, .. } => "FAILED".into(),
        StoryStep::Flush { commits: true, .. } => "the record is durable: this is the commit point".into(),
        StoryStep::Flush { writes: 0, .. } => "of what was written earlier".into(),
        StoryStep::Flush { writes: 1, .. } => "the write above is durable".into(),
        StoryStep::Flush { writes, .. } => format!("the {} writes above are durable", count(*writes)),
    }
}

fn describe_call(FileCall { call, file, to, detail, offset, bytes, calls }: &FileCall) -> String {
    let mut words = format!("{call} {file}");
    words.extend(to.as_ref().map(|to| format!(" as {to}")));
    words.extend(detail.as_ref().map(|detail| format!(": {detail}")));
    words.extend(
        offset.zip(*bytes).map(|(at, bytes)| format!(": {} at {}", counted(bytes, "byte"), count(at))),
    );
    words.extend((*calls > 1).then(|| format!(", in {} calls", count(*calls))));
    words + if call == "fsync" { " returns" } else { "" }
}

fn describe_transfer(transfer: &Transfer) -> String {
    let Transfer { from_cylinder: from, to_cylinder: to, .. } = transfer;
    let owner = transfer.file.as_ref().map(|file| format!(" of {file}")).unwrap_or_default();
    let what =
        format!("{}{owner}, {}", transfer.kind.replace('-', " "), span(transfer.block, transfer.blocks));
    let head = match transfer.cylinders_travelled {
        _ if transfer.buffered => "track buffer".into(),
        0 => format!("head stays on {to}"),
        _ => format!("head {from} -> {to}"),
    };
    let time = (transfer.disk_seconds > 0.0).then(|| format!(", {}", seconds(transfer.disk_seconds)));
    format!("{what:<38}  {head}{}{}", time.unwrap_or_default(), if transfer.failed { ", FAILED" } else { "" })
}

/// Sums up two or more steps of one sort.
pub fn summarise(steps: &[&StoryStep]) -> String {
    let many = steps.len() as u64;
    match steps[0] {
        StoryStep::Operation(first) => {
            let calls = steps
                .iter()
                .filter_map(|step| if let StoryStep::Operation(call) = step { Some(call) } else { None });
            let files: BTreeSet<_> = calls.clone().map(|call| (call.file.inode, &call.file.path)).collect();
            let others = (files.len() > 1).then(|| format!(" and {} more", count(files.len() as u64 - 1)));
            let bytes =
                first.bytes.map(|_| calls.clone().filter_map(|call| call.bytes).fold(0, u64::saturating_add));
            format!(
                "{} x {}{}: {}{}",
                first.call,
                count(calls.map(|call| call.calls).sum()),
                bytes.map(|bytes| format!(", {}", units::bytes(bytes))).unwrap_or_default(),
                first.file,
                others.unwrap_or_default()
            )
        }
        StoryStep::Commit { .. } => format!("{}, {}", counted(many, "commit"), carried(steps)),
        StoryStep::Ledger { .. } => format!("changed {} times", count(many)),
        StoryStep::Read(_) | StoryStep::Write(_) => summarise_transfers(steps),
        _ => tally(steps.iter().filter_map(|step| match step {
            StoryStep::Inode { effect, .. }
            | StoryStep::Entry { effect, .. }
            | StoryStep::Extent { effect, .. }
            | StoryStep::Sum { effect, .. } => Some((verb(*effect), 1)),
            StoryStep::Bitmap { set, blocks, .. } => Some((if *set { "set" } else { "cleared" }, *blocks)),
            StoryStep::Flush { failed: true, .. } => Some(("FAILED", 1)),
            StoryStep::Flush { commits, .. } => {
                Some((if *commits { "at commit points" } else { "of other writes" }, 1))
            }
            _ => None,
        })),
    }
}

fn tally<'a>(amounts: impl Iterator<Item = (&'a str, u64)>) -> String {
    let mut sums: BTreeMap<&str, u64> = BTreeMap::new();
    amounts.for_each(|(what, amount)| *sums.entry(what).or_default() += amount);
    listed(sums.into_iter().map(|(what, sum)| format!("{} {what}", count(sum))))
}

fn carried(commits: &[&StoryStep]) -> String {
    let kinds = commits
        .iter()
        .filter_map(|step| if let StoryStep::Commit { blocks } = step { Some(blocks) } else { None });
    let amounts = kinds.flatten().map(|(kind, homes)| (kind.as_str(), homes.len() as u64));
    format!("{}: {}", counted(amounts.clone().map(|(_, amount)| amount).sum(), "block"), tally(amounts))
}

fn summarise_transfers(steps: &[&StoryStep]) -> String {
    let transfers = steps.iter().filter_map(|step| match step {
        StoryStep::Read(transfer) | StoryStep::Write(transfer) => Some(transfer),
        _ => None,
    });
    let sum = |value: fn(&Transfer) -> u64| transfers.clone().map(value).sum::<u64>();
    let kind = Some(sort_of(steps[0]).1).filter(|kind| !kind.is_empty());
    let kind = kind.map(|kind| format!("{kind}, ")).unwrap_or_default();
    let amount =
        format!("{} in {}", units::bytes(sum(|it| it.bytes)), counted(steps.len() as u64, "request"));
    let mut words =
        format!("{:<38}  {}", format!("{kind}{amount}"), counted(sum(|it| (it.seek > 0).into()), "seek"));
    let (time, failed) =
        (transfers.clone().map(|it| it.disk_seconds).sum::<f64>(), sum(|it| it.failed.into()));
    words.extend((time > 0.0).then(|| format!(", {}", seconds(time))));
    words.extend((failed > 0).then(|| format!(", {failed} FAILED")));
    words
}
