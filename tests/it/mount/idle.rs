//! What the daemon does when the work has stopped.

use std::thread;
use std::time::Duration;

use super::of_each_thread;
use crate::support::{Disk, Mount, Run, eventually};

fn policies(mount: &Mount) -> Vec<i32> {
    const FIELDS_BETWEEN_NAME_AND_POLICY: usize = 38;
    let policy = |stat: &String| {
        stat.rsplit(')').next()?.split_whitespace().nth(FIELDS_BETWEEN_NAME_AND_POLICY)?.parse().ok()
    };
    of_each_thread(mount, "stat", ")").iter().filter_map(policy).collect()
}

/// Returns whether a reader was seen to follow the caller.
fn burst(mount: &Mount) -> bool {
    let mut writer = mount.sh("dd if=/dev/zero of=f bs=512 count=40000 status=none").start();
    let mut has_followed = false;
    eventually("the burst to end", || {
        has_followed |= policies(mount).contains(&libc::SCHED_IDLE);
        writer.has_ended()
    });
    writer.wait().exits(0);
    has_followed
}

#[test]
fn after_a_burst_every_thread_is_ordinary_again_and_sleeps() {
    let disk = Disk::new("--size 64M");
    let mount = disk.mount("commit=1");
    if !(0..5).any(|_| burst(&mount)) {
        eprintln!("no reader followed the caller: that takes root and an idle CPU");
    }
    eventually("all threads may run on the same CPUs", || {
        let allowed = of_each_thread(&mount, "status", "Cpus_allowed_list");
        allowed.iter().all(|cpus| !cpus.is_empty() && *cpus == allowed[0])
    });
    eventually("all threads have the ordinary policy", || {
        policies(&mount).iter().max() == Some(&libc::SCHED_OTHER)
    });
    eventually("no thread runs for longer than the commit interval", || {
        let before = of_each_thread(&mount, "status", "ctxt_switches");
        thread::sleep(Duration::from_millis(1500));
        of_each_thread(&mount, "status", "ctxt_switches") == before
    });
}
