//! The fault sweep: each block of a small used disk in turn has each defect. The disk is checked, read,
//! perhaps worked on and mounted again, and then repaired.
//!
//! - A read gives the right bytes or an error. Only a flipped bit in the file's own data may pass unnoticed.
//! - A block costs only the files that need it. One of the journal may cost those that changed lately.
//! - A disk that fsck calls clean mounts, and all its files can be read.
//! - A repair names each file that it changes, and leaves a clean disk unless the block is bad for good and
//!   has a fixed place.
//! - No file ever shows a byte that was not written to it.
//!
//! `PLATTERFS_SWEEP_CASE=N` replays one case.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use fastrand::Rng;

use super::bad_block::{BadBlock, Defect, sectors_of};
use super::surgery::QUIET;
use super::sweep_scene::{Needs, Promises, Scene, mount, needs_of, read};
use crate::disk::{Disk, Geometry, MemoryDisk, Tag};
use crate::format::{BlockNo, Layout};
use crate::fs::FileSystem;
use crate::fsck::problem::{Flaw, Problem};
use crate::fsck::{self, Depth};

type Verdict = Result<(), String>;

const DEFECTS: [Defect; 6] = {
    use Defect::*;
    [Unreadable, UnreadableUntilWritten, Unwritable, UnwritableOnce, Dead, FlippedBit]
};

/// Each size of sector and of block, and a disk of two groups.
fn scenes() -> Vec<Scene> {
    let shapes = [(16, 64, 256), (16, 48, 512), (16, 16, 4096), (255, 64, 512)];
    shapes.into_iter().flat_map(|(c, s, bytes)| Scene::both(Geometry::new(c, s, bytes).unwrap())).collect()
}

fn read_block(disk: &MemoryDisk, layout: &Layout, address: BlockNo) -> Vec<u8> {
    let mut block = vec![0; layout.block_size().bytes()];
    disk.read(layout.sector_of(address), &mut block, Tag::default()).unwrap();
    block
}

/// Every block, except that of a larger disk's blank ones only one in 64 is taken.
fn blocks_of(scene: &Scene) -> Vec<BlockNo> {
    let (worked, layout) = (Arc::new(scene.disk.fork()), &scene.layout);
    let (fs, mut promises) = (mount(worked.clone(), false).unwrap(), scene.promises.clone());
    promises.work(&fs);
    fs.close().unwrap();
    assert_eq!(promises.failures, 0, "the work fits a healthy disk");
    let is_taken = |&block: &BlockNo| {
        layout.total_blocks() < 512
            || block.0.is_multiple_of(64)
            || !layout.in_file_area(block, 1)
            || read_block(&worked, layout, block).iter().any(|&byte| byte != 0)
    };
    (0..layout.total_blocks()).map(BlockNo).filter(is_taken).collect()
}

#[derive(Clone, Copy)]
struct Case<'a> {
    scene: &'a Scene,
    block: BlockNo,
    defect: Defect,
    does_work: bool,
}

fn cases_of<'a>(scene: &'a Scene, defects: &[Defect]) -> Vec<Case<'a>> {
    let mut cases = Vec::new();
    for block in blocks_of(scene) {
        for &defect in defects {
            cases.extend([false, true].map(|does_work| Case { scene, block, defect, does_work }));
        }
    }
    cases
}

fn require(holds: bool, complaint: impl FnOnce() -> String) -> Verdict {
    if holds { Ok(()) } else { Err(complaint()) }
}

struct Trial<'a> {
    case: Case<'a>,
    disk: Arc<BadBlock>,
    promises: Promises,
    /// The mount said that the journal is damaged, by refusing to write.
    lost_records: bool,
}

impl Case<'_> {
    /// The seed picks the sector or the bit, and how the work ends.
    fn run(self, seed: u64) -> Verdict {
        let (layout, mut rng) = (&self.scene.layout, Rng::with_seed(seed));
        let (inner, mut sectors) = (Arc::new(self.scene.disk.fork()), sectors_of(layout, self.block));
        if self.defect == Defect::FlippedBit {
            let mut bytes = read_block(&inner, layout, self.block);
            // Headers and lists lie at the start of a block.
            let at = if rng.bool() { rng.usize(..96) } else { rng.usize(..bytes.len()) };
            bytes[at] ^= 1 << rng.u8(..8);
            inner.write(layout.sector_of(self.block), &bytes, Tag::default()).unwrap();
        } else if rng.u8(..3) == 0 {
            let sector = rng.u64(sectors.clone());
            sectors = sector..sector + 1;
        }
        let (disk, promises) = (BadBlock::new(inner, sectors, self.defect), self.scene.promises.clone());
        let mut trial = Trial { case: self, disk, promises, lost_records: false };
        if self.does_work {
            trial.work(rng.bool()).map_err(|why| format!("at work: {why}"))?;
        }
        trial.compare_fsck_and_mount().map_err(|why| format!("before the repair: {why}"))?;
        trial.repair().map_err(|why| format!("after the repair: {why}"))
    }
}

