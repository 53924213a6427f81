//! Whether an injected fault is holding a mount's disk up, so that a sync had better fail than hang the host.

use std::sync::Arc;

use crate::disk::{FaultKind, FaultStatus, Faults};
use crate::fs::attach::Location;
use crate::fuse::control_socket::{ControlClient, FaultRequest, MountPoint};
use crate::fuse::{STALL_TIMEOUT, StallCheck};

pub fn check(disk: &Location, faults: &Arc<Faults>) -> StallCheck {
    // Weak, because the disk stays locked for as long as anything has its faults.
    let (faults, hosts) = (Arc::downgrade(faults), mounts_beneath(disk));
    Arc::new(move || {
        let of_host = |host: &MountPoint| ControlClient::connect(&host.directory)?.faults(FaultRequest::List);
        let own = faults.upgrade().map(|faults| faults.list());
        own.into_iter().chain(hosts.iter().flat_map(of_host)).flatten().any(holds_up)
    })
}

fn holds_up(FaultStatus { fault, fired }: FaultStatus) -> bool {
    match fault.kind {
        FaultKind::Stall => fired > 0,
        FaultKind::Slow(delay) => fired > 0 && delay >= STALL_TIMEOUT,
        _ => false,
    }
}

/// The platterfs on which an image lies, the one on which that one's image lies, and so on.
fn mounts_beneath(disk: &Location) -> Vec<MountPoint> {
    let mut hosts: Vec<MountPoint> = Vec::new();
    let mut image = disk.source();
    while let Ok(Some(host)) = MountPoint::holding(Location::from_source(image).as_ref())
        && hosts.iter().all(|seen| seen.device != host.device)
    {
        image = host.source.clone();
        hosts.push(host);
    }
    hosts
}
