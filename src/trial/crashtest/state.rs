//! The files that a cut leaves, as a difference from those that the setup left.
//!
//! This is where the rules are. POSIX promises only what was fsynced, so any other step may be lost whatever
//! becomes of the rest, and a write may be torn. A change of names needs what it builds on, and is atomic unless an
//! fsync has saved only the departure of a rename.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::rc::Rc;

use rangemap::RangeMap;
use rustc_hash::FxHashMap;

use super::recording::{Attributes, Edit, EditId, Effect, FileNumber, Ownership, RunRecording, is_exchange};
use crate::fs::{CAPABILITIES, SetTime};

/// What a cut does to a step.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fate {
    Kept,
    Lost,
    /// Of a write, only these parts of the file arrive. The file grows as far as they go, and as `growth` says.
    /// Of a truncation or a hole, only these parts become zeros.
    Torn {
        arrived: Vec<Range<u64>>,
        growth: Growth,
    },
    /// A rename takes the old name away, and never gives the new one.
    DepartureOnly,
}

/// How much of a torn write's new size arrives without its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Growth {
    None,
    /// As far as the file's old last page goes, which needs no new block.
    LastPage,
    Whole,
}

impl Fate {
    pub fn of_write(arrived: Vec<Range<u64>>, growth: Growth) -> Self {
        if arrived.is_empty() && growth == Growth::None { Self::Lost } else { Self::Torn { arrived, growth } }
    }
}

/// Where some bytes of a file come from. Those with no source are zeros.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Setup,
    RunStep(usize),
}

#[derive(Clone)]
pub struct CrashedFile {
    pub size: u64,
    pub contents: RangeMap<u64, Source>,
    pub ownership: Ownership,
    /// Those that the run has set on purpose.
    times: [Option<SetTime>; 2],
    pub attributes: Attributes,
}

impl CrashedFile {
    pub fn original(recording: &RunRecording, node: FileNumber) -> Self {
        let origin = recording.origin(node);
        let contents = (origin.size > 0).then_some((0..origin.size, Source::Setup)).into_iter().collect();
        Self {
            size: origin.size,
            contents,
            ownership: origin.ownership,
            times: [None; 2],
            attributes: origin.attributes.clone(),
        }
    }

    fn clear(&mut self, bytes: Range<u64>) {
        if !bytes.is_empty() {
            self.contents.remove(bytes);
        }
        self.times[1] = None;
    }

    fn write(&mut self, bytes: Range<u64>, step: usize) {
        if !bytes.is_empty() {
            self.size = self.size.max(bytes.end);
            self.contents.insert(bytes, Source::RunStep(step));
        }
        self.times[1] = None;
    }

    fn hash(&self, recording: &RunRecording, hasher: &mut impl Hasher) {
        let times = self
            .times
            .map(|time| time.map(|time| if let SetTime::To(time) = time { Some(time) } else { None }));
        (self.size, self.ownership, times, &self.attributes).hash(hasher);
        for (bytes, source) in self.contents.iter() {
            let effect =
                if let Source::RunStep(step) = *source { Some(&recording.steps[step].effect) } else { None };
            (bytes, if let Some(Effect::Write { digest, .. }) = effect { *digest } else { 0 }).hash(hasher);
        }
    }
}

/// What a name stood for after the setup, and what it stands for now.
#[derive(Clone, Copy, Hash)]
pub struct Binding {
    pub original: Option<FileNumber>,
    pub current: Option<FileNumber>,
}

#[derive(Clone, Default)]
pub struct CrashState {
    /// The names that differ, by directory.
    pub names: BTreeMap<FileNumber, Rc<BTreeMap<Vec<u8>, Binding>>>,
    pub files: BTreeMap<FileNumber, Rc<CrashedFile>>,
    /// The edits that were lost.
    lost: BTreeSet<EditId>,
}

impl CrashState {
    /// Takes in the step at `index` of a run that is cut after `cut` steps, and returns the fate that it really has.
    pub fn apply(&mut self, recording: &RunRecording, index: usize, cut: usize, fate: Fate) -> Fate {
        match (&recording.steps[index].effect, &fate) {
            (Effect::Names { edits }, _) => return self.apply_edits(edits, index, cut, &fate),
            (Effect::Fsync { .. } | Effect::Sync, _) | (_, Fate::Lost) => {}
            (&Effect::Write { node, ref span, ref units, .. }, _) => {
                let (file, start) = (self.file(recording, node), span.start());
                let end = start + units.len() as u64;
                if let Fate::Torn { arrived, growth } = &fate {
                    arrived
                        .iter()
                        .for_each(|part| file.write(part.start.max(start)..part.end.min(end), index));
                    file.size = file.size.max(span.size_after(*growth));
                } else {
                    file.write(start..end, index);
                    file.size = file.size.max(span.written.end);
                }
            }
            (
                &Effect::Truncate { node, .. } | &Effect::Fallocate { node, .. },
                Fate::Torn { arrived, .. },
            ) => {
                let file = self.file(recording, node);
                arrived.iter().for_each(|edge| file.clear(edge.clone()));
            }
            (&Effect::Truncate { node, size, .. }, _) => {
                let file = self.file(recording, node);
                file.clear(size..u64::MAX);
                file.size = size;
            }
            (&Effect::Fallocate { node, ref cleared, least_size, .. }, _) => {
                let file = self.file(recording, node);
                file.clear(cleared.clone());
                file.size = file.size.max(least_size);
            }
            (&Effect::Describe { node, ownership, times, drops_capabilities }, _) => {
                let file = self.file(recording, node);
                file.ownership = file.ownership.after(ownership);
                file.times = [0, 1].map(|which| times[which].or(file.times[which]));
                if drops_capabilities {
                    file.attributes.remove(CAPABILITIES);
                }
            }
            (&Effect::Attribute { node, ownership, ref name, ref value }, _) => {
                let file = self.file(recording, node);
                file.ownership = file.ownership.after(ownership);
                match value {
                    Some(value) => file.attributes.insert(name.clone(), value.clone()),
                    None => file.attributes.remove(name),
                };
            }
        }
        fate
    }