impl Trial<'_> {
    fn work(&mut self, unmounts: bool) -> Verdict {
        let Ok(fs) = mount(self.disk.clone(), false) else { return Ok(()) };
        if fs.is_read_only() {
            return Ok(());
        }
        self.promises.work(&fs);
        let Case { scene, block, .. } = self.case;
        let is_data = scene.needs.values().any(|needs| needs.data.contains(&block));
        let stays_data = || needs_of(&self.disk.inner).values().all(|needs| !needs.metadata.contains(&block));
        require(!(is_data && fs.is_read_only() && stays_data()), || "a data block made it read-only".into())?;
        self.check_files(&fs, &|_| false)?;
        if unmounts {
            fs.close().ok();
        }
        fs.abandon();
        Ok(())
    }

    fn check(&self) -> Result<Vec<Problem>, String> {
        let report =
            fsck::report(&*self.disk, Depth::Data, QUIET).map_err(|error| format!("fsck: {error}"))?;
        Ok(report.problems)
    }

    fn compare_fsck_and_mount(&mut self) -> Verdict {
        let (problems, layout) = (self.check()?, &self.case.scene.layout);
        self.lost_records = problems.iter().any(|problem| matches!(problem.flaw, Flaw::JournalRecord(_)));
        let is_vital =
            [BlockNo(0), layout.block_size().locate_inode(layout.root()).0].contains(&self.case.block);
        let fs = match mount(self.disk.clone(), true) {
            Ok(fs) => fs,
            Err(error) => {
                return require(is_vital && !problems.is_empty(), || format!("{error}, with {problems:?}"));
            }
        };
        let errors = self.check_files(&fs, &|_| false)?;
        require(errors == 0 || !problems.is_empty(), || format!("fsck is clean, and {errors} reads fail"))?;

        // A writable mount changes the disk, and the repair is to meet it as it was.
        let copy = self.disk.fork();
        let is_writable = mount(copy, false).is_ok_and(|fs| !fs.is_read_only());
        require(!(is_writable && self.lost_records), || "only fsck finds the journal damaged".into())?;
        let is_explained = !problems.is_empty() || self.case.defect.fails_writes();
        require(is_writable || is_explained, || "fsck is clean, and it cannot be written".into())
    }

    fn repair(&mut self) -> Verdict {
        let Case { scene, block, defect, .. } = self.case;
        let mut victims = Vec::new();
        let mut announce = |problem: &Problem| {
            victims.extend(problem.victim().map(|path| String::from_utf8_lossy(path).into_owned()));
        };
        let left = fsck::repair(&*self.disk, Depth::Data, QUIET, &mut announce).map(|report| report.problems);
        let root_block = scene.layout.block_size().locate_inode(scene.layout.root()).0;
        let is_beyond_repair =
            defect.is_permanent() && (!scene.layout.in_file_area(block, 1) || block == root_block);
        if !left.as_ref().is_ok_and(Vec::is_empty) {
            require(is_beyond_repair, || format!("it leaves {left:?}"))?;
        } else {
            let problems = self.check()?;
            require(problems.is_empty(), || format!("the next check finds {problems:?}"))?;
        }
        let fs = match mount(self.disk.clone(), false) {
            Ok(fs) => fs,
            Err(error) => {
                return require(is_beyond_repair && [BlockNo(0), root_block].contains(&block), || {
                    error.to_string()
                });
            }
        };
        let is_named = |path: &str| {
            victims
                .iter()
                .any(|victim| format!("{path}/").starts_with(&format!("{}/", victim.trim_end_matches('/'))))
        };
        let errors = self.check_files(&fs, &is_named)?;
        let is_usable = errors == 0 && !fs.is_read_only();
        require(is_usable || is_beyond_repair || defect == Defect::UnwritableOnce, || {
            format!("{errors} reads fail, or it is read-only")
        })
    }

    /// Reads every file, and returns how many gave an error that the bad block accounts for.
    fn check_files(&self, fs: &FileSystem, is_named: &dyn Fn(&str) -> bool) -> Result<usize, String> {
        let Case { scene, block, defect, .. } = self.case;
        let (mut errors, mut needs_now) = (0, None);
        for (path, promise) in &self.promises.files {
            let found = read(fs, path);
            if found.as_ref().is_ok_and(|found| promise.is_kept_by(found.as_deref())) {
                continue;
            }
            let needs_now = needs_now.get_or_insert_with(|| needs_of(&self.disk.inner));
            let needs = |part: fn(&Needs) -> &std::collections::BTreeSet<BlockNo>| {
                [&scene.needs, &*needs_now]
                    .iter()
                    .filter_map(|all| all.get(path))
                    .any(|needs| part(needs).contains(&block))
            };
            let is_in_journal = promise.is_recent && block < scene.layout.ledger();
            let found = match found {
                Ok(found) => found,
                Err(error) => {
                    // A name that is not there needs the directory that would hold it.
                    let is_absent = !needs_now.contains_key(path);
                    let is_excused = is_in_journal
                        || is_absent
                        || needs(|needs| &needs.data)
                        || needs(|needs| &needs.metadata);
                    require(is_excused && error.errno() == libc::EIO, || format!("{path}: {error}"))?;
                    errors += 1;
                    continue;
                }
            };
            let bytes = found.as_deref().unwrap_or_default();
            let foreign =
                bytes.iter().filter(|&&byte| byte != 0 && !promise.own_bytes.contains(&byte)).count();
            let is_flipped = defect == Defect::FlippedBit
                && (needs(|needs| &needs.data) || is_named(path) && needs(|needs| &needs.metadata));
            require(foreign == 0 || is_flipped, || {
                format!("{path} shows {foreign} bytes that were never written to it")
            })?;
            let is_reported = is_named(path) || (is_in_journal && self.lost_records);
            require(is_flipped || is_reported, || {
                format!("{path} changed in silence, to {:?} bytes", found.as_ref().map(Vec::len))
            })?;
        }
        Ok(errors)
    }
}

