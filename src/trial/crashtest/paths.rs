//! What files are called, and steps in words.

use std::collections::BTreeMap;
use std::hash::BuildHasher;

use anyhow::Result;
use rustc_hash::FxBuildHasher;

use super::recording::{Edit, Effect, FileNumber, MODE_BITS, NameSlot, RunRecording, is_exchange};
use super::tears::WriteSpan;
use crate::ancestry::{Ancestry, Reach};
use crate::fs::FileSystem;
use crate::fs::format::FileKind;
use crate::fs::name_index::NameIndex;
use crate::fs::wait::Wait;
use crate::text::Escaped;
use crate::trial::rig::sample::PathShapes;

/// A step, by the names that its files had at the time.
pub struct StepWords {
    pub action: String,
    pub paths: Vec<Vec<u8>>,
    /// Equal for the same call by the same program on files whose names differ only in their numbers.
    pub shape: u64,
}

/// What each file is called as the run goes on.
pub struct Paths {
    /// The names that the run has given.
    slots: BTreeMap<FileNumber, NameSlot>,
    original: BTreeMap<FileNumber, Vec<u8>>,
}

impl Paths {
    pub fn before_the_run(recording: &RunRecording, file_system: &FileSystem) -> Result<Self> {
        let names = NameIndex::scan(file_system, Wait::Allowed, Box::new(|_| true))?;
        let origins = recording.origins.iter().enumerate();
        let named = origins
            .filter_map(|(index, origin)| Some((FileNumber(index), names.paths(origin.inode?).next()?)));
        let original = named.chain([(RunRecording::ROOT, b".".to_vec())]).collect();
        Ok(Self { slots: BTreeMap::new(), original })
    }

    pub fn narrate(mut self, recording: &RunRecording) -> Vec<StepWords> {
        let (mut words, mut shapes) = (Vec::new(), PathShapes::default());
        for step in &recording.steps {
            let paths: Vec<_> = match &step.effect {
                Effect::Names { edits } => edits.iter().map(|edit| self.of_slot(&edit.slot)).collect(),
                effect => vec![self.of(effect.owner())],
            };
            if let [from, to] = &paths[..] {
                shapes.note_rename(from, to);
            }
            words.push(StepWords { action: self.describe(recording, &step.effect), paths, shape: 0 });
            self.follow(&step.effect);
        }
        for (StepWords { action, paths, shape }, step) in words.iter_mut().zip(&recording.steps) {
            let paths = Vec::from_iter(paths.iter().map(|path| shapes.of(path)));
            *shape = FxBuildHasher.hash_one((action.split(' ').next(), paths, &step.actor.name));
        }
        words
    }

    pub fn follow(&mut self, effect: &Effect) {
        if let Effect::Names { edits, .. } = effect {
            self.slots.extend(edits.iter().filter_map(|edit| Some((edit.after?, edit.slot.clone()))));
        }
    }

    pub fn of(&self, node: FileNumber) -> Vec<u8> {
        let Ancestry { top, path } =
            Ancestry::of(node, Reach::Names(self.slots.len()), |node| self.slots.get(node).cloned());
        let top = self.original.get(&top).map_or(&b"(a file with no name)"[..], Vec::as_slice);
        path.strip_prefix(b"/").map_or(top.into(), |below| join(top, below))
    }

    pub fn of_slot(&self, (directory, name): &NameSlot) -> Vec<u8> {
        join(&self.of(*directory), name)
    }

    pub fn describe(&self, recording: &RunRecording, effect: &Effect) -> String {
        let path = |node: &FileNumber| Escaped(&self.of(*node)).to_string();
        let name = |edit: &Edit| Escaped(&self.of_slot(&edit.slot)).to_string();
        match effect {
            Effect::Names { edits, .. } => match &edits[..] {
                [from, to] if is_exchange(edits) => format!("exchange {} and {}", name(from), name(to)),
                [from, to] => format!("rename {} to {}", name(from), name(to)),
                [edit @ Edit { after: Some(node), .. }]
                    if self.slots.contains_key(node) || recording.origin(*node).inode.is_some() =>
                {
                    format!("link {} as {}", path(node), name(edit))
                }
                [edit, ..] => {
                    format!("{} {}", if edit.after.is_some() { "create" } else { "remove" }, name(edit))
                }
                [] => unreachable!("a change of names has edits"),
            },
            Effect::Write { node, span: WriteSpan { written, .. }, .. } => {
                format!(
                    "write {} bytes to {} at offset {}",
                    written.end - written.start,
                    path(node),
                    written.start
                )
            }
            Effect::Truncate { node, size, .. } => format!("truncate {} to {size} bytes", path(node)),
            Effect::Fallocate { node, .. } => format!("fallocate {}", path(node)),
            Effect::Describe { node, ownership, times, .. } => {
                let verb = match ownership {
                    _ if ownership.uid.is_some() || ownership.gid.is_some() => "chown",
                    _ if ownership.flags.is_some() => "chattr",
                    _ if *times != [None; 2] => "set the times of",
                    _ if ownership.mask == MODE_BITS => "chmod",
                    _ => "drop the privileges of",
                };
                format!("{verb} {}", path(node))
            }
            Effect::Attribute { node, name, .. } => {
                format!("change the attribute {} of {}", Escaped(name), path(node))
            }
            Effect::Sync => "sync the whole file system".into(),
            Effect::Fsync { node, .. } if recording.origin(*node).kind == FileKind::Directory => {
                format!("fsync the directory {}", path(node))
            }
            Effect::Fsync { node, scope } => format!("fsync {}{}", path(node), scope.remark()),
        }
    }
}

fn join(directory: &[u8], name: &[u8]) -> Vec<u8> {
    if directory == b"." { name.into() } else { [directory, name].join(&b'/') }
}
