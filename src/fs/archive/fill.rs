//! Copying a tree into an empty file system. One thread reads the source while another makes the files.
//!
//! Only the second touches the file system, and in the order of the walk. So the same tree makes the same calls.

use std::io;
use std::ops::Range;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;

use rustc_hash::{FxHashMap, FxHashSet};

use super::tree::{
    CHUNK_BYTES, Identity, Member, PAGE_BYTES, Step, Tree, Xattrs, at, last_name, nonzero_runs, walk,
};
use super::{Meter, Recipe};
use crate::fs::attach::prefixed;
use crate::fs::error::{Error, Result};
use crate::fs::format::{FileKind, InodeNo};
use crate::fs::{Attributes, FileSystem, Restorer, XattrMode};
use crate::text::Escaped;

const BATCH_BYTES: usize = 2 * CHUNK_BYTES;
const BATCH_ORDERS: usize = 512;
const BATCHES: usize = 8;

/// Why a file system was not filled.
pub enum Unfilled {
    TooSmall,
    /// The source is at fault.
    Source(io::Error),
    /// The disk is.
    Target(io::Error),
}

enum Order {
    /// A directory stays the current one until its `Leave`.
    Make {
        path: Vec<u8>,
        attributes: Attributes,
        xattrs: Xattrs,
        identity: Option<Identity>,
    },
    MakeUserTable(Attributes),
    Link {
        path: Vec<u8>,
        identity: Identity,
    },
    /// Of the file that was made last. The range is in the batch's bytes, and zeros follow it to the page's end.
    Data(u64, Range<usize>),
    Leave,
}

#[derive(Default)]
struct Batch {
    orders: Vec<Order>,
    bytes: Vec<u8>,
}

pub fn fill(
    files: &FileSystem,
    tree: &mut dyn Tree,
    recipe: &Recipe,
    meter: &dyn Meter,
) -> Result<(), Unfilled> {
    // The batches go round: full ones to the maker, and empty ones back.
    let ((full, to_make), (emptied, empty)) = (mpsc::sync_channel(BATCHES), mpsc::sync_channel(BATCHES));
    let new_batch = || Batch { orders: Vec::new(), bytes: vec![0; BATCH_BYTES] };
    (1..BATCHES).for_each(|_| drop(emptied.send(new_batch())));
    let reader =
        Reader { recipe, meter, batch: new_batch(), used_bytes: 0, full, empty, seen: FxHashSet::default() };
    thread::scope(|scope| {
        let reading =
            thread::Builder::new().spawn_scoped(scope, || reader.read(tree)).map_err(Unfilled::Target)?;
        let made = Maker::new(files, meter).make_all(to_make, emptied);
        // A maker that fails hangs up, and then the reader's failure is only an echo.
        made.and(reading.join().expect("the reader has panicked").map_err(Unfilled::Source))
    })
}

struct Reader<'a> {
    recipe: &'a Recipe,
    meter: &'a dyn Meter,
    batch: Batch,
    used_bytes: usize,
    full: SyncSender<Batch>,
    empty: Receiver<Batch>,
    seen: FxHashSet<Identity>,
}

impl Reader<'_> {
    fn read(mut self, tree: &mut dyn Tree) -> io::Result<()> {
        walk(tree, |path, step| match step {
            Step::Lost(error) => Err(at(path)(error)),
            Step::Leave => self.order(Order::Leave),
            Step::Enter(member) | Step::File(member) => self.read_member(path, member).map_err(at(path)),
        })?;
        if let Some(mut table) = tree.user_table()? {
            table.flaws.pop().map_or(Ok(()), Err)?;
            let times = self.recipe.times(table.attributes.times);
            self.order(Order::MakeUserTable(Attributes { times, ..table.attributes.clone() }))?;
            self.read_data(&table)?;
        }
        self.send()
    }

    fn read_member(&mut self, path: &[u8], mut member: Member) -> io::Result<()> {
        let (path, identity) = (path.to_vec(), member.identity);
        if let Some(identity) = identity.filter(|&identity| !self.seen.insert(identity)) {
            return self.order(Order::Link { path, identity });
        }
        let (uid, gid) = self.recipe.owner.unwrap_or((member.attributes.uid, member.attributes.gid));
        let times = self.recipe.times(member.attributes.times);
        let attributes = Attributes { uid, gid, times, ..member.attributes.clone() };
        self.order(Order::Make { path, attributes, xattrs: std::mem::take(&mut member.xattrs), identity })?;
        self.read_data(&member)
    }

    fn read_data(&mut self, member: &Member) -> io::Result<()> {
        for (offset, length) in member.chunks() {
            let padded = length.next_multiple_of(PAGE_BYTES);
            if self.used_bytes + padded > BATCH_BYTES {
                self.send()?;
            }
            let start = self.used_bytes;
            self.used_bytes += padded;
            let (chunk, padding) = self.batch.bytes[start..start + padded].split_at_mut(length);
            padding.fill(0);
            member.contents.read_at(offset, chunk)?;
            let order = |run: Range<usize>| {
                Order::Data(offset + run.start as u64, start + run.start..start + run.end)
            };
            match self.recipe.skips_zeros() {
                true => self.batch.orders.extend(nonzero_runs(chunk).map(order)),
                false => self.batch.orders.push(order(0..length)),
            }
            self.meter.advance(length as u64);
        }
        member.contents.check_unchanged()
    }

    fn order(&mut self, order: Order) -> io::Result<()> {
        self.batch.orders.push(order);
        if self.batch.orders.len() >= BATCH_ORDERS { self.send() } else { Ok(()) }
    }

    fn send(&mut self) -> io::Result<()> {
        let sent = self.full.send(std::mem::take(&mut self.batch)).ok().and_then(|()| self.empty.recv().ok());
        (self.batch, self.used_bytes) = (sent.ok_or(io::ErrorKind::BrokenPipe)?, 0);
        Ok(())
    }
}

