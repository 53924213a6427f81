//! Sectors zeroed or overwritten at random. A mount must refuse the disk or work without a panic, and a
//! single repair must leave it clean.

use std::sync::Arc;

use fastrand::Rng;

use super::fixture::{Fixture, QUIET};
use super::sample::{self, ROOT};
use crate::fs::format::{BlockKind, BlockNo, FileKind, HEADER_BYTES};
use crate::fs::fsck;
use crate::fs::ops::{FallocateMode, FileSystem, NewFile, RenameMode, Seek, SetMetadata, XattrMode};
use crate::seeds::for_seeds;
use crate::view::inspect::{self, Map, Page, Style, file, overview};

/// A sample, and the blocks that are worth hitting, by kind so that rare kinds get their share.
struct DamageTarget {
    fixture: Fixture,
    blocks: Vec<Vec<BlockNo>>,
    has_records: bool,
}

impl DamageTarget {
    fn new(fixture: Fixture) -> Self {
        let volume = fsck::open(&*fixture.disk, QUIET).unwrap();
        let scan = fsck::Scan::run(&volume, QUIET).unwrap();
        let layout = fixture.layout;
        let is_metadata = |&block: &BlockNo| {
            scan.metadata.contains(block)
                || (block >= layout.ledger()
                    && !layout.in_file_area(block, 1)
                    && volume.checksum_seed.matches(&fixture.read(block)))
        };
        let mut blocks: Vec<_> = (0..layout.total_blocks()).map(BlockNo).filter(is_metadata).collect();
        let kind_of = |&block: &BlockNo| BlockKind::claimed_by(&fixture.read(block)).map(|kind| kind as u8);
        blocks.sort_by_cached_key(kind_of);
        let mut blocks: Vec<_> =
            blocks.chunk_by(|a, b| kind_of(a) == kind_of(b)).map(<[_]>::to_vec).collect();
        blocks.push(vec![BlockNo(0), BlockNo(1)]);
        let short_paths = fixture.before.keys().filter(|path| path.len() < 20);
        blocks.push(short_paths.map(|path| fixture.block_of(path)).collect());
        blocks.push(fixture.nodes(""));
        let last = volume.journal.records.last().map(|record| record.address);
        blocks.extend(last.map(|last| (1..last.0 + 4).map(BlockNo).collect()));
        drop(scan);
        drop(volume);
        Self { fixture, blocks, has_records: last.is_some() }
    }

    fn any_block(&self, rng: &mut Rng) -> BlockNo {
        let kind = rng.choice(&self.blocks).unwrap();
        *rng.choice(kind).unwrap()
    }

    fn hit_a_sector(&self, f: &Fixture, rng: &mut Rng, block: &mut [u8]) {
        let sector_bytes = f.layout.geometry().sector_bytes();
        let start = rng.usize(..block.len() / sector_bytes) * sector_bytes;
        let sector = &mut block[start..][..sector_bytes];
        if rng.bool() { sector.fill(0) } else { rng.fill(sector) }
    }

    /// Makes a small, plausible change. It gets past the parsers, where noise would not.
    fn corrupt_a_field(&self, f: &Fixture, rng: &mut Rng, block: &mut [u8]) {
        let busy: Vec<_> = (HEADER_BYTES..block.len()).filter(|&at| block[at] != 0).collect();
        let near = rng.choice(busy).unwrap_or(HEADER_BYTES) + rng.usize(..8) * usize::from(rng.bool());
        let at = near.min(block.len() - 8);
        let number = match rng.u8(..8) {
            0 => self.any_block(rng).0,
            1 => rng.choice(f.before.values()).unwrap().inode.0,
            2 => f.number(rng.choice(["", "/a", "/a/b", "/a/b/c", "/first"]).unwrap()).0,
            3 => rng.choice([0, 1, u64::MAX, 1 << 62, (1 << 44) - 4096, u32::MAX.into()]).unwrap(),
            4 => return block[at] = block[at].wrapping_add(rng.choice([1, 255]).unwrap()),
            5 => return block[at] ^= 1 << rng.u8(..8),
            6 => return block[at] = rng.u8(..),
            _ => return self.hit_a_sector(f, rng, block),
        };
        block[at..][..8].copy_from_slice(&number.to_le_bytes());
    }

