//! The daemon's notes on one command. They are bounded: beyond [`MAX_STEPS`], only the totals grow.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::changes::ChangedBlocks;
use super::names::{self, Naming, Since};
use super::step::{Ending, FileCall, StoryStep, Transfer};
use crate::disk::trace::kind_name;
use crate::disk::{Content, Counters, Disk, DriveListener, Operation, Served};
use crate::fs::cache::Block;
use crate::fs::format::{BlockKind, BlockNo, FileKind, InodeNo, Layout, RecordHeader};
use crate::fs::journal::probe::{JournalListener, Transacted};
use crate::fs::probe::{OperationListener, Query};
use crate::fs::{FallocateMode, FileSystem, FsEvent, NameAt, RenameMode, SetMetadata};
use crate::text::Escaped;

const MAX_STEPS: usize = 1_000_000;

pub struct StoryRecorder {
    layout: Layout,
    /// Apart from the drive's own, which `stats --reset` may clear at any moment.
    counters: Counters,
    notes: Mutex<Observations>,
}

#[derive(Default)]
struct Observations {
    steps: Vec<StoryStep>,
    steps_left_out: u64,
    namings: Vec<Naming>,
    changed: ChangedBlocks,
    unflushed_writes: u64,
    has_unflushed_record: bool,
}

impl StoryRecorder {
    pub fn new(layout: Layout) -> Self {
        Self { layout, counters: Counters::default(), notes: Mutex::default() }
    }

    /// Adds a step that `explain` itself takes.
    pub fn mark(&self, step: StoryStep) {
        self.notes.lock().push(step);
    }

    /// Call once the listening has ended. `medium` holds the sectors, and is read for names only.
    pub fn finish(&self, files: &FileSystem, medium: &dyn Disk) -> (Vec<StoryStep>, Ending) {
        let Observations { mut steps, steps_left_out, namings, .. } = std::mem::take(&mut *self.notes.lock());
        names::fill_in(&mut steps, namings, files, medium);
        (steps, Ending { totals: self.counters.totals(), steps_left_out, ..Ending::default() })
    }

    fn transfer(&self, request: &Served) -> Transfer {
        let (block_bytes, movement) = (self.layout.block_size().bytes() as u64, request.movement);
        let block = request.first.0 * self.layout.geometry().sector_bytes() as u64 / block_bytes;
        let in_journal = request.tag.content == Content::Journal;
        let kind = match RecordHeader::claimed_by(request.written) {
            _ if !in_journal => kind_name(request.tag.content),
            _ if BlockNo(block) == Layout::JOURNAL_HEADER => "journal-header",
            Some(header) if header.count == 0 => "commit-mark",
            Some(_) => "record",
            None => "journal",
        };
        Transfer {
            kind: kind.into(),
            in_journal,
            file: request.tag.file.map(|inode| InodeNo(inode).into()),
            block,
            blocks: (request.length_bytes as u64).div_ceil(block_bytes),
            sector: request.first.0,
            bytes: request.length_bytes as u64,
            from_cylinder: movement.from,
            to_cylinder: movement.to,
            seek: movement.seek_cylinders,
            cylinders_travelled: movement.travelled_cylinders,
            disk_seconds: movement.cost.as_secs_f64(),
            buffered: movement.is_buffered,
            failed: request.failed,
        }
    }
}

impl Observations {
    fn push(&mut self, step: StoryStep) {
        if let (StoryStep::Operation(next), Some(StoryStep::Operation(last))) = (&step, self.steps.last_mut())
            && (&last.call, &last.file) == (&next.call, &next.file)
            && ["read", "write", "readdir"].contains(&last.call.as_str())
            && last.offset.zip(last.bytes).map(|(offset, bytes)| offset + bytes) == next.offset
            && self.steps_left_out == 0
        {
            last.bytes = last.bytes.zip(next.bytes).map(|(earlier, later)| earlier + later);
            last.calls += 1;
        } else if self.steps.len() < MAX_STEPS {
            self.steps.push(step);
        } else {
            self.steps_left_out += 1;
        }
    }

    /// Notes a name that the next step shows.
    fn name(&mut self, since: Since, inode: InodeNo, (parent, name): NameAt) {
        if self.steps.len() < MAX_STEPS && !matches!(name, b"." | b"..") {
            let link = (parent, Escaped(name).to_string());
            self.namings.push(Naming { since: (self.steps.len(), since), inode, link });
        }
    }
}

fn call(name: &str, inode: InodeNo) -> FileCall {
    FileCall {
        call: name.into(),
        file: inode.into(),
        to: None,
        detail: None,
        offset: None,
        bytes: None,
        calls: 1,
    }
}

fn call_on_range(name: &str, inode: InodeNo, offset: u64, bytes: u64) -> FileCall {
    FileCall { offset: Some(offset), bytes: Some(bytes), ..call(name, inode) }
}

fn setattr(inode: InodeNo, set: &SetMetadata) -> FileCall {
    let parts = [
        set.size.map(|size| format!("size {size}")),
        set.permissions.map(|mode| format!("mode {mode:o}")),
        set.uid.map(|uid| format!("uid {uid}")),
        set.gid.map(|gid| format!("gid {gid}")),
        set.accessed.map(|_| "atime".into()),
        set.modified.map(|_| "mtime".into()),
    ];
    let detail = parts.into_iter().flatten().reduce(|all, part| format!("{all}, {part}"));
    FileCall { detail, ..call(if set.size.is_some() { "truncate" } else { "setattr" }, inode) }
}