struct Maker<'a> {
    files: &'a FileSystem,
    meter: &'a dyn Meter,
    directories: Vec<InodeNo>,
    last: InodeNo,
    linked: FxHashMap<Identity, InodeNo>,
    /// The names of the xattrs that were left out.
    left_out: FxHashSet<Vec<u8>>,
}

impl<'a> Maker<'a> {
    fn new(files: &'a FileSystem, meter: &'a dyn Meter) -> Self {
        let (directories, linked, left_out) = Default::default();
        Self { files, meter, directories, last: files.root(), linked, left_out }
    }

    fn make_all(mut self, full: Receiver<Batch>, emptied: SyncSender<Batch>) -> Result<(), Unfilled> {
        for mut batch in full {
            for order in batch.orders.drain(..) {
                self.obey(&order, &batch.bytes).map_err(|error| match (error, &order) {
                    (Error::NoSpace, _) => Unfilled::TooSmall,
                    (error @ Error::Disk(_), _) => Unfilled::Target(error.into()),
                    (error, Order::Make { path, .. } | Order::Link { path, .. }) => {
                        Unfilled::Source(prefixed(Escaped(path), io::Error::other(error)))
                    }
                    (error, _) => Unfilled::Target(error.into()),
                })?;
            }
            emptied.send(batch).ok();
        }
        Ok(())
    }

    fn obey(&mut self, order: &Order, bytes: &[u8]) -> Result<()> {
        let (files, parent) = (self.files, self.directories.last().copied());
        match order {
            Order::Make { path, attributes, xattrs, identity } => {
                self.last = match parent {
                    Some(parent) => files.restore(parent, last_name(path), attributes)?,
                    None => files.restore_onto(files.root(), attributes).map(|()| files.root())?,
                };
                if !xattrs.is_empty() {
                    xattrs.iter().try_for_each(|(name, value)| self.set_xattr(path, name, value))?;
                    files.restore_times(self.last, attributes.times)?;
                }
                self.directories.extend((attributes.kind == FileKind::Directory).then_some(self.last));
                self.linked.extend(identity.zip(Some(self.last)));
            }
            Order::MakeUserTable(attributes) => {
                self.last = files.ensure_user_table()?.inode();
                files.restore_onto(self.last, attributes)?;
            }
            Order::Link { path, identity } => files.restore_link(
                self.linked[identity],
                parent.expect("the top is no link"),
                last_name(path),
            )?,
            Order::Data(offset, range) => {
                let length = range.len().next_multiple_of(files.layout().block_size().bytes());
                files.restore_data(self.last, *offset, &bytes[range.start..][..length])?;
            }
            Order::Leave => drop(self.directories.pop()),
        }
        Ok(())
    }

    /// Other systems have xattrs that ext4 would refuse, and so does this.
    fn set_xattr(&mut self, path: &[u8], name: &[u8], value: &[u8]) -> Result<()> {
        match self.files.set_xattr(&Restorer, self.last, name, Some(value), XattrMode::CreateOrReplace) {
            Err(Error::Unsupported | Error::NotPermitted) => {
                if self.left_out.insert(name.into()) {
                    let (path, name) = (Escaped(path), Escaped(name));
                    self.meter.warn(format!(
                        "{path}: the xattr {name} cannot be stored, and is left out here and elsewhere"
                    ));
                }
                Ok(())
            }
            outcome => outcome,
        }
    }
}
