//! The workloads: every short sequence, long random ones, and some aimed at the delicate places.

use std::fmt;

use fastrand::Rng;

use super::guarantees::{CrashModel, Terms};
use super::rig::CrashRig;
use super::step::FsStep::{self, *};
use super::step::{OPEN, StepPath};
use crate::fs::FallocateMode::{Allocate, PunchHole, ZeroRange};

/// The smallest disk, whose journal starts again every few commits, and one for each other sector size.
pub const RIGS: [CrashRig; 3] = [CrashRig::new(256, 256), CrashRig::new(512, 512), CrashRig::new(512, 4096)];

#[derive(Clone)]
pub struct Workload {
    pub rig: CrashRig,
    /// Durable before the recording starts.
    pub prelude: Vec<FsStep>,
    /// A step that makes no sense when its turn comes is skipped. A sync follows the last.
    pub steps: Vec<FsStep>,
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let prelude = &self.prelude[..self.prelude.len().min(12)];
        write!(f, "{:?}\nprelude: {prelude:?}\nsteps: {:?}", self.rig, self.steps)
    }
}

pub fn two_files() -> Vec<FsStep> {
    vec![Mkdir("d"), Mkdir("e"), Create("a"), Append("a", 4500), Create("d/b"), Append("d/b", 700)]
}

/// Each kind of operation, on files that the others use too.
pub const BASIC_STEPS: [FsStep; 16] = [
    Create("e/c"),
    Write("a", 300..1500),
    Append("a", 900),
    Truncate("a", 600),
    Fallocate("a", Allocate { keep_size: false }, 4000..9000),
    Link("a", "e/c"),
    Unlink("a"),
    Rename("a", "d/b"),
    Rename("d/b", "a"),
    Mkdir("a"),
    Rmdir("e"),
    Symlink("e/c", 300),
    Xattr("a", Some(400)),
    Append("d/b", 1100),
    Fsync("a"),
    Fsync("d"),
];

pub const FURTHER_STEPS: [FsStep; 15] = [
    Truncate("a", 0),
    Truncate("a", 7000),
    Write("a", 9000..9100),
    Fallocate("a", PunchHole, 500..4200),
    Fallocate("a", ZeroRange { keep_size: true }, 0..4300),
    Replace("a", 100..200, 50),
    Replace("a", 99_999..99_999, 1200),
    Exchange("a", "d"),
    Rename("d", "e"),
    Chmod("a", 0o600),
    Chown("a", 7),
    Open("a"),
    Append(OPEN, 1500),
    Link(OPEN, "e/c"),
    Fsync("d/b"),
];

/// Every sequence of up to three of `alphabet` that makes sense.
pub fn short_sequences(alphabet: &[FsStep]) -> Vec<Vec<FsStep>> {
    let start = (1..)
        .zip(two_files())
        .try_fold(CrashModel::new(0, Terms::default()), |model, (number, step)| model.after(number, &step));
    let (mut all, mut frontier) = (Vec::new(), vec![(Vec::new(), start.unwrap())]);
    for number in 100..103 {
        let longer = frontier.iter().flat_map(|(steps, model): &(Vec<FsStep>, CrashModel)| {
            let then = |step: &FsStep| {
                Some(([steps, std::slice::from_ref(step)].concat(), model.after(number, step)?))
            };
            alphabet.iter().filter_map(then)
        });
        frontier = longer.collect();
        all.extend(frontier.iter().map(|(steps, _)| steps.clone()));
    }
    all
}

pub fn short(rig: CrashRig, steps: Vec<FsStep>) -> Workload {
    Workload { rig, prelude: two_files(), steps }
}

/// Random steps on a random rig. One disk in three starts nearly full.
pub fn random(seed: u64, length: usize) -> Workload {
    let random = &mut Rng::with_seed(seed);
    let (has_small_cache, is_volatile, has_head) = (random.bool(), random.u8(..4) == 0, random.bool());
    let has_sums = seed % 5 != 4;
    let rig =
        CrashRig { has_small_cache, is_volatile, has_head, has_sums, ..RIGS[random.usize(..RIGS.len())] };
    let mut prelude = two_files();
    if seed.is_multiple_of(3) {
        prelude.extend([Create("ballast"), Fill("ballast", random.u64(..24))]);
    }
    Workload { rig, prelude, steps: (0..length).map(|_| random_step(random, rig.block_bytes())).collect() }
}

