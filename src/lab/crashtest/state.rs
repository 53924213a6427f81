//! The files that a cut leaves, as a difference from those that the setup left.
//!
//! This is where the rules are. POSIX promises only what was fsynced, so any other step may be lost whatever
//! becomes of the rest, and a write may be torn. Only a change of names is atomic, and needs what it builds on.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::rc::Rc;

use rangemap::RangeMap;
use rustc_hash::FxHashMap;

use super::recording::{Effect, Node, Ownership, Recording, SECTOR_BYTES};
use crate::fs::SetTime;

/// What a cut does to a step.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fate {
    Kept,
    Lost,
    /// Of a write, only the sectors in this part of the file arrive. The file grows only as far as they go.
    Torn(Range<u64>),
    /// A write makes the file longer, and none of its data arrives.
    SizeOnly,
}

/// Where some bytes of a file come from. Those with no source are zeros.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Setup,
    Step(usize),
}

#[derive(Clone)]
pub struct File {
    pub size: u64,
    pub contents: RangeMap<u64, Source>,
    pub ownership: Ownership,
    pub times: [Option<SetTime>; 2],
    /// The step that last set or removed each.
    pub attributes: BTreeMap<Vec<u8>, usize>,
}

impl File {
    pub fn original(recording: &Recording, node: Node) -> Self {
        let origin = recording.origin(node);
        let contents = (origin.size > 0).then_some((0..origin.size, Source::Setup)).into_iter().collect();
        Self {
            size: origin.size,
            contents,
            ownership: origin.ownership,
            times: [None; 2],
            attributes: BTreeMap::new(),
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
            self.contents.insert(bytes, Source::Step(step));
        }
        self.times[1] = None;
    }

    fn hash(&self, recording: &Recording, hasher: &mut impl Hasher) {
        let times = self
            .times
            .map(|time| time.map(|time| if let SetTime::To(time) = time { Some(time) } else { None }));
        (self.size, self.ownership, times, &self.attributes).hash(hasher);
        for (bytes, source) in self.contents.iter() {
            let effect =
                if let Source::Step(step) = *source { Some(&recording.steps[step].effect) } else { None };
            (bytes, if let Some(Effect::Write { digest, .. }) = effect { *digest } else { 0 }).hash(hasher);
        }
    }
}

/// What a name stood for after the setup, and what it stands for now.
#[derive(Clone, Copy, Hash)]
pub struct Binding {
    pub original: Option<Node>,
    pub current: Option<Node>,
}

#[derive(Clone, Default)]
pub struct State {
    /// The names that differ, by directory.
    pub names: BTreeMap<Node, Rc<BTreeMap<Vec<u8>, Binding>>>,
    pub files: BTreeMap<Node, Rc<File>>,
    /// The changes of names that were lost.
    lost: BTreeSet<usize>,
}

impl State {
    /// Takes in the step at `index`, and returns its fate, which is to be lost if it builds on one that was.
    pub fn apply(&mut self, recording: &Recording, index: usize, fate: Fate) -> Fate {
        match (&recording.steps[index].effect, &fate) {
            (Effect::Names { edits, needs }, _) => {
                if fate == Fate::Lost || needs.iter().any(|need| self.lost.contains(need)) {
                    self.lost.insert(index);
                    return Fate::Lost;
                }
                for edit in edits {
                    let (directory, name) = &edit.slot;
                    let names = Rc::make_mut(self.names.entry(*directory).or_default());
                    let original = names.remove(name).map_or(edit.before, |binding| binding.original);
                    names.extend(
                        (original != edit.after)
                            .then(|| (name.clone(), Binding { original, current: edit.after })),
                    );
                }
            }
            (Effect::Fsync { .. }, _) | (_, Fate::Lost) => {}
            (&Effect::Write { node, ref written, ref sectors, .. }, _) => {
                let (file, start) =
                    (self.file(recording, node), written.start - written.start % SECTOR_BYTES);
                let end = start + sectors.len() as u64;
                match &fate {
                    Fate::Torn(part) => file.write(part.start.max(start)..part.end.min(end), index),
                    Fate::SizeOnly => file.size = file.size.max(written.end),
                    _ => file.write(start..end, index),
                }
            }
            (&Effect::Truncate { node, size }, _) => {
                let file = self.file(recording, node);
                file.clear(size..u64::MAX);
                file.size = size;
            }
            (&Effect::Fallocate { node, ref cleared, least_size }, _) => {
                let file = self.file(recording, node);
                file.clear(cleared.clone());
                file.size = file.size.max(least_size);
            }
            (&Effect::Describe { node, ownership, times }, _) => {
                let file = self.file(recording, node);
                (file.ownership, file.times) =
                    (ownership, [0, 1].map(|which| times[which].or(file.times[which])));
            }
            (&Effect::Attribute { node, ownership, ref name, .. }, _) => {
                let file = self.file(recording, node);
                file.ownership = ownership;
                file.attributes.insert(name.clone(), index);
            }
        }
        fate
    }

    fn file(&mut self, recording: &Recording, node: Node) -> &mut File {
        Rc::make_mut(self.files.entry(node).or_insert_with(|| File::original(recording, node).into()))
    }

    pub fn names_in(&self, directory: Node) -> impl Iterator<Item = (&Vec<u8>, &Binding)> {
        self.names.get(&directory).into_iter().flat_map(|names| names.iter())
    }

    /// The files of the setup that may differ, and then the run's own files that have a name, parents first.
    pub fn visible(&self, recording: &Recording) -> Vec<Node> {
        let is_original = |node: &Node| recording.origin(*node).inode.is_some();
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
    pub fn fingerprint(&self, recording: &Recording) -> u64 {
        let visible = self.visible(recording);
        let made = visible.iter().filter(|node| recording.origin(**node).inode.is_none());
        let ordinals: FxHashMap<_, _> = made.copied().zip(0..).collect();
        let identity = |node: Node| (recording.origin(node).inode, ordinals.get(&node).copied());
        let mut hasher = DefaultHasher::new();
        for &node in &visible {
            let (origin, original) = (recording.origin(node), File::original(recording, node));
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
    pub fn identity(&self, recording: &Recording) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.lost.hash(&mut hasher);
        for (node, file) in &self.files {
            node.hash(&mut hasher);
            file.hash(recording, &mut hasher);
        }
        hasher.finish()
    }
}
