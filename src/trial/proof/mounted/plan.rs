//! What a seed makes of a run through a mount: the disk, the mount's options, and the steps of each lane.

use std::time::Duration;

use fastrand::Rng;

use crate::trial::proof::rig::CrashRig;
use crate::trial::proof::step::FsStep::{self, *};
use crate::trial::proof::workload::{self, Workload};
use crate::{fs, fuse};

/// Options as `-o` spells them, and what they set beyond the rig's.
pub type Mounting = (&'static str, fn(&mut fs::Options, &mut fuse::KernelOptions));

/// The seeds take turns at these. An option that bears on the crash guarantees gets a row.
pub const MOUNTINGS: [Mounting; 6] = [
    ("defaults", |_, _| {}),
    ("commit=1ms", |files, _| files.commit_interval = Duration::from_millis(1)),
    ("volatile", |files, _| files.volatile = true),
    ("commit=20ms,strictatime", |files, _| {
        (files.commit_interval, files.access_times) = (Duration::from_millis(20), fs::AccessTimes::Always);
    }),
    ("sync", |files, kernel| {
        files.synchronous = true;
        kernel.flags |= nix::mount::MsFlags::MS_SYNCHRONOUS;
    }),
    ("writeback,commit=20ms", |files, _| {
        (files.kernel_caches_writes, files.commit_interval) = (true, Duration::from_millis(20));
    }),
];
/// The last row is only for disks with room. On a full one it loses writes that the model has seen succeed.
const MOUNTINGS_WHEN_TIGHT: usize = MOUNTINGS.len() - 1;

/// Room for whatever three lanes can write.
const ROOMY_KIBIBYTES: u32 = 16 << 10;

pub struct Scenario {
    pub seed: u64,
    pub rig: CrashRig,
    pub mounting: Mounting,
    /// The lanes run their preludes in turn, and then their steps at the same time.
    pub lanes: Vec<Workload>,
}

impl Scenario {
    pub fn may_fill_disk(&self) -> bool {
        self.rig.disk_kibibytes < ROOMY_KIBIBYTES
    }

    /// Three lanes on a disk with room, where stores stay in the kernel for as long as it likes.
    pub fn roomy(seed: u64, length: usize) -> Self {
        let random = &mut Rng::with_seed(seed);
        let rig = CrashRig { disk_kibibytes: ROOMY_KIBIBYTES, ..workload::random(seed, 0).rig };
        let mut lanes: Vec<_> = (0..3).map(|_| random_lane(rig, random, length)).collect();
        // Enough to start write-behind in a small cache, and to go around a large one.
        lanes[0].steps.insert(random.usize(..length), Append("a", 300_000));
        Self::new(seed, lanes)
    }

    /// One lane or two on a small disk that starts nearly full.
    pub fn nearly_full(seed: u64, length: usize) -> Self {
        let random = &mut Rng::with_seed(seed);
        let rig = workload::random(seed, 0).rig;
        let mut lanes: Vec<_> = (0..random.usize(1..=2)).map(|_| random_lane(rig, random, length)).collect();
        lanes.last_mut().unwrap().prelude.extend([Create("ballast"), Fill("ballast", random.u64(..24))]);
        Self::new(seed, lanes)
    }

    /// One lane that works in reserved space on a full disk.
    pub fn crowded(seed: u64, length: usize) -> Self {
        Self::new(seed, vec![workload::crowded(seed, length)])
    }

    /// Turns one write in three into a store.
    fn new(seed: u64, mut lanes: Vec<Workload>) -> Self {
        let random = &mut Rng::with_seed(!seed);
        for step in lanes.iter_mut().flat_map(|lane| &mut lane.steps) {
            if let Write(path, range) = step
                && random.u8(..3) == 0
            {
                *step = Store(path, range.clone());
            }
        }
        let rig = CrashRig { is_volatile: false, ..lanes[0].rig };
        let rows = if rig.disk_kibibytes < ROOMY_KIBIBYTES { MOUNTINGS_WHEN_TIGHT } else { MOUNTINGS.len() };
        Self { seed, rig, mounting: MOUNTINGS[seed as usize % rows], lanes }
    }
}

/// The library's random steps, with more that suit mappings and `O_DIRECT`.
fn random_lane(rig: CrashRig, random: &mut Rng, length: usize) -> Workload {
    let unit = rig.block_bytes();
    let step = |_| -> FsStep {
        let (file, start) = (["a", "d/b"][random.usize(..2)], random.usize(..6 * unit));
        match random.u8(..10) {
            0 | 1 => Store(file, start / 2..start / 2 + random.usize(1..2 * unit)),
            2 => Write(file, start / unit * unit..(start / unit + random.usize(1..4)) * unit),
            _ => workload::random_step(random, unit),
        }
    };
    Workload { rig, prelude: workload::two_files(), steps: (0..length).map(step).collect() }
}