/// A full disk with ten files that have space preallocated. The steps split their extents, so that the trees need more
/// nodes than the disk keeps back, and whatever they free is soon taken again.
pub fn crowded(seed: u64, length: usize) -> Workload {
    const FILES: [StepPath; 10] = ["f0", "f1", "f2", "f3", "f4", "f5", "f6", "f7", "f8", "f9"];
    const RESERVED_BLOCKS: usize = 10;
    let random = &mut Rng::with_seed(seed);
    let rig = [RIGS[0], RIGS[1], CrashRig::new(1024, 4096)][random.usize(..3)];
    let rig = CrashRig { has_small_cache: random.bool(), has_head: random.bool(), ..rig };
    let unit = rig.block_bytes();
    let mut prelude: Vec<_> = FILES.into_iter().chain(["ballast"]).map(Create).collect();
    // Three blocks that lie apart, and the preallocated space, are all the extents that an inode has room for.
    for _ in 0..[0, 3, 3][random.usize(..3)] {
        prelude.extend(FILES.into_iter().flat_map(|file| [Append(file, unit), Fsync(file)]));
    }
    let reserve =
        |file| Fallocate(file, Allocate { keep_size: random.u8(..4) > 0 }, 0..RESERVED_BLOCKS * unit);
    prelude.extend(FILES.map(reserve));
    prelude.push(Fill("ballast", 0));
    let step = |_| {
        let [file, other] = [(); 2].map(|()| FILES[random.usize(..FILES.len())]);
        let start = random.usize(..RESERVED_BLOCKS) * unit + [0, 0, random.usize(..unit)][random.usize(..3)];
        let (length, keep_size) = ([1, unit / 2, unit, unit][random.usize(..4)], random.bool());
        let range = start..start + length;
        match random.u8(..40) {
            0..12 => Write(file, range),
            12..22 => Append(file, length),
            22..25 => Fallocate(file, PunchHole, range),
            25 | 26 => Fallocate(file, Allocate { keep_size }, range),
            27 => Fallocate(file, ZeroRange { keep_size }, range),
            28 | 29 => Truncate(file, start),
            30 => Rename(file, other),
            31 => Create(file),
            32..36 => Fill("ballast", 0),
            _ => Fsync(file),
        }
    };
    Workload { rig, prelude, steps: (0..length).map(step).collect() }
}

/// Offsets lie at and around the edges of blocks of `unit` bytes.
pub fn random_step(random: &mut Rng, unit: usize) -> FsStep {
    const FILES: [StepPath; 6] = ["a", "a", "a", "d/b", "d/b", "e/c"];
    const NAMES: [StepPath; 8] = ["a", "d/b", "e/c", "d", "e", "d/b/f", "g", "e/b"];
    let file = FILES[random.usize(..FILES.len())];
    let subject = if random.u8(..6) == 0 { OPEN } else { file };
    let [name, other] = [(); 2].map(|()| NAMES[random.usize(..NAMES.len())]);
    let mut amount =
        |blocks| random.usize(..blocks) * unit + [0, 0, 1, unit - 1, random.usize(..unit)][random.usize(..5)];
    let (start, length, long) = (amount(8), amount(4).max(1), amount(40).max(1));
    let (range, keep_size) = (start..start + length, random.bool());
    match random.u8(..49) {
        0..4 => Create(file),
        4 => Mkdir(["d", "e", name][random.usize(..3)]),
        5 => Symlink(name, length.min(4095)),
        6 => Link(subject, name),
        7 | 8 => Unlink(name),
        9 => Rmdir(name),
        10 => Rename(name, other),
        11 => Rename(file, FILES[random.usize(..FILES.len())]),
        12 => Exchange(name, other),
        13 => Chmod(name, random.u16(..0o1000)),
        14 | 15 => Xattr(name, Some(length).filter(|_| random.u8(..4) > 0)),
        16..22 => Write(subject, range),
        22 => Write(subject, start..start + long),
        23..27 => Append(subject, length),
        27..31 => Truncate(subject, start),
        31 | 32 => Fallocate(subject, Allocate { keep_size }, range),
        33 => Fallocate(subject, PunchHole, range),
        34 => Fallocate(subject, ZeroRange { keep_size }, range),
        35 => Replace(subject, range, random.usize(..2) * length / 2),
        36 => Replace(subject, start * 2..usize::MAX / 2, random.usize(..2) * length),
        37 => Open(file),
        38 => [OpenTemporary, Close][random.usize(..2)].clone(),
        39..44 => Fsync(subject),
        44..47 => Fsync(""),
        47 => Chown(name, random.u8(..)),
        _ => Sync,
    }
}

