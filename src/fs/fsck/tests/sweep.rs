//! The fault sweep: each block of a small used disk in turn has each defect. The disk is checked, read,
//! perhaps worked on and mounted again, and then repaired.
//!
//! - A read gives the right bytes or an error. A flipped bit in file data is corrected.
//! - A block costs only the files that need it. One of the journal may cost those that changed lately.
//! - A disk that fsck calls clean mounts, and all its files can be read.
//! - A repair names each file that it changes, and leaves a clean disk unless the block is bad for good and
//!   has a fixed place.
//! - No file ever shows a byte that was not written to it.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::Arc;

use fastrand::Rng;

use super::fixture::{QUIET, sectors_of};
use super::sample::read_block;
use super::sweep_scene::{NeededBlocks, Scene, SweepWork, mount, needs_of, read};
use crate::disk::{Defect, Disk, Geometry, Tag, TestDisk};
use crate::fs::error::Error;
use crate::fs::format::BlockNo;
use crate::fs::fsck::problem::{Problem, ProblemKind};
use crate::fs::fsck::{self, Depth};
use crate::fs::ops::FileSystem;
use crate::seeds::for_seeds;

type CaseResult = Result<(), String>;

const DEFECTS: [Defect; 6] = {
    use Defect::*;
    [Unreadable, UnreadableUntilWritten, Unwritable, UnwritableOnce, Dead, FlippedBit]
};

/// Each size of sector and of block, and a disk of two groups.
fn geometries() -> [Geometry; 4] {
    let shapes = [(16, 64, 256), (16, 48, 512), (16, 16, 4096), (255, 64, 512)];
    shapes.map(|(cylinders, sectors, bytes)| Geometry::new(cylinders, sectors, bytes).unwrap())
}

/// Every block, except that of a larger disk's blank ones only one in 64 is taken.
fn blocks_of(scene: &Scene) -> Vec<BlockNo> {
    let (worked, layout) = (Arc::new(scene.disk.fork()), &scene.layout);
    let (fs, mut workload) = (mount(worked.clone(), false).unwrap(), scene.workload.clone());
    workload.work(&fs);
    fs.close().unwrap();
    assert_eq!(workload.failures, 0, "the work fits a healthy disk");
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
    /// Picks the sector or the bit, and how the work ends.
    seed: u64,
}

/// The cases that `is_chosen` picks. A case's seed is its place among all, so the choice does not affect it.
fn cases<'a>(
    scenes: &'a [Scene],
    defects: &[Defect],
    is_chosen: impl FnMut(&Case<'a>) -> bool,
) -> Vec<Case<'a>> {
    let mut cases = Vec::new();
    for scene in scenes {
        for block in blocks_of(scene) {
            for (&defect, does_work) in defects.iter().flat_map(|defect| [(defect, false), (defect, true)]) {
                cases.push(Case { scene, block, defect, does_work, seed: cases.len() as u64 });
            }
        }
    }
    cases.retain(is_chosen);
    cases
}

fn require(holds: bool, complaint: impl FnOnce() -> String) -> CaseResult {
    if holds { Ok(()) } else { Err(complaint()) }
}

struct SweepTrial<'a> {
    case: Case<'a>,
    disk: Arc<TestDisk>,
    workload: SweepWork,
    /// The mount said that the journal is damaged, by refusing to write.
    lost_records: bool,
}

impl Case<'_> {
    fn run(self) -> CaseResult {
        let (layout, mut rng) = (&self.scene.layout, Rng::with_seed(self.seed));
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
        let (disk, workload) =
            (Arc::new(TestDisk::new(inner).with_defect(sectors, self.defect)), self.scene.workload.clone());
        let mut trial = SweepTrial { case: self, disk, workload, lost_records: false };
        if self.does_work {
            trial.work(rng.bool()).map_err(|why| format!("at work: {why}"))?;
        }
        trial.compare_fsck_and_mount().map_err(|why| format!("before the repair: {why}"))?;
        trial.repair().map_err(|why| format!("after the repair: {why}"))
    }
}

