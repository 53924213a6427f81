//! Tells a failure in terms of files: when the power went, what that lost, and what was left.

use std::fmt::Write;

use anyhow::Result;
use rustc_hash::FxHashSet;

use super::explore::Crash;
use super::paths::Paths;
use super::recording::{Effect, RunRecording};
use super::state::Fate;
use crate::error::Error;
use crate::format::FileKind;
use crate::fs::{FileSystem, FollowLast, Seek, User};
use crate::text::Escaped;

const MAX_LINES: usize = 12;
const SHOWN_BYTES: usize = 48;
const COMPARED_BYTES: usize = 1 << 20;

/// The files before the run, after the crash, and after a run that lost nothing.
pub struct FileVersions<'a> {
    pub before: &'a FileSystem,
    pub crashed: &'a FileSystem,
    pub finished: &'a FileSystem,
}

/// Paragraphs on the run's steps, the remedy, the files and the output.
pub fn explain(recording: &RunRecording, crash: &Crash, versions: &FileVersions) -> Result<String> {
    let mut paths = Paths::before_the_run(recording, versions.before)?;
    let (mut steps, mut unsynced, mut touched) = (Vec::new(), Vec::new(), Vec::new());
    for (index, step) in recording.steps[..crash.cut].iter().enumerate() {
        let fate = crash.fate(index);
        let is_loss = fate != Fate::Kept;
        steps.push((
            is_loss,
            format!(
                "{:>4}  {:<4}  {}{}",
                index + 1,
                label(&fate),
                paths.describe(recording, &step.effect),
                detail(&fate)
            ),
        ));
        let named = match &step.effect {
            Effect::Names { edits, .. } => edits.iter().map(|edit| paths.of_slot(&edit.slot)).collect(),
            Effect::Fsync { .. } => Vec::new(),
            _ => vec![paths.of(step.effect.owner())],
        };
        if is_loss {
            let kind = if matches!(step.effect, Effect::Names { .. }) { "the directory " } else { "" };
            let owners = recording.unsynced_owners(index, crash.cut).into_iter();
            unsynced.extend(owners.map(|owner| format!("{kind}{}", Escaped(&paths.of(owner)))));
        }
        touched.extend(named);
        paths.follow(&step.effect);
    }
    let mut text = when(recording, crash, steps);
    if !unsynced.is_empty() {
        writeln!(text, "No fsync of {} had made that durable.", abridged(distinct(unsynced)).join(" or "))?;
    }
    let files = distinct(touched).into_iter().filter_map(|path| describe_file(&path, versions).transpose());
    let files = files.collect::<Result<Vec<_>>>()?;
    if !files.is_empty() {
        writeln!(text, "\nAfter the cut:\n  {}", abridged(files).join("\n  "))?;
    }
    Ok(text)
}

/// A warning of what the recording cannot show, if the run wrote through a shared mapping.
pub fn mapping_note(recording: &RunRecording, before: &FileSystem) -> Result<Option<String>> {
    if recording.mapped.is_empty() {
        return Ok(None);
    }
    let mut paths = Paths::before_the_run(recording, before)?;
    recording.steps.iter().for_each(|step| paths.follow(&step.effect));
    let files = recording.mapped.iter().map(|&node| Escaped(&paths.of(node)).to_string());
    Ok(Some(format!(
        "Note: the run wrote to {} through a shared mapping. Such stores count from their msync or munmap; \
         a real cut can find them on the disk sooner, and that is not tested.",
        abridged(distinct(files.collect())).join(", ")
    )))
}

