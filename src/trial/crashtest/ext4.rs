//! What ext4 with its default options can leave. It is a part of what POSIX allows, so it is given as a correction
//! of a crash: [`conform`] changes one that ext4 cannot leave into a near one that it can.
//!
//! - One journal takes every change of names and metadata in order, so a cut keeps those before some point.
//! - An fsync of a directory commits the journal. An fsync of a file commits it as far as the file's last change, and
//!   an fdatasync as far as the file's creation or its last change of size.
//! - Data is written late and in any order. An overwrite needs no commit, but a new size does.
//!   The zeros with which a truncation or a hole fills a part of a block are such an overwrite.
//! - New blocks show whole or as zeros: their extents are unwritten until the data is there (`dioread_nolock`).
//! - A rename that replaces a file writes the new file's data first, if some of that has no blocks yet
//!   (`auto_da_alloc`).

use std::ops::Range;

use rangemap::RangeSet;
use rustc_hash::FxHashMap;

use super::crash::Crash;
use super::recording::{Effect, FileNumber, RunRecording};
use super::state::Fate;
use super::tears::{PAGE_BYTES, WriteSpan};
use crate::fs::format::FileKind;

/// How many of the first `cut` steps are sure to have their metadata committed.
fn committed(recording: &RunRecording, cut: usize) -> usize {
    // For each file, how many steps its fdatasync and its fsync would commit, beside those that they make durable.
    let (mut count, mut created_until, mut changed_until) = (0, FxHashMap::default(), FxHashMap::default());
    let mut syncs = Vec::from_iter(recording.steps[..cut].iter().filter(|step| step.effect.is_sync()));
    syncs.sort_by_key(|step| step.began);
    let mut syncs = syncs.into_iter().peekable();
    for (index, step) in recording.steps[..cut].iter().enumerate() {
        while let Some(sync) = syncs.next_if(|sync| sync.began == index) {
            count = match &sync.effect {
                Effect::Fsync { node, scope } if recording.origin(*node).kind != FileKind::Directory => {
                    let until = if scope.has_metadata { &changed_until } else { &created_until };
                    count.max(until.get(node).copied().unwrap_or(0))
                }
                _ => index,
            };
        }
        match &step.effect {
            Effect::Fsync { .. } | Effect::Sync => {}
            // An overwrite changes only the mtime. A later one may fall in the same tick, and change nothing.
            Effect::Write { node, span, .. } if !span.grows() => {
                changed_until.entry(*node).or_insert(index);
            }
            Effect::Names { edits } => {
                for node in edits.iter().flat_map(|edit| [edit.before, edit.after]).flatten() {
                    changed_until.insert(node, index + 1);
                    if recording.origin(node).inode.is_none() {
                        created_until.entry(node).or_insert(index + 1);
                    }
                }
            }
            _ if !recording.is_at_risk(index, cut) => count = index + 1,
            _ => {}
        }
    }
    count
}

/// The first step that the journal lost. `usize::MAX` if it lost none.
pub fn journal_end(recording: &RunRecording, crash: &Crash, committed: usize) -> usize {
    let mut lost = crash.losses.range(committed..).map(|(&index, _)| index);
    lost.find(|&index| !matches!(recording.steps[index].effect, Effect::Write { .. })).unwrap_or(usize::MAX)
}

