//! Whether an injected fault is holding a mount's disk up, so that a sync had better fail than hang the host.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::disk::{FaultKind, FaultStatus, Faults};
use crate::fs::attach::Location;
use crate::fuse::control_socket::{ControlClient, FaultRequest, MountPoint};
use crate::fuse::{STALL_TIMEOUT, StallCheck};

pub fn check(disk: &Location, faults: &Arc<Faults>) -> StallCheck {
    // Weak, because the disk stays locked for as long as anything has its faults.
    let (faults, hosts) = (Arc::downgrade(faults), drives_beneath(disk));
    Arc::new(move || {
        let own = faults.upgrade().map(|faults| faults.list());
        own.into_iter().chain(hosts.iter().flat_map(|host| faults_at(host))).flatten().any(holds_up)
    })
}

fn faults_at(drive: &Path) -> io::Result<Vec<FaultStatus>> {
    ControlClient::connect_to_drive(drive)?.faults(FaultRequest::List)
}

fn holds_up(FaultStatus { fault, fired }: FaultStatus) -> bool {
    match fault.kind {
        FaultKind::Stall => fired > 0,
        FaultKind::Slow(delay) => fired > 0 && delay >= STALL_TIMEOUT,
        _ => false,
    }
}

/// The platterfs on which an image lies, the one on which that one's image lies, and so on. Last comes the
/// `disk serve` on this machine that has the lowest disk.
fn drives_beneath(disk: &Location) -> Vec<PathBuf> {
    let mut hosts: Vec<MountPoint> = Vec::new();
    let mut image = disk.source();
    while let Ok(Some(host)) = MountPoint::holding(Location::from_source(image.clone()).as_ref())
        && hosts.iter().all(|seen| seen.device != host.device)
    {
        image = host.source.clone();
        hosts.push(host);
    }
    let is_served =
        matches!(Location::parse(&image), Ok(Location::Remote(_))) && faults_at(image.as_ref()).is_ok();
    hosts.into_iter().map(|host| host.directory).chain(is_served.then(|| image.into())).collect()
}