impl SweepTrial<'_> {
    fn work(&mut self, unmounts: bool) -> CaseResult {
        let Ok(fs) = mount(self.disk.clone(), false) else { return Ok(()) };
        if fs.is_read_only() {
            return Ok(());
        }
        self.workload.work(&fs);
        let Case { scene, block, .. } = self.case;
        let is_data = scene.needs.values().any(|needs| needs.data.contains(&block));
        let stays_data =
            || needs_of(&self.disk.medium()).values().all(|needs| !needs.metadata.contains(&block));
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

    fn compare_fsck_and_mount(&mut self) -> CaseResult {
        let (problems, layout) = (self.check()?, &self.case.scene.layout);
        self.lost_records =
            problems.iter().any(|problem| matches!(problem.kind, ProblemKind::JournalRecord(_)));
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
        let copy = Arc::new(self.disk.fork());
        let is_writable = mount(copy, false).is_ok_and(|fs| !fs.is_read_only());
        require(!(is_writable && self.lost_records), || "only fsck finds the journal damaged".into())?;
        // Only a write can show that a sector fails writes, or that the replay will not cure an unreadable one.
        let is_replayed = || {
            fsck::open(&*self.disk, QUIET).is_ok_and(|it| it.journal.blocks.contains_key(&self.case.block))
        };
        let is_hidden = self.case.defect.fails_writes() || (self.case.defect.is_permanent() && is_replayed());
        let is_explained = !problems.is_empty() || is_hidden;
        require(is_writable || is_explained, || "fsck is clean, and it cannot be written".into())
    }

    fn repair(&mut self) -> CaseResult {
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
                let is_vital = [BlockNo(0), root_block].contains(&block);
                return require(is_beyond_repair && is_vital, || error.to_string());
            }
        };
        let is_named = |path: &str| {
            let path = format!("{path}/");
            victims.iter().any(|victim| path.starts_with(&format!("{}/", victim.trim_end_matches('/'))))
        };
        let errors = self.check_files(&fs, &is_named)?;
        let is_usable = errors == 0 && !fs.is_read_only();
        require(is_usable || is_beyond_repair || defect == Defect::UnwritableOnce, || {
            format!("{errors} reads fail, or it is read-only")
        })
    }

    /// Reads every file, and returns how many gave an error that the bad block accounts for, and that no repair has told of.
    fn check_files(&self, fs: &FileSystem, is_named: &dyn Fn(&str) -> bool) -> Result<usize, String> {
        let Case { scene, block, defect, .. } = self.case;
        let (mut errors, mut needs_now) = (0, None);
        for (path, expected) in &self.workload.files {
            let found = read(fs, path);
            if found.as_ref().is_ok_and(|found| expected.allows(found.as_deref())) {
                continue;
            }
            let needs_now = needs_now.get_or_insert_with(|| needs_of(&self.disk.medium()));
            let needs = |part: fn(&NeededBlocks) -> &BTreeSet<BlockNo>| {
                let before_and_now = [scene.needs.get(path), needs_now.get(path)];
                before_and_now.into_iter().flatten().any(|needs| part(needs).contains(&block))
            };
            let is_in_journal = expected.is_recent && block < scene.layout.ledger();
            let found = match found {
                Ok(found) => found,
                Err(error) => {
                    // A name that is not there needs the directory that would hold it.
                    let is_absent = !needs_now.contains_key(path);
                    let is_needed = needs(|needs| &needs.data) || needs(|needs| &needs.metadata);
                    let is_corrected = defect == Defect::FlippedBit && !needs(|needs| &needs.metadata);
                    // A block that a repair has recorded as lost is meant to fail.
                    let is_recorded = matches!(error, Error::BadData { .. }) && is_named(path);
                    let is_excused =
                        is_recorded || is_in_journal || is_absent || (is_needed && !is_corrected);
                    require(is_excused && error.errno() == libc::EIO, || format!("{path}: {error}"))?;
                    errors += usize::from(!is_recorded);
                    continue;
                }
            };
            let bytes = found.as_deref().unwrap_or_default();
            let foreign =
                bytes.iter().filter(|&&byte| byte != 0 && !expected.own_bytes.contains(&byte)).count();
            let is_flipped = defect == Defect::FlippedBit && is_named(path) && needs(|needs| &needs.metadata);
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

/// Runs all the chosen cases. The `PLATTERFS_SEED` that replays a failure is its index among them.
fn sweep(is_chosen: impl FnMut(&Case) -> bool) {
    let scenes: Vec<_> = geometries().into_iter().flat_map(Scene::both).collect();
    let cases = cases(&scenes, &DEFECTS, is_chosen);
    assert!(!cases.is_empty());
    let failures = RefCell::new(Vec::new());
    for_seeds(0..cases.len() as u64, |index| {
        let case @ Case { scene, block, defect, does_work, .. } = cases[index as usize];
        if let Err(why) = case.run() {
            let (geometry, has_records) = (scene.layout.geometry(), scene.has_records);
            failures.borrow_mut().push(format!("seed {index}: {geometry}, records {has_records}, work {does_work}, block {block} {defect:?}: {why}"));
        }
    });
    assert!(failures.borrow().is_empty(), "{}", failures.borrow().join("\n"));
}

fn sweep_whole(shape: usize) {
    sweep(|case| case.scene.layout.geometry() == geometries()[shape]);
}

/// Why each chosen case fails, for the tests that show that the sweep can fail.
fn failures(scene: Scene, defect: Defect, is_chosen: impl FnMut(&Case) -> bool) -> Vec<String> {
    cases(&[scene], &[defect], is_chosen).into_iter().filter_map(|case| case.run().err()).collect()
}

#[test]
fn a_sample_of_bad_blocks_gives_the_right_bytes_or_an_error() {
    let mut rng = Rng::with_seed(1);
    sweep(|_| rng.u8(..32) == 0);
}

#[test]
fn each_block_of_a_live_journal_is_unreadable_or_flipped() {
    sweep(|&Case { scene, block, defect, does_work, .. }| {
        let is_used = || read_block(&scene.disk, &scene.layout, block).iter().any(|&byte| byte != 0);
        scene.has_records
            && !does_work
            && scene.layout.total_blocks() <= 256
            && block < scene.layout.ledger()
            && matches!(defect, Defect::Unreadable | Defect::FlippedBit)
            && is_used()
    });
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
fn the_sweep_catches_a_disk_without_sums_that_forgets_writes() {
    let [clean, _] = Scene::both_with(Geometry::new(16, 64, 256).unwrap(), false);
    let block = *clean.needs["/index"].data.first().unwrap();
    let failures = failures(clean, Defect::Forgetful, |case| case.block == block);
    assert!(failures.len() == 1 && failures[0].contains("/index changed in silence"), "{failures:#?}");
}

#[test]
fn the_sweep_catches_a_journal_without_its_commit_mark() {
    let [_, crashed] = Scene::both_with(Geometry::new(16, 64, 256).unwrap(), false);
    let (layout, last) =
        (crashed.layout, fsck::open(&*crashed.disk, QUIET).unwrap().journal.records.pop().unwrap());
    let mark = last.address + 1 + last.homes.len() as u64;
    let zeros = vec![0; layout.block_size().bytes()];
    crashed.disk.write(layout.sector_of(mark), &zeros, Tag::default()).unwrap();
    let failures =
        failures(crashed, Defect::FlippedBit, |case| case.block == last.address + 1 && !case.does_work);
    assert!(failures.len() == 1 && failures[0].contains("/doomed shows"), "{failures:#?}");
}