/// For each file whose data a rename among the first `end` steps has written, the last such step.
fn flushing_renames(recording: &RunRecording, end: usize) -> FxHashMap<FileNumber, usize> {
    // For each file, where it has blocks or has reserved them, and whether it has any such reservation.
    let (mut renames, mut files) = (FxHashMap::default(), FxHashMap::<_, (RangeSet<u64>, bool)>::default());
    let whole =
        |bytes: &Range<u64>| bytes.start - bytes.start % PAGE_BYTES..bytes.end.next_multiple_of(PAGE_BYTES);
    for (index, step) in recording.steps[..end].iter().enumerate() {
        let node = step.effect.owner();
        let original =
            || Some(whole(&(0..recording.origin(node).size))).filter(|it| !it.is_empty()).into_iter();
        let (blocks, is_delayed) = files.entry(node).or_insert_with(|| (original().collect(), false));
        match &step.effect {
            Effect::Write { span, .. } => {
                *is_delayed |= blocks.gaps(&span.written).next().is_some();
                blocks.insert(whole(&span.written));
            }
            Effect::Truncate { size, .. } => {
                *is_delayed = false;
                blocks.remove(size.next_multiple_of(PAGE_BYTES)..u64::MAX);
            }
            Effect::Fallocate { allocated, .. } => {
                *is_delayed = false;
                blocks.extend((!allocated.is_empty()).then(|| whole(allocated)));
            }
            Effect::Fsync { .. } => *is_delayed = false,
            Effect::Sync => files.values_mut().for_each(|file| file.1 = false),
            Effect::Names { edits } => {
                if let [from, to] = &edits[..]
                    && to.before.is_some()
                    && from.after != to.before
                    && let Some(moved) = to.after
                    && files.get_mut(&moved).is_some_and(|file| std::mem::take(&mut file.1))
                {
                    renames.insert(moved, index);
                }
            }
            _ => {}
        }
    }
    renames
}

/// Whether the model trusts a rename to write data. ext4 starts those writes, and does not promise to wait for them.
pub fn trusts_a_rename(recording: &RunRecording) -> bool {
    !flushing_renames(recording, recording.steps.len()).is_empty()
}

pub fn conform(recording: &RunRecording, crash: &Crash) -> Crash {
    let end = journal_end(recording, crash, committed(recording, crash.cut)).min(crash.cut);
    let replaces_at = flushing_renames(recording, end);
    // Once the journal has ended, a write reaches only the blocks that its file had then and still has.
    let (mut reach, mut fates) = (FxHashMap::default(), Vec::new());
    for (index, step) in recording.steps[..crash.cut].iter().enumerate() {
        let mut limit = |old_size: u64, new_size: u64| {
            let reach = reach.entry(step.effect.owner()).or_insert(old_size);
            *reach = new_size.min(*reach);
            *reach
        };
        fates.push(match &step.effect {
            Effect::Write { node, .. } if replaces_at.get(node).is_some_and(|&rename| index < rename) => {
                Fate::Kept
            }
            Effect::Write { span, .. } if index < end => in_whole_blocks(span, crash.fate(index)),
            Effect::Write { span, .. } => span.within(&crash.fate(index), limit(span.old_size, u64::MAX)),
            _ if index < end => Fate::Kept,
            effect => {
                match *effect {
                    Effect::Truncate { old_size, size, .. } => {
                        limit(old_size, size.next_multiple_of(PAGE_BYTES))
                    }
                    Effect::Fallocate { old_size, .. } => limit(old_size, u64::MAX),
                    _ => 0,
                };
                Some(crash.fate(index)).filter(|fate| matches!(fate, Fate::Torn { .. })).unwrap_or(Fate::Lost)
            }
        });
    }
    Crash::new(recording, crash.cut, crash.printed, |index| fates[index].clone())
}

/// Drops the parts of new blocks that would arrive without the rest.
fn in_whole_blocks(span: &WriteSpan, fate: Fate) -> Fate {
    let Fate::Torn { arrived, growth } = fate else { return fate };
    let new_from = span.old_size.next_multiple_of(PAGE_BYTES);
    let is_seam = |offset| offset > new_from.max(span.written.start) && offset < span.written.end;
    let trimmed = arrived.into_iter().map(|part| {
        let start = if is_seam(part.start) { part.start.next_multiple_of(PAGE_BYTES) } else { part.start };
        start..if is_seam(part.end) { part.end - part.end % PAGE_BYTES } else { part.end }
    });
    Fate::of_write(trimmed.filter(|part| !part.is_empty()).collect(), growth)
}
