//! Turns the changes that the file system announces into a [`RunRecording`].

use std::hash::BuildHasher;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::durability::SyncTracker;
use super::recording::{
    Attributes, Edit, Effect, FileNumber, MODE_BITS, Moment, Origin, Ownership, OwnershipChange, RunRecording,
};
use super::scope::SyncScope;
use super::tears::WriteSpan;
use super::times::Times;
use crate::fs::error::Error;
use crate::fs::format::{FileKind, InodeNo};
use crate::fs::{CAPABILITIES, FallocateMode, FileSystem, FsEvent, Metadata, RenameMode, SetMetadata, User};
use crate::trial::rig::actors::Actor;

const MAX_STEPS: usize = 100_000;
/// Each write is kept as whole units, which can be far larger than it is.
pub const MAX_KEPT_BYTES: usize = 2 << 30;

const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
const SET_ID_BITS: u16 = 0o6000;
const ACCESS_BITS: u16 = 0o777;

pub struct RunRecorder {
    before: Arc<FileSystem>,
    unit_bytes: u64,
    known: Known,
    pub recording: RunRecording,
}

/// How things stand after the steps so far.
#[derive(Default)]
struct Known {
    nodes: FxHashMap<InodeNo, FileNumber>,
    /// By node.
    latest: Vec<Latest>,
    times: Vec<Times>,
    durability: SyncTracker,
}

#[derive(Clone, Copy)]
struct Latest {
    size: u64,
    ownership: Ownership,
    has_capabilities: bool,
}

pub fn attributes_of(file_system: &FileSystem, inode: InodeNo) -> Result<Attributes, Error> {
    let mut attributes = Attributes::new();
    for name in file_system.xattr_names(&User::ROOT, inode)? {
        attributes.extend(xattr(file_system, inode, &name)?.map(|value| (name, value)));
    }
    Ok(attributes)
}

fn xattr(file_system: &FileSystem, inode: InodeNo, name: &[u8]) -> Result<Option<Arc<[u8]>>, Error> {
    match file_system.xattr(&User::ROOT, inode, name) {
        Err(Error::NoAttribute) => Ok(None),
        value => Ok(Some(value?.into())),
    }
}

fn origin_of(file_system: &FileSystem, metadata: &Metadata) -> Result<Origin> {
    let Metadata { inode, kind, size, device, .. } = *metadata;
    let (ownership, attributes) = (metadata.into(), attributes_of(file_system, inode)?);
    Ok(Origin {
        inode: None,
        kind,
        size,
        ownership,
        attributes,
        device,
        target: Vec::new(),
        times: metadata.into(),
    })
}

impl RunRecorder {
    /// For a run on a copy of `before`.
    pub fn new(before: Arc<FileSystem>, unit_bytes: u64) -> Result<Self> {
        let mut recorder =
            Self { before, unit_bytes, known: Known::default(), recording: RunRecording::default() };
        recorder.node(recorder.before.root())?;
        Ok(recorder)
    }

    fn add_node(&mut self, inode: InodeNo, origin: Origin) -> FileNumber {
        let (node, Origin { size, ownership, .. }) = (FileNumber(self.recording.origins.len()), &origin);
        let has_capabilities = origin.attributes.contains_key(CAPABILITIES);
        self.known.latest.push(Latest { size: *size, ownership: *ownership, has_capabilities });
        self.known.times.push(origin.times);
        self.known.nodes.insert(inode, node);
        self.recording.origins.push(origin);
        node
    }

    fn node(&mut self, inode: InodeNo) -> Result<FileNumber> {
        if let Some(&node) = self.known.nodes.get(&inode) {
            return Ok(node);
        }
        let origin = origin_of(&self.before, &self.before.metadata(inode)?)?;
        Ok(self.add_node(inode, Origin { inode: Some(inode), ..origin }))
    }

    fn edit(
        &mut self,
        place: (InodeNo, &[u8]),
        before: Option<InodeNo>,
        after: Option<InodeNo>,
    ) -> Result<Edit> {
        let slot = (self.node(place.0)?, place.1.into());
        let mut node = |inode: Option<InodeNo>| inode.map(|inode| self.node(inode)).transpose();
        Ok(Edit { slot, before: node(before)?, after: node(after)?, needs: Vec::new(), pinned_by: None })
    }

    pub fn note(&mut self, live: &FileSystem, change: &FsEvent, actor: &Actor, now: Moment) -> Result<()> {
        for (effect, began) in self.effects(live, change)?.into_iter().zip(now.began..) {
            self.append(effect, actor, Moment { began, ..now })?;
        }
        self.note_times(live, now.began, &dated_by(change));
        Ok(())
    }

