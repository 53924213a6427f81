//! Turns the changes that the file system announces into a [`Recording`].
//!
//! A change is announced before its system call returns, and the output's pipe is emptied at that moment.
//! So all that was printed before a call is counted before it, and nothing that depends on its result is.

use std::hash::BuildHasher;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use parking_lot::Mutex;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::capture::Capture;
use super::recording::{Edit, Effect, Node, Origin, Ownership, Recording, SECTOR_BYTES, Slot, Step};
use crate::format::{FileKind, InodeNo};
use crate::fs::{Change, FileSystem, Metadata, RenameMode, Reshape, SetMetadata, User};

const MAX_STEPS: usize = 100_000;
const MAX_WRITTEN_BYTES: usize = 256 << 20;

/// A recorder that listens to one mount.
pub struct Tap(Arc<Mutex<Result<Recorder>>>);

impl Tap {
    /// Records what is done to `live`, which started as a copy of `before`.
    pub fn start(live: &Arc<FileSystem>, before: Arc<FileSystem>, output: Arc<Capture>) -> Result<Self> {
        let mut recorder = Recorder { before, known: Known::default(), recording: Recording::default() };
        recorder.node(live.root())?;
        let shared = Arc::new(Mutex::new(Ok(recorder)));
        let (tap, live_weak) = (Self(shared.clone()), Arc::downgrade(live));
        live.observe(Box::new(move |_, change| {
            let mut state = shared.lock();
            if let (Ok(recorder), Some(live)) = (&mut *state, live_weak.upgrade())
                && let Err(error) = recorder.note(&live, change, output.drain())
            {
                *state = Err(error);
            }
        }));
        Ok(tap)
    }

    pub fn finish(self, output: Vec<u8>) -> Result<Recording> {
        let recorder = std::mem::replace(&mut *self.0.lock(), Err(anyhow::anyhow!("the run is over")))?;
        Ok(Recording { output, ..recorder.recording })
    }
}

struct Recorder {
    before: Arc<FileSystem>,
    known: Known,
    recording: Recording,
}

/// How things stand after the steps so far.
#[derive(Default)]
struct Known {
    nodes: FxHashMap<InodeNo, Node>,
    /// The size and ownership of each node.
    latest: Vec<(u64, Ownership)>,
    /// The last step that changed each name, by directory.
    last_edits: FxHashMap<Node, FxHashMap<Vec<u8>, usize>>,
    last_directory_move: Option<usize>,
    /// The steps that an fsync of each node would make durable.
    unsynced: FxHashMap<Node, Vec<usize>>,
    written_bytes: usize,
}

impl Recorder {
    fn add_node(&mut self, metadata: &Metadata, inode: Option<InodeNo>, target: &[u8]) -> Node {
        let (Metadata { kind, size, device, .. }, ownership) = (*metadata, metadata.into());
        let node = Node(self.recording.origins.len());
        self.recording.origins.push(Origin { inode, kind, size, ownership, device, target: target.into() });
        self.known.latest.push((size, ownership));
        self.known.nodes.insert(metadata.inode, node);
        node
    }

    fn node(&mut self, inode: InodeNo) -> Result<Node> {
        match self.known.nodes.get(&inode) {
            Some(&node) => Ok(node),
            None => Ok(self.add_node(&self.before.metadata(inode)?, Some(inode), b"")),
        }
    }

    fn edit(
        &mut self,
        place: (InodeNo, &[u8]),
        before: Option<InodeNo>,
        after: Option<InodeNo>,
    ) -> Result<Edit> {
        let slot = (self.node(place.0)?, place.1.into());
        let mut node = |inode: Option<InodeNo>| inode.map(|inode| self.node(inode)).transpose();
        Ok(Edit { slot, before: node(before)?, after: node(after)? })
    }

    fn note(&mut self, live: &FileSystem, change: &Change, printed_before: usize) -> Result<()> {
        for effect in self.effects(live, change)? {
            ensure!(
                self.recording.steps.len() < MAX_STEPS,
                "it made more than {MAX_STEPS} changes; test a shorter run"
            );
            let index = self.recording.steps.len();
            effect
                .owners()
                .into_iter()
                .for_each(|node| self.known.unsynced.entry(node).or_default().push(index));
            let synced =
                if let Effect::Fsync { node } = effect { self.known.unsynced.remove(&node) } else { None };
            self.recording.steps.push(Step { effect, printed_before, pinned_by: None });
            self.pin(synced.unwrap_or_default(), index);
        }
        Ok(())
    }