/// Workloads for what random ones would seldom reach.
pub fn aimed(rig: CrashRig) -> Vec<Workload> {
    let commits = |count: u16| (0..count).flat_map(|mode| [Chmod("d", mode), Fsync("d")]);
    let logged_then_in_place = [Write("a", 0..4500), Fsync("a"), Write("a", 0..4500), Sync].into_iter();
    let metadata_becomes_data = [Xattr("a", Some(9000)), Fsync("a"), Xattr("a", None), Fsync("a")];
    let lists = [
        logged_then_in_place.clone().chain(commits(40)).chain(logged_then_in_place).collect(),
        [&metadata_becomes_data[..], &[Append("d/b", 20_000), Sync, Write("d/b", 0..20_000), Sync]].concat(),
        vec![Fill("a", 0), Sync, Unlink("a"), Append("d/b", 30_000), Fsync("d/b")],
        vec![Fill("a", 0), Sync, Truncate("a", 100), Append("a", 9000), Sync, Replace("a", 5..9, 6000)],
        vec![
            Fill("a", 2),
            Replace("a", 0..1, 2),
            Replace("d/b", 700..700, 30_000),
            Replace("a", 9..1 << 30, 0),
        ],
        vec![
            Truncate("a", 100),
            Append("a", 50),
            Sync,
            Append("a", 99),
            Truncate("a", 200),
            Truncate("a", 5000),
        ],
        vec![Open("a"), Unlink("a"), Append(OPEN, 9000), Fsync(OPEN), Create("a"), Close, Append("a", 9000)],
        vec![
            OpenTemporary,
            Append(OPEN, 5000),
            Fsync(OPEN),
            Link(OPEN, "e/c"),
            Rename("e/c", "a"),
            Fsync(""),
        ],
        [Fallocate("d/b", Allocate { keep_size: false }, 0..90_000), Fill("a", 0), Sync]
            .into_iter()
            .chain((1..11).flat_map(|part| [Write("d/b", part * 8192..part * 8192 + 9), Fsync("d/b")]))
            .collect(),
    ];
    lists.into_iter().map(|steps| short(rig, steps)).collect()
}

/// On a full disk, a write into the middle of a range whose zeroing is not yet durable.
pub fn write_into_zeroed_range() -> Workload {
    let prelude = [two_files(), vec![Create("ballast"), Fill("ballast", 13)]].concat();
    let steps = vec![
        Write("d/b", 0..12288),
        Fsync(""),
        Fsync("d/b"),
        Write("a", 7314..19719),
        Fsync("a"),
        Append("a", 10636),
        Rename("a", "e/b"),
        Replace("d/b", 16382..1 << 30, 4097),
        Fsync("d/b"),
        Rename("d/b", "e/c"),
        Create("a"),
        Rename("e", "d"),
        Write("a", 28672..40960),
        Fallocate("d/b", ZeroRange { keep_size: false }, 8192..23188),
        Write("d/b", 12288..16384),
    ];
    Workload { rig: RIGS[2], prelude, steps }
}

/// Writes so large that they go around the cache.
pub fn large_writes() -> Workload {
    let steps = vec![Append("a", 300_000), Fsync("d"), Write("a", 1000..290_000), Unlink("d/b"), Fsync("a")];
    short(CrashRig::new(8192, 512), steps)
}

/// Overwrites that are too large for the journal, and so lose their sums for a while.
pub fn marked_overwrites(rig: CrashRig) -> Vec<Workload> {
    let size = 20 * rig.block_bytes();
    let prelude: Vec<_> = two_files().into_iter().chain([Append("a", size)]).collect();
    let lists = [
        vec![Write("a", 100..size), Fsync("a"), Write("a", 0..size + 9000), Fsync("a")],
        vec![Fallocate("a", Allocate { keep_size: true }, 0..2 * size), Fsync("a"), Write("a", 0..size)],
        vec![Open("a"), Unlink("a"), Write(OPEN, 0..size), Fsync(OPEN)],
        vec![Write("a", 0..size), Truncate("a", 2 * size), Write("a", 50..size), Rename("a", "d/b")],
    ];
    lists.into_iter().map(|steps| Workload { rig, prelude: prelude.clone(), steps }).collect()
}

/// Changes to a file of so many extents that each takes several transactions, with commits between them.
pub fn fragmented() -> Vec<Workload> {
    const PIECES: usize = 700;
    const END: usize = PIECES * 2048;
    let pieces = (0..PIECES).map(|piece| Write("a", piece * 2048..piece * 2048 + 1024));
    let prelude: Vec<_> = two_files().into_iter().chain(pieces).collect();
    let lists = [
        vec![Truncate("a", 1500)],
        vec![Unlink("a")],
        vec![Rename("d/b", "a")],
        vec![Fallocate("a", PunchHole, 100..END - 3000)],
        vec![Fallocate("a", ZeroRange { keep_size: true }, 100..END)],
        vec![Fallocate("a", Allocate { keep_size: false }, 0..END + 5000)],
    ];
    // With the rest of the disk taken, the only free blocks are those punched from between the pieces.
    let punches = (0..PIECES).map(|piece| Fallocate("d/b", PunchHole, piece * 2048..piece * 2048 + 1024));
    let scattered: Vec<_> = two_files().into_iter().chain([Fill("d/b", 60)]).chain(punches).collect();
    let growths = [
        vec![Append("a", 240_000), Append("a", 90_000)],
        vec![Replace("a", 4500..4500, 600_000)],
        vec![Replace("a", 9..99, 300_000)],
    ];
    let rig = CrashRig { has_small_cache: true, ..CrashRig::new(2048, 512) };
    let changes = lists
        .into_iter()
        .map(|steps| (&prelude, steps))
        .chain(growths.into_iter().map(|steps| (&scattered, steps)));
    changes.map(|(prelude, steps)| Workload { rig, prelude: prelude.clone(), steps }).collect()
}