/// The steps up to the cut. Of a long run, only the lost ones and the last few.
fn when(recording: &RunRecording, crash: &Crash, steps: Vec<(bool, String)>) -> String {
    let moment = match (crash.cut, recording.steps.len()) {
        (0, _) => return "The power went before the run had changed anything.\n".into(),
        (cut, all) if cut == all => "after the run's last step".into(),
        (cut, all) => format!("after step {cut} of {all}"),
    };
    let recent = if steps.len() <= MAX_LINES { 0 } else { steps.len() - MAX_LINES / 4 };
    let (earlier, later) = steps.split_at(recent);
    let lost =
        abridged(earlier.iter().filter(|(is_loss, _)| *is_loss).map(|(_, line)| line.clone()).collect());
    let lines: Vec<_> = lost.iter().chain(later.iter().map(|(_, line)| line)).map(String::as_str).collect();
    format!("The power went {moment}:\n{}\n", lines.join("\n"))
}

fn label(fate: &Fate) -> &'static str {
    match fate {
        Fate::Kept => "kept",
        Fate::Lost => "LOST",
        Fate::Torn(_) | Fate::SizeOnly | Fate::DepartureOnly => "TORN",
    }
}

fn detail(fate: &Fate) -> String {
    match fate {
        Fate::Kept | Fate::Lost => String::new(),
        Fate::Torn(part) if part.start == 0 => format!(" (only the part before offset {} arrived)", part.end),
        Fate::Torn(part) => format!(" (only the part from offset {} arrived)", part.start),
        Fate::SizeOnly => " (the file grew, but the data never arrived)".into(),
        Fate::DepartureOnly => " (the old name went, but the new one never arrived)".into(),
    }
}

fn distinct<T: Clone + Eq + std::hash::Hash>(mut items: Vec<T>) -> Vec<T> {
    let mut seen = FxHashSet::default();
    items.retain(|item| seen.insert(item.clone()));
    items
}

fn abridged(mut lines: Vec<String>) -> Vec<String> {
    if lines.len() > MAX_LINES {
        let rest = lines.drain(MAX_LINES - 1..).count();
        lines.push(format!("... {rest} more"));
    }
    lines
}

/// What a path leads to, in words, and a digest that tells it from other contents.
fn look(file_system: &FileSystem, path: &[u8]) -> Result<(String, u32)> {
    let entry = match file_system.resolve(&User::ROOT, file_system.root(), path, FollowLast::No) {
        Err(Error::NotFound | Error::NotADirectory | Error::NameTooLong | Error::SymlinkLoop) => {
            return Ok(("is missing".into(), 0));
        }
        entry => entry?,
    };
    let (inode, size) = (entry.reference.inode(), entry.metadata.size);
    let words = match entry.metadata.kind {
        FileKind::File if size == 0 => "is empty".into(),
        FileKind::File => {
            let mut digest = 0;
            let mut offset = 0;
            while let Ok(data) = file_system.seek(inode, offset, Seek::Data) {
                let bytes = file_system.read(&User::ROOT, inode, data, COMPARED_BYTES)?;
                (digest, offset) =
                    (crc32c::crc32c_append(digest ^ data as u32, &bytes), data + bytes.len() as u64);
            }
            let start = file_system.read(&User::ROOT, inode, 0, SHOWN_BYTES)?;
            let shown = if size <= SHOWN_BYTES as u64 {
                format!("\"{}\"", Escaped(&start))
            } else {
                format!("{size} bytes")
            };
            return Ok((format!("holds {shown}"), digest));
        }
        FileKind::Symlink => format!("points to {}", Escaped(&file_system.read_link(inode)?)),
        _ => "exists".into(),
    };
    Ok((words, 0))
}

/// A line on a path, unless it is as the whole run leaves it.
fn describe_file(path: &[u8], versions: &FileVersions) -> Result<Option<String>> {
    let (crashed, before) = (look(versions.crashed, path)?, look(versions.before, path)?);
    let remark = match &before {
        _ if crashed == look(versions.finished, path)? => return Ok(None),
        _ if crashed == before && crashed.1 != 0 => ", its old contents",
        _ if crashed == before => ", as before the run",
        (words, _) if words == "is missing" => "",
        _ => ", which is neither the old version nor the final one",
    };
    Ok(Some(format!("{} {}{remark}", Escaped(path), crashed.0)))
}
