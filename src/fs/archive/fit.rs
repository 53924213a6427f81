//! Measuring a tree, and finding the smallest disk that holds it with a little room.
//!
//! The measure is an estimate, which depends on the tree alone. Only building the image shows whether it fits.

use std::io;

use rustc_hash::FxHashSet;

use super::Meter;
use super::tree::{CHUNK_BYTES, Member, PAGE_BYTES, Step, Tree, at, last_name, nonzero_runs, walk};
use crate::disk::Geometry;
use crate::fs::attach::Shape;
use crate::fs::format::{BlockSize, Layout, MAX_XATTRS_BYTES};
use crate::units::invalid;

/// What a name takes in its directory beside its own bytes. Its index item counts twice, as nodes split in halves.
const ENTRY_BYTES: u64 = 19 + 2 * 18;
const SLOT_BYTES: u64 = 10;
const EXTENT_BYTES: u64 = 24;
/// A block's checksum, with its share of an item.
const SUM_BYTES: u64 = 7;
const XATTR_HEADER_BYTES: usize = 5;
/// What a tree's root holds without a block: of the contents, and of the xattrs.
const ROOT_BYTES: [u64; 2] = [108, 10];
/// A node's headers, and the longest item, which may not fit its end.
const NODE_WASTE_BYTES: u64 = 300;
/// The disk keeps back less than one part in 40. The rest of this is the room.
const SPARE_PARTS: u64 = 16;
const SPARE_BLOCKS: u64 = 64;

/// What a tree takes.
#[derive(Default)]
pub struct Need {
    files: u64,
    /// The data to read, and that of it which is to be stored.
    pub data_bytes: u64,
    pub stored_bytes: u64,
    /// The blocks of data and of trees, for each of [`BlockSize::ALL`].
    blocks: [u64; 2],
}

impl Need {
    /// With `skips_zeros`, pages of zeros count as holes, so the data is read.
    pub fn of(tree: &mut dyn Tree, skips_zeros: bool, meter: &dyn Meter) -> io::Result<Self> {
        let (mut need, mut seen, mut listings) = (Self::default(), FxHashSet::default(), vec![0]);
        let mut buffer = skips_zeros.then(|| vec![0; CHUNK_BYTES]);
        meter.begin("measuring", 0);
        walk(tree, |path, step| {
            let (member, is_directory) = match step {
                Step::Lost(error) => return Err(at(path)(error)),
                Step::Leave => {
                    need.add_tree(listings.pop().unwrap_or_default(), ROOT_BYTES[0]);
                    return Ok(());
                }
                Step::Enter(member) => (member, true),
                Step::File(member) => (member, false),
            };
            *listings.last_mut().expect("the top has a parent here") +=
                ENTRY_BYTES + last_name(path).len() as u64;
            listings.extend(is_directory.then_some(0));
            if member.identity.is_none_or(|identity| seen.insert(identity)) {
                need.add_file(&member, buffer.as_deref_mut()).map_err(at(path))?;
                meter.advance(member.data_bytes());
            }
            Ok(())
        })?;
        tree.user_table()?.map_or(Ok(()), |table| need.add_file(&table, buffer.as_deref_mut()))?;
        Ok(need)
    }

    fn add_file(&mut self, member: &Member, buffer: Option<&mut [u8]>) -> io::Result<()> {
        let xattr_bytes: usize =
            member.xattrs.iter().map(|(name, value)| XATTR_HEADER_BYTES + name.len() + value.len()).sum();
        if xattr_bytes > MAX_XATTRS_BYTES {
            return Err(invalid(format!(
                "its xattrs have {xattr_bytes} bytes, and the limit is {MAX_XATTRS_BYTES}"
            )));
        }
        self.files += 1;
        self.data_bytes += member.data_bytes();
        self.add_tree(xattr_bytes as u64, ROOT_BYTES[1]);
        self.add_tree(member.attributes.target.len() as u64 + SLOT_BYTES, ROOT_BYTES[0]);
        let (runs, bytes) = match buffer {
            Some(buffer) => count_nonzero(member, buffer)?,
            None => (member.data.len() as u64, member.data_bytes()),
        };
        self.stored_bytes += bytes;
        for (size, total) in BlockSize::ALL.into_iter().zip(&mut self.blocks) {
            let blocks = bytes.div_ceil(size as u64);
            *total += blocks + nodes(runs * EXTENT_BYTES + blocks * SUM_BYTES, ROOT_BYTES[0], size);
        }
        Ok(())
    }

    fn add_tree(&mut self, bytes: u64, root_bytes: u64) {
        for (size, total) in BlockSize::ALL.into_iter().zip(&mut self.blocks) {
            *total += nodes(bytes, root_bytes, size);
        }
    }

    fn blocks(&self, size: BlockSize) -> u64 {
        let index = BlockSize::ALL.iter().position(|&known| known == size).expect("it is a block size");
        self.blocks[index] + self.files.div_ceil(size.inode_slots().len() as u64)
    }

    /// The smallest disk of `least_bytes` or more that the tree should fit. `shape` gives no size.
    pub fn geometry(&self, shape: Shape, least_bytes: u64) -> io::Result<Geometry> {
        let mut size_bytes = least_bytes.max(self.blocks(BlockSize::Small) * BlockSize::Small as u64);
        loop {
            // A round size can be cut into cylinders with nothing left over.
            size_bytes = size_bytes.max(256 << 10);
            size_bytes = size_bytes.next_multiple_of((size_bytes / 256).next_power_of_two().max(16 << 10));
            let geometry = Shape { size_bytes: Some(size_bytes), ..shape }.geometry()?;
            let has_room = |layout: Layout| {
                let blocks = self.blocks(layout.block_size());
                layout.file_blocks() >= blocks + blocks / SPARE_PARTS + SPARE_BLOCKS
            };
            if Layout::choose(geometry).is_some_and(has_room) {
                return Ok(geometry);
            }
            size_bytes += 1;
        }
    }
}

/// The blocks of a tree whose items have `bytes`.
fn nodes(bytes: u64, root_bytes: u64, size: BlockSize) -> u64 {
    let leaves = if bytes <= root_bytes { 0 } else { bytes.div_ceil(size as u64 - NODE_WASTE_BYTES) };
    leaves + leaves.saturating_sub(1).div_ceil(32)
}

/// How many runs of pages a file has that are not all zeros, and their bytes.
fn count_nonzero(member: &Member, buffer: &mut [u8]) -> io::Result<(u64, u64)> {
    let (mut runs, mut bytes, mut last_end) = (0, 0, None);
    for (offset, length) in member.chunks() {
        debug_assert!(offset.is_multiple_of(PAGE_BYTES as u64));
        member.contents.read_at(offset, &mut buffer[..length])?;
        for run in nonzero_runs(&buffer[..length]) {
            runs += u64::from(last_end.replace(offset + run.end as u64) != Some(offset + run.start as u64));
            bytes += run.len() as u64;
        }
    }
    Ok((runs, bytes))
}
