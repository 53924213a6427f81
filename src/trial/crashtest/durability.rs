//! Adds steps to a [`RunRecording`], and works out what each builds on and which fsync makes it durable.
//!
//! An fsync of a directory pins the edits of its own names, and all that those need. A rename's arrival needs its
//! departure, but between two directories the departure does not need the arrival. So the destination's fsync saves
//! the rename, and the source's saves only the end of the old name.

use rustc_hash::FxHashMap;

use super::recording::{Edit, EditId, Effect, FileNumber, Moment, RunRecording, RunStep, is_exchange};
use super::scope::SyncScope;
use crate::fs::format::FileKind;
use crate::trial::rig::actors::Actor;

#[derive(Default)]
pub struct SyncTracker {
    /// The last edit of each name, by directory.
    last_edits: FxHashMap<FileNumber, FxHashMap<Vec<u8>, EditId>>,
    last_directory_move: Vec<EditId>,
    /// What a whole fsync of each node would pin.
    unsynced_steps: FxHashMap<FileNumber, Vec<usize>>,
    unsynced_edits: FxHashMap<FileNumber, Vec<EditId>>,
}

impl SyncTracker {
    pub fn append(
        &mut self,
        recording: &mut RunRecording,
        mut effect: Effect,
        actor: Actor,
        Moment { began, printed: printed_before }: Moment,
    ) {
        let index = recording.steps.len();
        match effect {
            Effect::Names { ref mut edits } => {
                self.order_names(recording, index, edits);
                self.order_directory_moves(recording, index, edits);
                join_halves(index, edits);
            }
            Effect::Fsync { node, ref scope } => self.save(recording, node, scope, began),
            Effect::Sync => {
                let nodes =
                    Vec::from_iter(self.unsynced_steps.keys().chain(self.unsynced_edits.keys()).copied());
                nodes.into_iter().for_each(|node| self.save(recording, node, &SyncScope::WHOLE, began));
            }
            _ => self.unsynced_steps.entry(effect.owner()).or_default().push(index),
        }
        let pinned_by = effect.is_sync().then_some(index);
        recording.steps.push(RunStep { effect, actor, began, times: Vec::new(), printed_before, pinned_by });
    }

    /// The next step is a sync of `node`, which began after `began` steps.
    fn save(&mut self, recording: &mut RunRecording, node: FileNumber, scope: &SyncScope, began: usize) {
        let index = recording.steps.len();
        let mut steps = self.unsynced_steps.remove(&node).unwrap_or_default();
        steps.retain(|&place| {
            let step = &mut recording.steps[place];
            step.pinned_by = (place < began && saves(scope, &step.effect)).then_some(index);
            step.pinned_by.is_none()
        });
        let mut edits = self.unsynced_edits.remove(&node).unwrap_or_default();
        pin(recording, edits.extract_if(.., |edit| edit.step < began).collect(), index);
        self.unsynced_steps.extend((!steps.is_empty()).then_some((node, steps)));
        self.unsynced_edits.extend((!edits.is_empty()).then_some((node, edits)));
    }

    /// When write-back fails, Linux marks the pages clean all the same. They read back from memory, the next fsync
    /// finds nothing to do, and the disk keeps what it had. The file keeps its size, which is metadata. Only another
    /// write to a page makes it dirty again, and that step has all of the page.
    pub fn drop_data(&self, recording: &mut RunRecording, node: FileNumber) {
        for &step in self.unsynced_steps.get(&node).into_iter().flatten() {
            if let Effect::Write { units, .. } = &mut recording.steps[step].effect {
                *units = Vec::new();
            }
        }
    }

    /// An edit needs the last one of its name, and whatever emptied a directory that it removes.
    fn order_names(&mut self, recording: &RunRecording, step: usize, edits: &mut [Edit]) {
        let moved: Vec<_> = edits.iter().filter_map(|edit| edit.after).collect();
        for (position, Edit { slot: (directory, name), before, needs, .. }) in edits.iter_mut().enumerate() {
            let id = EditId { step, position };
            self.unsynced_edits.entry(*directory).or_default().push(id);
            needs.extend(self.last_edits.entry(*directory).or_default().insert(name.clone(), id));
            if let Some(old) = before.filter(|old| is_directory(recording, *old) && !moved.contains(old)) {
                needs.extend(self.last_edits.remove(&old).unwrap_or_default().into_values());
            }
        }
    }

    /// A move of a directory needs the last such move, or a directory could end up inside itself.
    fn order_directory_moves(&mut self, recording: &RunRecording, step: usize, edits: &mut [Edit]) {
        let brings_directory = |edit: &Edit| edit.after.is_some_and(|node| is_directory(recording, node));
        if edits.len() == 2 && edits.iter().any(brings_directory) {
            let halves = [0, 1].map(|position| EditId { step, position });
            let last = std::mem::replace(&mut self.last_directory_move, halves.into());
            edits.iter_mut().filter(|edit| edit.after.is_some()).for_each(|edit| edit.needs.extend(&last));
        }
    }
}

/// Whether a sync of a file saves one of that file's steps.
fn saves(scope: &SyncScope, effect: &Effect) -> bool {
    match effect {
        Effect::Write { span, .. } => scope.touches(&span.written),
        Effect::Describe { .. } | Effect::Attribute { .. } => scope.has_metadata,
        _ => true,
    }
}

fn is_directory(recording: &RunRecording, node: FileNumber) -> bool {
    recording.origin(node).kind == FileKind::Directory
}

/// Each side of an exchange between directories is an arrival, and waits for its own directory's fsync.
fn join_halves(step: usize, edits: &mut [Edit]) {
    let exchanges = is_exchange(edits);
    let [from, to] = edits else { return };
    let is_local = from.slot.0 == to.slot.0;
    from.needs.extend(is_local.then_some(EditId { step, position: 1 }));
    to.needs.extend((is_local || !exchanges).then_some(EditId { step, position: 0 }));
}

/// Makes edits durable, with all that they need. A step is durable once all its edits are.
fn pin(recording: &mut RunRecording, mut pending: Vec<EditId>, fsync: usize) {
    while let Some(EditId { step, position }) = pending.pop() {
        let RunStep { effect: Effect::Names { edits }, pinned_by, .. } = &mut recording.steps[step] else {
            unreachable!("only a change of names has edits");
        };
        if edits[position].pinned_by.is_none() {
            edits[position].pinned_by = Some(fsync);
            pending.extend(&edits[position].needs);
            *pinned_by = edits.iter().all(|edit| edit.pinned_by.is_some()).then_some(fsync);
        }
    }
}
