//! Reading a file: its dirty pages first, then its written extents, and zeros for the rest.

use std::collections::BTreeMap;
use std::ops::ControlFlow::{self, Break, Continue};
use std::ops::{Deref, Range};

use crate::disk::{Content, Tag};
use crate::fs::cache::{Block, Reading};
use crate::fs::error::{Error, Result};
use crate::fs::format::{Extent, FileBlock, FileKind, InodeNo, Sum};
use crate::fs::ops::contents::active::Active;
use crate::fs::ops::contents::verify::{Look, StoredBlock};
use crate::fs::ops::inode::access;
use crate::fs::ops::probe::Query;
use crate::fs::ops::write_back::dirty::DirtyPages;
use crate::fs::ops::{Access, Caller, FileSystem, FsCall};
use crate::fs::store::{File, Store};

/// A seek that passes this many extents and holes would hold up the reader of requests.
const MANY_STRETCHES: u64 = 64;

/// Bytes of a file, within the whole blocks that were read for them.
pub struct Contents {
    blocks: Vec<u8>,
    wanted: Range<usize>,
    /// The parts of the range, in whole blocks, that are stored nowhere.
    pub holes: Vec<Range<u64>>,
}

impl Deref for Contents {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.blocks[self.wanted.clone()]
    }
}

/// What lseek is to look for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

/// Where some blocks of a file were, at one moment.
pub struct Sources {
    blocks: Range<FileBlock>,
    pages: Vec<(FileBlock, Block)>,
    /// Whole, so they may reach beyond the blocks.
    extents: Vec<Extent>,
    /// One for each of the blocks, if there are extents.
    sums: Vec<Sum>,
    file_bytes: u64,
}

impl Sources {
    /// Whether the blocks are all zeros, without being stored anywhere.
    pub fn is_empty(&self) -> bool {
        self.pages.is_empty() && self.extents.is_empty()
    }

    /// The runs of blocks that are stored nowhere.
    fn holes(&self) -> Vec<Range<FileBlock>> {
        let (mut holes, mut next) = (Vec::new(), self.blocks.start);
        let mut pass = |stored: Range<FileBlock>| {
            holes.extend((next < stored.start).then_some(next..stored.start));
            next = next.max(stored.end);
        };
        let mut pages = self.pages.iter().map(|&(index, _)| index..index + 1).peekable();
        for extent in &self.extents {
            while let Some(page) = pages.next_if(|page| page.start < extent.first) {
                pass(page);
            }
            pass(extent.first..extent.end());
        }
        pages.chain([self.blocks.end..self.blocks.end]).for_each(pass);
        holes
    }
}

pub fn data_tag(inode: InodeNo) -> Tag {
    Tag { content: Content::Data, file: Some(inode.0) }
}

/// A regular file that the caller may use for `wanted`.
pub fn open_file(store: &Store, caller: &dyn Caller, inode: InodeNo, wanted: Access) -> Result<File> {
    let file = store.file(inode)?;
    check_regular(&file)?;
    access::check(store, caller, &file, wanted)?;
    Ok(file)
}

pub fn check_regular(file: &File) -> Result<()> {
    match file.kind() {
        FileKind::File => Ok(()),
        FileKind::Directory => Err(Error::IsADirectory),
        _ => Err(Error::Invalid("not a regular file")),
    }
}

impl FileSystem {
    /// Reads `length` bytes, or fewer at the end of the file.
    pub fn read(&self, caller: &dyn Caller, inode: InodeNo, offset: u64, length: usize) -> Result<Vec<u8>> {
        let Contents { mut blocks, wanted, .. } = self.read_contents(caller, inode, offset, length)?;
        blocks.truncate(wanted.end);
        blocks.drain(..wanted.start);
        Ok(blocks)
    }

    /// As [`FileSystem::read`], for a caller that caches pages, and so has to know which lie over holes.
    pub fn read_pages(
        &self,
        caller: &dyn Caller,
        inode: InodeNo,
        offset: u64,
        length: usize,
    ) -> Result<Contents> {
        self.begin_call(caller, &FsCall::Read { inode, offset, length })?;
        self.read_contents(caller, inode, offset, length)
    }

    fn read_contents(
        &self,
        caller: &dyn Caller,
        inode: InodeNo,
        offset: u64,
        length: usize,
    ) -> Result<Contents> {
        let active = self.active.enter(inode);
        self.read_checked(caller.wait(), &active, |look| {
            self.read_once(caller, look, &active, inode, offset, length)
        })
    }

    fn read_once(
        &self,
        caller: &dyn Caller,
        look: Look,
        active: &Active,
        inode: InodeNo,
        offset: u64,
        length: usize,
    ) -> Result<Contents> {
        let _shared = active.share_extents(look.wait())?;
        let (file, length, sources) = self.view(caller, |store| {
            let file = open_file(store, caller, inode, Access::READ)?;
            let length = self.size_of(&file).saturating_sub(offset).min(length as u64);
            let bytes = if length == 0 { 0..0 } else { offset..offset + length };
            let sources = self.sources(store, active, &file, self.block_size().blocks_touching(bytes))?;
            Ok((file, length as usize, sources))
        })?;
        let skipped = if length == 0 { 0 } else { self.block_size().within_block(offset) };
        let wanted = skipped..skipped + length;
        let offset_of = |block| self.block_size().offset_of(block);
        let holes =
            sources.holes().into_iter().map(|hole| offset_of(hole.start)..offset_of(hole.end)).collect();
        let blocks = self.gather(look, inode, &sources)?;
        self.note_query(Query::Read { inode, offset, bytes: length });
        self.touch_accessed(caller, &file);
        Ok(Contents { blocks, wanted, holes })
    }

