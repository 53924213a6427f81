//! Ends a mount's writing as a power cut would.
//!
//! A seeded cut starts a real sync and cuts the power part-way through it. So a real cut could leave the same
//! disk, and the data of an fsync that races it and succeeds is durable.

use crate::disk::FaultKind;
use crate::fs::FileSystem;
use crate::fs::attach::Attached;

/// How many flushes the power may last for. A commit takes two, one for data and one for its record, and
/// there are two commits. Most cuts come between those, where part of the work is kept and the rest is torn.
const FLUSHES_SURVIVED: [u32; 8] = [0, 1, 2, 2, 2, 2, 2, 3];

/// Nothing reaches the disk once this returns. With a seed, part of what was unsynced is written first.
pub fn cut(file_system: &FileSystem, attached: &Attached, seed: Option<u64>) {
    let is_stalled = attached.faults.list().iter().any(|armed| armed.fault.kind == FaultKind::Stall);
    if let Some(seed) = seed.filter(|_| !is_stalled) {
        let mut random = fastrand::Rng::with_seed(seed);
        attached.fade_power(FLUSHES_SURVIVED[random.usize(..FLUSHES_SURVIVED.len())], random.u64(..));
        // The sync is expected to fail when the power goes.
        let torn = file_system.tear_overwrites(|| random.bool());
        torn.and_then(|()| file_system.sync_part(|pages| random.usize(..=pages)))
            .and_then(|()| file_system.sync())
            .ok();
    }
    // First, so that a stalled write-behind thread can end.
    attached.cut_power();
    file_system.abandon();
}