/// Runs the cases that `is_chosen` picks by their numbers, and lists all that fail.
fn sweep(scenes: &[Scene], defects: &[Defect], mut is_chosen: impl FnMut(&Case) -> bool) -> Vec<String> {
    let only = std::env::var("PLATTERFS_SWEEP_CASE").ok().map(|number| number.parse::<u64>().unwrap());
    let cases = (0..).zip(scenes.iter().flat_map(|scene| cases_of(scene, defects)));
    let run = |(number, case): (u64, Case)| {
        let why =
            catch_unwind(AssertUnwindSafe(|| case.run(number))).unwrap_or(Err("it panics".into())).err()?;
        let Case { scene, block, defect, does_work } = case;
        let (geometry, has_records) = (scene.layout.geometry(), scene.has_records);
        Some(format!(
            "PLATTERFS_SWEEP_CASE={number}: {geometry}, records {has_records}, work {does_work}, block {block} {defect:?}: {why}"
        ))
    };
    cases
        .filter(|(number, case)| only.map_or_else(|| is_chosen(case), |only| only == *number))
        .filter_map(run)
        .collect()
}

fn sweep_whole(shape: usize) {
    let scenes = scenes();
    let layout = scenes[2 * shape].layout;
    assert_passes(&sweep(&scenes, &DEFECTS, |case| case.scene.layout == layout));
}

fn assert_passes(failures: &[String]) {
    assert!(
        failures.is_empty(),
        "{} cases fail; set the variable to replay one:\n{}",
        failures.len(),
        failures.join("\n")
    );
}

#[test]
fn a_sample_of_bad_blocks_gives_the_right_bytes_or_an_error() {
    let mut rng = Rng::with_seed(1);
    assert_passes(&sweep(&scenes(), &DEFECTS, |_| rng.u8(..32) == 0));
}

#[test]
fn each_block_of_a_live_journal_is_unreadable_or_flipped() {
    let is_chosen = |case: &Case| {
        let Case { scene, block, defect, does_work } = *case;
        let is_used = || read_block(&scene.disk, &scene.layout, block).iter().any(|&byte| byte != 0);
        scene.has_records
            && !does_work
            && scene.layout.total_blocks() <= 256
            && block < scene.layout.ledger()
            && matches!(defect, Defect::Unreadable | Defect::FlippedBit)
            && is_used()
    };
    assert_passes(&sweep(&scenes(), &DEFECTS, is_chosen));
}

#[test]
#[ignore = "long"]
fn soak_every_block_with_small_sectors() {
    sweep_whole(0);
}

#[test]
#[ignore = "long"]
fn soak_every_block_with_usual_sectors() {
    sweep_whole(1);
}

#[test]
#[ignore = "long"]
fn soak_every_block_with_large_sectors() {
    sweep_whole(2);
}

#[test]
#[ignore = "long"]
fn soak_every_block_of_two_groups() {
    sweep_whole(3);
}

#[test]
fn the_sweep_catches_a_disk_that_forgets_writes() {
    let [clean, _] = Scene::both(Geometry::new(16, 64, 256).unwrap());
    let block = *clean.needs["/index"].data.first().unwrap();
    let failures = sweep(&[clean], &[Defect::Forgetful], |case| case.block == block);
    assert!(failures.len() == 1 && failures[0].contains("/index changed in silence"), "{failures:#?}");
}

#[test]
fn the_sweep_catches_a_journal_without_its_commit_mark() {
    let [_, crashed] = Scene::both(Geometry::new(16, 64, 256).unwrap());
    let (layout, last) =
        (crashed.layout, fsck::open(&*crashed.disk, QUIET).unwrap().journal.records.pop().unwrap());
    let mark = last.address + 1 + last.homes.len() as u64;
    crashed
        .disk
        .write(layout.sector_of(mark), &vec![0; layout.block_size().bytes()], Tag::default())
        .unwrap();
    let failures =
        sweep(&[crashed], &[Defect::FlippedBit], |case| case.block == last.address + 1 && !case.does_work);
    assert!(failures.len() == 1 && failures[0].contains("/doomed shows"), "{failures:#?}");
}