    pub fn note_fsync(
        &mut self,
        live: &FileSystem,
        inode: InodeNo,
        scope: SyncScope,
        actor: &Actor,
        now: Moment,
    ) -> Result<()> {
        let (node, index) = (self.node(inode)?, self.recording.steps.len());
        self.append(Effect::Fsync { node, scope }, actor, now)?;
        // A call that changes nothing else, such as a chmod to the same mode, is no step. Its time is saved here.
        self.note_times(live, index, &[inode]);
        Ok(())
    }

    pub fn note_refusal(&mut self, drops_data_of: Option<InodeNo>, now: Moment) -> Result<()> {
        self.recording.first_refusal.get_or_insert(now);
        if let Some(inode) = drops_data_of {
            let node = self.node(inode)?;
            self.known.durability.drop_data(&mut self.recording, node);
        }
        Ok(())
    }

    /// Puts the new times of some files down to the step at `index`, if there is one.
    fn note_times(&mut self, live: &FileSystem, index: usize, files: &[InodeNo]) {
        let Some(step) = self.recording.steps.get_mut(index) else { return };
        for inode in files {
            if let (Some(&node), Ok(metadata)) = (self.known.nodes.get(inode), live.metadata(*inode)) {
                step.times.extend(self.known.times[node.0].advance(node, (&metadata).into()));
            }
        }
    }

    pub fn append(&mut self, effect: Effect, actor: &Actor, now: Moment) -> Result<()> {
        ensure!(
            self.recording.steps.len() < MAX_STEPS,
            "it made more than {MAX_STEPS} changes; test a shorter run"
        );
        self.known.durability.append(&mut self.recording, effect, actor.clone(), now);
        Ok(())
    }

    fn effects(&mut self, live: &FileSystem, change: &FsEvent) -> Result<Vec<Effect>> {
        let edits = match *change {
            FsEvent::Created { parent, name, new, metadata } => {
                self.add_node(
                    metadata.inode,
                    Origin { target: new.target.into(), ..origin_of(live, metadata)? },
                );
                let Some(name) = name else { return Ok(Vec::new()) };
                vec![self.edit((parent, name), None, Some(metadata.inode))?]
            }
            FsEvent::Linked { parent, name, inode } => vec![self.edit((parent, name), None, Some(inode))?],
            FsEvent::Removed { parent, name, inode } => vec![self.edit((parent, name), Some(inode), None)?],
            FsEvent::Renamed { from, to, mode, inode, replaced } => {
                let left = match mode {
                    RenameMode::Exchange => replaced,
                    RenameMode::Whiteout { .. } => {
                        let whiteout = live.lookup(&User::ROOT, from.0, from.1)?.metadata;
                        self.add_node(whiteout.inode, origin_of(live, &whiteout)?);
                        Some(whiteout.inode)
                    }
                    _ => None,
                };
                vec![self.edit(from, Some(inode), left)?, self.edit(to, replaced, Some(inode))?]
            }
            FsEvent::Synced { inode } => unreachable!("the fsync of {inode} is noted with its scope"),
            FsEvent::Wrote { inode, .. }
            | FsEvent::RangeReplaced { inode }
            | FsEvent::Fallocated { inode, .. }
            | FsEvent::MetadataSet { inode, .. }
            | FsEvent::XattrSet { inode, .. } => return self.file_effects(live, inode, change),
        };
        Ok(vec![Effect::Names { edits }])
    }

    fn file_effects(&mut self, live: &FileSystem, inode: InodeNo, change: &FsEvent) -> Result<Vec<Effect>> {
        let (node, metadata) = (self.node(inode)?, live.metadata(inode)?);
        let old = self.known.latest[node.0];
        let may_have_capabilities = old.has_capabilities || matches!(change, FsEvent::XattrSet { .. });
        let has_capabilities = may_have_capabilities && xattr(live, inode, CAPABILITIES)?.is_some();
        let now = Latest { size: metadata.size, ownership: (&metadata).into(), has_capabilities };
        self.known.latest[node.0] = now;
        if let FsEvent::XattrSet { name, value, .. } = *change {
            let implied = if name == ACCESS_ACL && value.is_some() { ACCESS_BITS } else { 0 };
            let (ownership, value) = (mode_change(old, now, implied), xattr(live, inode, name)?);
            return Ok(vec![Effect::Attribute { node, ownership, name: name.into(), value }]);
        }
        let set = if let FsEvent::MetadataSet { set, .. } = *change { *set } else { SetMetadata::default() };
        let contents = self.contents_effect(live, (node, inode), change, [old.size, now.size])?;
        Ok(contents.into_iter().chain(description(node, metadata.kind, &set, old, now)).collect())
    }