    fn try_seed(&self, seed: u64) {
        let (f, mut rng) = (self.fixture.fork(), Rng::with_seed(seed));
        let forges_checksums = rng.bool();
        for _ in 0..rng.choice([1, 1, 2, 4, 16]).unwrap() {
            let block = self.any_block(&mut rng);
            if forges_checksums && block >= f.layout.ledger() {
                f.forge(block, |block| self.corrupt_a_field(&f, &mut rng, block));
            } else {
                f.scribble(block, |block| self.hit_a_sector(&f, &mut rng, block));
            }
        }
        look_at(&f, self.any_block(&mut rng));
        if let Ok(fs) = sample::mount(&Arc::new(f.disk.fork()), false) {
            exercise(&fs, &mut rng);
        }
        let outcome = f.repair();
        // fsck cannot notice a change with a valid checksum, or the loss of the last record.
        if !forges_checksums && !self.has_records {
            f.assert_losses_were_named(&outcome);
        }
    }
}

fn look_at(f: &Fixture, block: BlockNo) {
    let volume = fsck::open(&*f.disk, QUIET).unwrap();
    let pages = [
        Page::Sheet(overview::superblock(&volume).unwrap()),
        Page::Tree(&volume),
        Page::Sheet(overview::journal(&volume)),
        Page::Map(Map::draw(&volume, QUIET).unwrap()),
        Page::Sheet(inspect::block::describe(&volume, block, QUIET).unwrap()),
    ];
    let files = ["/", "/sparse", "/marked"].map(|path| file::describe(&volume, path.as_bytes()));
    for page in pages.into_iter().chain(files.into_iter().flatten().map(Page::Sheet)) {
        page.write(Style::Text, &mut std::io::sink()).unwrap();
    }
}

/// Reads everything, and tries every kind of change. Any of it may fail.
fn exercise(fs: &FileSystem, rng: &mut Rng) {
    let files: Vec<_> =
        sample::walk(fs).0.into_iter().filter(|(path, _)| path.len() < 20 || rng.u8(..) < 16).collect();
    let directories = files.iter().filter(|(_, seen)| seen.kind == FileKind::Directory);
    let directories: Vec<_> = directories.map(|(_, seen)| seen.inode).chain([fs.root()]).collect();
    for (path, seen) in &files {
        let Ok((parent, name)) = fs.resolve_parent(ROOT, fs.root(), path.as_bytes()) else { continue };
        let (inode, _reference, offset) = (seen.inode, fs.reference(seen.inode), rng.u64(..100_000));
        let (here, there) = (parent.inode(), *rng.choice(&directories).unwrap());
        let resize = SetMetadata { size: Some(offset), ..Default::default() };
        let allocate = FallocateMode::Allocate { keep_size: false };
        for _ in 0..3 {
            let _ = match rng.u8(..12) {
                0 => fs.write(ROOT, inode, offset, &[1; 9000]).and_then(|_| fs.fsync(ROOT, inode)),
                1 => fs.set_metadata(ROOT, inode, &resize).map(drop),
                2 => fs.fallocate(ROOT, inode, FallocateMode::PunchHole, offset, 20_000).map(drop),
                3 => fs.fallocate(ROOT, inode, allocate, offset, 20_000).map(drop),
                4 => fs.set_xattr(ROOT, inode, b"user.new", Some(&[2; 900]), XattrMode::CreateOrReplace),
                5 => fs.create(ROOT, inode, b"new", &NewFile::of(FileKind::Directory, 0o700)).map(drop),
                6 => fs.link(ROOT, inode, there, &[b'l'; 200]).map(drop),
                7 => fs.rename(ROOT, (here, name), (there, b"moved"), RenameMode::Replace),
                8 => fs.seek(ROOT, inode, offset, Seek::Hole).and_then(|_| fs.path_of(there)).map(drop),
                _ => fs.unlink(ROOT, here, name).or_else(|_| fs.rmdir(ROOT, here, name)),
            };
        }
    }
    fs.close().ok();
}

fn try_seeds(seeds: std::ops::Range<u64>) {
    let clean = sample::geometries().map(Fixture::new);
    let mut crashed = clean[0].fork();
    crashed.crash_after(|fs| {
        for name in ["open", "synced", "last"] {
            fs.fsync(ROOT, sample::write(fs, fs.root(), name, 1500)).unwrap();
            fs.create_unnamed(ROOT, fs.root(), 0o600, 0).unwrap().reference.into_lookup();
        }
    });
    let with_orphans = crashed.fork();
    with_orphans.replay_journal();
    let [small, large] = clean;
    let targets = [small, with_orphans, crashed, large].map(DamageTarget::new);

    for_seeds(seeds, |seed| targets[[0, 1, 2, 0, 1, 2, 1, 3][seed as usize % 8]].try_seed(seed));
}

#[test]
fn random_damage_is_survived_and_repaired_at_once() {
    try_seeds(0..1200);
}

#[test]
#[ignore = "long"]
fn soak_random_damage() {
    try_seeds(1200..30_000);
}