    /// A change of names is lost if it builds on one that was. A departure that is durable stays all the same.
    fn apply_edits(&mut self, edits: &[Edit], step: usize, cut: usize, fate: &Fate) -> Fate {
        let is_founded = |edit: &Edit| !edit.needs.iter().any(|need| self.lost.contains(need));
        let (kept, fate) = match edits {
            _ if *fate == Fate::Kept && edits.iter().all(is_founded) => (edits.len(), Fate::Kept),
            [from, to]
                if from.slot.0 != to.slot.0
                    && !is_exchange(edits)
                    && from.is_durable_at(cut)
                    && is_founded(from) =>
            {
                (1, Fate::DepartureOnly)
            }
            _ => (0, Fate::Lost),
        };
        self.lost.extend((kept..edits.len()).map(|position| EditId { step, position }));
        edits[..kept].iter().for_each(|edit| self.bind(edit));
        fate
    }

    fn bind(&mut self, edit: &Edit) {
        let (directory, name) = &edit.slot;
        let names = Rc::make_mut(self.names.entry(*directory).or_default());
        let original = names.remove(name).map_or(edit.before, |binding| binding.original);
        names.extend(
            (original != edit.after).then(|| (name.clone(), Binding { original, current: edit.after })),
        );
        if let Some(directory) = self.files.get_mut(directory) {
            Rc::make_mut(directory).times[1] = None;
        }
    }

    fn file(&mut self, recording: &RunRecording, node: FileNumber) -> &mut CrashedFile {
        Rc::make_mut(self.files.entry(node).or_insert_with(|| CrashedFile::original(recording, node).into()))
    }

    pub fn names_in(&self, directory: FileNumber) -> impl Iterator<Item = (&Vec<u8>, &Binding)> {
        self.names.get(&directory).into_iter().flat_map(|names| names.iter())
    }

    /// The files of the setup that may differ, and then the run's own files that have a name, parents first.
    pub fn visible(&self, recording: &RunRecording) -> Vec<FileNumber> {
        let is_original = |node: &FileNumber| recording.origin(*node).inode.is_some();
        let mut seen: BTreeSet<_> =
            self.names.keys().chain(self.files.keys()).copied().filter(is_original).collect();
        let mut visible: Vec<_> = seen.iter().copied().collect();
        let mut next = 0;
        while let Some(&directory) = visible.get(next) {
            let named = self.names_in(directory).filter_map(|(_, binding)| binding.current);
            visible.extend(named.filter(|node| !is_original(node) && seen.insert(*node)));
            next += 1;
        }
        visible
    }

    /// Equal for states that a check cannot tell apart, whichever steps led to them.
    pub fn fingerprint(&self, recording: &RunRecording) -> u64 {
        let visible = self.visible(recording);
        let made = visible.iter().filter(|node| recording.origin(**node).inode.is_none());
        let ordinals: FxHashMap<_, _> = made.copied().zip(0..).collect();
        let identity = |node: FileNumber| (recording.origin(node).inode, ordinals.get(&node).copied());
        let mut hasher = DefaultHasher::new();
        for &node in &visible {
            let (origin, original) = (recording.origin(node), CrashedFile::original(recording, node));
            let [before, now] =
                [&original, self.files.get(&node).map_or(&original, |file| &**file)].map(|file| {
                    let mut hasher = DefaultHasher::new();
                    file.hash(recording, &mut hasher);
                    hasher.finish()
                });
            if origin.inode.is_none() || now != before {
                (identity(node), origin.kind, origin.device, &origin.target, now).hash(&mut hasher);
            }
            for (name, binding) in self.names_in(node) {
                (identity(node), name, binding.current.map(identity)).hash(&mut hasher);
            }
        }
        hasher.finish()
    }

    /// Equal for states that the rest of the run cannot tell apart either.
    pub fn identity(&self, recording: &RunRecording) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.lost.hash(&mut hasher);
        for (node, file) in &self.files {
            node.hash(&mut hasher);
            file.hash(recording, &mut hasher);
        }
        hasher.finish()
    }
}