    /// Makes steps durable, and all that they build on.
    fn pin(&mut self, mut steps: Vec<usize>, fsync: usize) {
        while let Some(index) = steps.pop() {
            let step = &mut self.recording.steps[index];
            if let (None, Effect::Names { needs, .. }) = (step.pinned_by, &step.effect) {
                steps.extend(needs);
            }
            step.pinned_by.get_or_insert(fsync);
        }
    }

    fn effects(&mut self, live: &FileSystem, change: &Change) -> Result<Vec<Effect>> {
        let edits = match *change {
            Change::Created { parent, name, new, metadata } => {
                self.add_node(metadata, None, new.target);
                let Some(name) = name else { return Ok(Vec::new()) };
                vec![self.edit((parent, name), None, Some(metadata.inode))?]
            }
            Change::Linked { parent, name, inode } => vec![self.edit((parent, name), None, Some(inode))?],
            Change::Removed { parent, name, inode } => vec![self.edit((parent, name), Some(inode), None)?],
            Change::Renamed { from, to, mode, inode, replaced } => {
                let left = replaced.filter(|_| mode == RenameMode::Exchange);
                vec![self.edit(from, Some(inode), left)?, self.edit(to, replaced, Some(inode))?]
            }
            Change::Synced { inode } => return Ok(vec![Effect::Fsync { node: self.node(inode)? }]),
            Change::Wrote { inode, .. }
            | Change::Spliced { inode }
            | Change::Reshaped { inode, .. }
            | Change::MetadataSet { inode, .. }
            | Change::AttributeSet { inode, .. } => return self.file_effects(live, inode, change),
        };
        Ok(vec![Effect::Names { needs: self.needs(&edits), edits }])
    }

    /// What must survive a cut for these edits to: earlier ones of the same names, whatever emptied a directory
    /// that goes, and, lest a directory end up inside itself, earlier moves of directories.
    fn needs(&mut self, edits: &[Edit]) -> Vec<usize> {
        let (index, mut needs) = (self.recording.steps.len(), Vec::new());
        for Edit { slot, before, .. } in edits {
            let (directory, name): &Slot = slot;
            needs.extend(self.known.last_edits.entry(*directory).or_default().insert(name.clone(), index));
            let Some(old) = before.filter(|&old| self.recording.origin(old).kind == FileKind::Directory)
            else {
                continue;
            };
            if edits.iter().any(|edit| edit.after == Some(old)) {
                needs.extend(self.known.last_directory_move.replace(index).filter(|&last| last != index));
            } else {
                needs.extend(self.known.last_edits.remove(&old).unwrap_or_default().into_values());
            }
        }
        needs
    }

    fn file_effects(&mut self, live: &FileSystem, inode: InodeNo, change: &Change) -> Result<Vec<Effect>> {
        let (node, now) = (self.node(inode)?, live.metadata(inode)?);
        let ownership = Ownership::from(&now);
        let (old_size, old_ownership) =
            std::mem::replace(&mut self.known.latest[node.0], (now.size, ownership));
        let mut times = [None; 2];
        let effect = match *change {
            Change::Wrote { offset, data, .. } if !data.is_empty() => {
                let written = offset..offset + data.len() as u64;
                let start = offset - offset % SECTOR_BYTES;
                let length = written.end.next_multiple_of(SECTOR_BYTES) - start;
                let sectors = live.read(&User::ROOT, inode, start, length as usize)?.to_vec();
                self.known.written_bytes += data.len();
                ensure!(
                    self.known.written_bytes <= MAX_WRITTEN_BYTES,
                    "it wrote more than 256 MiB; test a smaller run"
                );
                let digest = FxBuildHasher.hash_one((start, &sectors));
                Some(Effect::Write { node, grows: written.end > old_size, written, sectors, digest })
            }
            Change::Reshaped { how, offset, length, .. } => {
                let cleared =
                    if matches!(how, Reshape::Allocate { .. }) { 0..0 } else { offset..offset + length };
                Some(Effect::Fallocate {
                    node,
                    cleared,
                    least_size: if now.size > old_size { now.size } else { 0 },
                })
            }
            Change::MetadataSet { set: &SetMetadata { size, accessed, modified, .. }, .. } => {
                // The times that come with a truncation are its own.
                times = if size.is_some() { times } else { [accessed, modified] };
                size.map(|size| Effect::Truncate { node, size })
            }
            Change::AttributeSet { name, value, .. } => {
                return Ok(vec![Effect::Attribute {
                    node,
                    ownership,
                    name: name.into(),
                    value: value.map(Vec::from),
                }]);
            }
            Change::Spliced { .. } => bail!("the shell changed a file, which cannot be recorded"),
            _ => None,
        };
        let is_described = ownership != old_ownership || times != [None; 2];
        Ok(effect
            .into_iter()
            .chain(is_described.then_some(Effect::Describe { node, ownership, times }))
            .collect())
    }
}