    /// A page is retired only after its extent is marked written, so inside a transaction the two agree.
    pub(in crate::fs::ops) fn sources(
        &self,
        store: &Store,
        active: &Active,
        file: &File,
        blocks: Range<FileBlock>,
    ) -> Result<Sources> {
        // In this order, since a write adds its dirty pages before it removes the waiting ones.
        let waiting = active.waiting.lock().pages.snapshot(blocks.clone());
        let mut pages = active.pages.lock().snapshot(blocks.clone());
        if !waiting.is_empty() {
            pages = BTreeMap::from_iter(waiting.into_iter().chain(pages)).into_iter().collect();
        }
        let all_dirty = pages.len() as u64 == blocks.end - blocks.start;
        let mut extents = if all_dirty { Vec::new() } else { store.whole_extents(file, blocks.clone())? };
        extents.retain(|extent| extent.written);
        let sums = if extents.is_empty() { Vec::new() } else { store.sums(file, blocks.clone())? };
        Ok(Sources { blocks, pages, extents, sums, file_bytes: file.size.get() })
    }

    /// Copies whole blocks together from wherever they are, and checks those that are stored.
    pub(in crate::fs::ops) fn gather(
        &self,
        look: Look,
        inode: InodeNo,
        sources: &Sources,
    ) -> Result<Vec<u8>> {
        let offset_of =
            |block: FileBlock| (block - sources.blocks.start) as usize * self.block_size().bytes();
        let mut bytes = vec![0; offset_of(sources.blocks.end)];
        for whole in &sources.extents {
            let Some(part) = whole.clipped(&sources.blocks) else { continue };
            let reading = Reading {
                tag: data_tag(inode),
                file_bytes: sources.file_bytes,
                extent: whole.addresses(),
                wait: look.wait(),
            };
            let buffer = &mut bytes[offset_of(part.first)..offset_of(part.end())];
            self.journal().read_data(part.address, buffer, &reading)?;
            for (number, bytes) in (0..).zip(buffer.chunks_mut(self.block_size().bytes())) {
                let (index, address) = (part.first + number, part.address + number);
                if sources.pages.binary_search_by_key(&index, |&(dirty, _)| dirty).is_err() {
                    let sum = sources.sums[(index - sources.blocks.start) as usize];
                    self.verify(look, StoredBlock { inode, index, address, sum }, bytes)?;
                }
            }
        }
        for (index, page) in &sources.pages {
            bytes[offset_of(*index)..][..page.len()].copy_from_slice(page);
        }
        Ok(bytes)
    }

    /// The first offset from `offset` on that has data, or has none. The end of the file counts as a hole.
    pub fn seek(&self, caller: &dyn Caller, inode: InodeNo, offset: u64, wanted: Seek) -> Result<u64> {
        let mut from = self.block_size().block_at(offset);
        // Several transactions, so that a fragmented file does not delay other operations.
        loop {
            match self.view(caller, |store| self.seek_from(store, inode, from, offset, wanted))? {
                Break(found) => return Ok(found),
                Continue(reached) => from = reached,
            }
            caller.wait().check()?;
        }
    }

    fn seek_from(
        &self,
        store: &Store,
        inode: InodeNo,
        mut from: FileBlock,
        offset: u64,
        wanted: Seek,
    ) -> Result<ControlFlow<u64, FileBlock>> {
        let (file, active) = (store.file(inode)?, self.active.find(inode));
        check_regular(&file)?;
        let size = self.size_of(&file);
        for _ in 0..MANY_STRETCHES {
            let here = self.block_size().offset_of(from).max(offset);
            if here >= size {
                return if offset < size && wanted == Seek::Hole {
                    Ok(Break(size))
                } else {
                    Err(Error::PastTheEnd)
                };
            }
            let stretch = stretch_at(store, active.as_ref(), &file, from, wanted)?;
            if stretch.holds == wanted {
                return Ok(Break(here));
            }
            from = stretch.end.min(self.block_size().end_block(size));
        }
        Ok(Continue(from))
    }
}

/// Consecutive blocks of a file that all have data, or all have none.
struct Stretch {
    holds: Seek,
    end: FileBlock,
}

fn stretch_at(
    store: &Store,
    active: Option<&Active>,
    file: &File,
    from: FileBlock,
    wanted: Seek,
) -> Result<Stretch> {
    let no_run = (FileBlock(u64::MAX), FileBlock(u64::MAX));
    let next_run = |pages: &DirtyPages| match pages.range(from..).next() {
        // A seek for data ends here, and need not walk the run.
        Some((first, _)) if first == from && wanted == Seek::Hole => (first, pages.end_of_run(from)),
        Some((first, _)) => (first, first + 1),
        None => no_run,
    };
    let waiting = active.map_or(no_run, |it| next_run(&it.waiting.lock().pages));
    let (next_page, end) = waiting.min(active.map_or(no_run, |it| next_run(&it.pages.lock())));
    if next_page == from {
        return Ok(Stretch { holds: Seek::Data, end });
    }
    let hole = |end: FileBlock| Stretch { holds: Seek::Hole, end: end.min(next_page) };
    Ok(match store.next_extent(file, from)? {
        Some(extent) if extent.first > from => hole(extent.first),
        Some(extent) if extent.written => Stretch { holds: Seek::Data, end: extent.end() },
        Some(unwritten) => hole(unwritten.end()),
        None => hole(next_page),
    })
}