    fn contents_effect(
        &mut self,
        live: &FileSystem,
        (node, inode): (FileNumber, InodeNo),
        change: &FsEvent,
        [old_size, size]: [u64; 2],
    ) -> Result<Option<Effect>> {
        Ok(match *change {
            FsEvent::Wrote { offset, data, .. } if !data.is_empty() => {
                let span = WriteSpan {
                    written: offset..offset + data.len() as u64,
                    old_size,
                    unit_bytes: self.unit_bytes,
                };
                let length = span.written.end.next_multiple_of(self.unit_bytes) - span.start();
                let units = live.read(&User::ROOT, inode, span.start(), length as usize)?;
                self.recording.kept_bytes += units.len();
                ensure!(
                    self.recording.kept_bytes <= MAX_KEPT_BYTES,
                    "it wrote more than {} GiB, counted in units of --atomic-bytes; test a smaller run",
                    MAX_KEPT_BYTES >> 30
                );
                let digest = FxBuildHasher.hash_one((span.start(), &units));
                Some(Effect::Write { node, span, units, digest })
            }
            FsEvent::Fallocated { how, offset, length, .. } => {
                let cleared = if matches!(how, FallocateMode::Allocate { .. }) {
                    0..0
                } else {
                    offset..offset + length
                };
                Some(Effect::Fallocate {
                    allocated: if how == FallocateMode::PunchHole { 0..0 } else { offset..offset + length },
                    node,
                    old_size,
                    cleared,
                    least_size: if size > old_size { size } else { 0 },
                })
            }
            FsEvent::MetadataSet { set, .. } => {
                set.size.map(|size| Effect::Truncate { node, old_size, size })
            }
            FsEvent::RangeReplaced { .. } => bail!("the shell changed a file, which cannot be recorded"),
            _ => None,
        })
    }
}

/// The files whose times a change may have moved.
fn dated_by(change: &FsEvent) -> Vec<InodeNo> {
    match *change {
        FsEvent::Created { parent, .. } => vec![parent],
        FsEvent::Linked { parent, inode, .. } | FsEvent::Removed { parent, inode, .. } => vec![parent, inode],
        FsEvent::Renamed { from, to, inode, replaced, .. } => {
            [from.0, to.0, inode].into_iter().chain(replaced).collect()
        }
        FsEvent::Wrote { inode, .. }
        | FsEvent::RangeReplaced { inode }
        | FsEvent::Fallocated { inode, .. }
        | FsEvent::MetadataSet { inode, .. }
        | FsEvent::XattrSet { inode, .. }
        | FsEvent::Synced { inode } => vec![inode],
    }
}

/// Decides the bits of the mode that changed, and the `implied` ones even if they did not.
fn mode_change(old: Latest, now: Latest, implied: u16) -> OwnershipChange {
    let permissions = now.ownership.permissions;
    OwnershipChange {
        mask: implied | (old.ownership.permissions ^ permissions),
        permissions,
        ..Default::default()
    }
}

/// What a change did to a file's mode, owner, flags, times and capabilities, if anything.
fn description(
    node: FileNumber,
    kind: FileKind,
    set: &SetMetadata,
    old: Latest,
    now: Latest,
) -> Option<Effect> {
    // The times that come with a truncation are its own.
    let times = if set.size.is_some() { [None; 2] } else { [set.accessed, set.modified] };
    let lost_capabilities = old.has_capabilities && !now.has_capabilities;
    // A chown takes privileges away even if they are only there because an earlier step was lost.
    let disarms =
        (set.uid.is_some() || set.gid.is_some()) && !set.keeps_privileges && kind != FileKind::Directory;
    let implied = match set.permissions {
        Some(_) => MODE_BITS,
        None if disarms => SET_ID_BITS & !now.ownership.permissions,
        None => 0,
    };
    let ownership =
        OwnershipChange { uid: set.uid, gid: set.gid, flags: set.flags, ..mode_change(old, now, implied) };
    (now.ownership != old.ownership || times != [None; 2] || lost_capabilities).then_some(Effect::Describe {
        node,
        ownership,
        times,
        drops_capabilities: lost_capabilities || disarms,
    })
}