impl OperationListener for StoryRecorder {
    fn changed(&self, event: &FsEvent) {
        let mut notes = self.notes.lock();
        let call = match *event {
            FsEvent::Created { parent, name, metadata, .. } => {
                notes.name(Since::BeforeStep, metadata.inode, (parent, name.unwrap_or(b"(no name)")));
                let name = match metadata.kind {
                    FileKind::File => "create",
                    FileKind::Directory => "mkdir",
                    FileKind::Symlink => "symlink",
                    _ => "mknod",
                };
                call(name, metadata.inode)
            }
            FsEvent::Linked { parent, name, inode } => {
                notes.name(Since::AfterStep, inode, (parent, name));
                FileCall { to: Some(String::new()), ..call("link", inode) }
            }
            FsEvent::Removed { parent, name, inode } => {
                notes.name(Since::BeforeStep, inode, (parent, name));
                call("remove", inode)
            }
            FsEvent::Renamed { from, to, mode, inode, replaced } => {
                let is_exchange = mode == RenameMode::Exchange;
                notes.name(Since::BeforeStep, inode, from);
                replaced.inspect(|&other| notes.name(Since::BeforeStep, other, to));
                notes.name(Since::AfterStep, inode, to);
                replaced.filter(|_| is_exchange).inspect(|&other| notes.name(Since::AfterStep, other, from));
                let verb = if is_exchange { "in exchange for" } else { "replacing" };
                let detail = replaced.map(|other| format!("{verb} inode {other}"));
                FileCall { to: Some(String::new()), detail, ..call("rename", inode) }
            }
            FsEvent::Wrote { inode, offset, data } => {
                call_on_range("write", inode, offset, data.len() as u64)
            }
            FsEvent::RangeReplaced { inode } => call("rewrite", inode),
            FsEvent::Fallocated { inode, how, offset, length } => {
                let name = if how == FallocateMode::PunchHole { "punch-hole" } else { "fallocate" };
                call_on_range(name, inode, offset, length)
            }
            FsEvent::MetadataSet { inode, set } => setattr(inode, set),
            FsEvent::XattrSet { inode, name, value } => {
                let detail = Some(Escaped(name).to_string());
                FileCall { detail, ..call(if value.is_some() { "setxattr" } else { "removexattr" }, inode) }
            }
            FsEvent::Synced { inode } => call("fsync", inode),
        };
        notes.push(StoryStep::Operation(call));
    }

    fn queried(&self, query: &Query) {
        let mut notes = self.notes.lock();
        let call = match *query {
            Query::Lookup { parent, name, inode } => {
                notes.name(Since::BeforeStep, inode, (parent, name));
                call("lookup", inode)
            }
            Query::List { inode } => call("readdir", inode),
            Query::Read { inode, offset, bytes } => call_on_range("read", inode, offset, bytes as u64),
        };
        notes.push(StoryStep::Operation(call));
    }
}

impl JournalListener for StoryRecorder {
    fn transacted(&self, transaction: &Transacted) {
        self.notes.lock().changed.add(transaction);
    }

    fn committing(&self, carried: &[(BlockNo, Block)]) {
        let mut blocks: BTreeMap<String, Vec<u64>> = BTreeMap::new();
        for (address, block) in carried {
            let kind = match block.kind() {
                None => "data",
                Some(BlockKind::Ledger) => "ledger",
                Some(BlockKind::GroupTable) => "group-table",
                Some(BlockKind::Bitmap) => "bitmap",
                Some(BlockKind::Inodes) => "inode",
                Some(BlockKind::ExtentNode) => "extent-tree",
                Some(BlockKind::DirectoryNode) => "directory",
                Some(BlockKind::BlobNode) => "blob",
            };
            blocks.entry(kind.into()).or_default().push(address.0);
        }
        if !blocks.is_empty() {
            let mut notes = self.notes.lock();
            notes.push(StoryStep::Commit { blocks });
            let changes = std::mem::take(&mut notes.changed).into_steps(&self.layout);
            changes.into_iter().for_each(|step| notes.push(step));
        }
    }
}

impl DriveListener for StoryRecorder {
    fn served(&self, request: &Served) {
        self.counters.count(request.operation, request.length_bytes, request.movement);
        let mut notes = self.notes.lock();
        let step = match request.operation {
            Operation::Read => StoryStep::Read(self.transfer(request)),
            Operation::Write => {
                let transfer = self.transfer(request);
                notes.unflushed_writes += u64::from(!request.failed);
                notes.has_unflushed_record |= transfer.kind == "record" && !request.failed;
                StoryStep::Write(transfer)
            }
            Operation::Flush => StoryStep::Flush {
                writes: std::mem::take(&mut notes.unflushed_writes),
                commits: std::mem::take(&mut notes.has_unflushed_record) && !request.failed,
                failed: request.failed,
            },
        };
        notes.push(step);
    }
}
