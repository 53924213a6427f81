//! Following a busy caller, and what the daemon does when the work has stopped.

use std::thread;
use std::time::Duration;

use super::of_each_thread;
use crate::support::{Disk, Mount, OrdinaryUser, Run, eventually};

const BURST: &str = "dd if=/dev/zero of=f bs=512 count=40000 status=none";

/// Leaves out the threads that ended while they were read. Some must remain.
fn lines_of_threads(mount: &Mount, file: &str, field: &str) -> Vec<String> {
    let mut lines = of_each_thread(mount, file, field);
    lines.retain(|line| !line.is_empty());
    assert!(lines.len() > 1, "{field} in {file}: {lines:?}");
    lines
}

fn has_follower() -> bool {
    thread::available_parallelism().unwrap().get() > 1
}

fn policies(mount: &Mount) -> Vec<i32> {
    const FIELDS_BETWEEN_NAME_AND_POLICY: usize = 38;
    let policy = |stat: &String| {
        let mut fields = stat.rsplit(')').next().unwrap().split_whitespace();
        fields.nth(FIELDS_BETWEEN_NAME_AND_POLICY).unwrap().parse().unwrap()
    };
    lines_of_threads(mount, "stat", ")").iter().map(policy).collect()
}

fn is_any_thread_pinned(mount: &Mount) -> bool {
    let allowed = lines_of_threads(mount, "status", "Cpus_allowed_list");
    allowed.iter().any(|cpus| *cpus != allowed[0])
}

/// Returns whether a reader was seen to follow the caller.
fn burst(mount: &Mount, script: &str) -> bool {
    let mut writer = mount.sh(script).start();
    let mut has_followed = false;
    eventually("the burst to end", || {
        has_followed |= is_any_thread_pinned(mount);
        writer.has_ended()
    });
    writer.wait().exits(0);
    has_followed
}

#[test]
fn after_a_burst_the_threads_are_unpinned_and_sleep() {
    let disk = Disk::new("--size 64M");
    let mount = disk.mount("commit=1");
    // Each stat of a file whose holes were read needs a worker, and the timer starts a flusher.
    let with_workers =
        format!("truncate -s 1M holes; {BURST}; cat holes >/dev/null; stat holes holes >/dev/null");
    // Following takes an idle CPU, which a loaded machine has only now and then. With one CPU it never happens.
    eventually("a reader to follow the caller", || burst(&mount, &with_workers) == has_follower());
    eventually("all threads may run on the same CPUs", || !is_any_thread_pinned(&mount));
    // Only the follower ever has another policy, and only root can give it the default one back.
    let left_idle = usize::from(has_follower() && !nix::unistd::geteuid().is_root());
    assert_eq!(policies(&mount).iter().filter(|&&policy| policy != libc::SCHED_OTHER).count(), left_idle);
    eventually("no thread runs for longer than the commit interval", || {
        let before = lines_of_threads(&mount, "status", "ctxt_switches");
        thread::sleep(Duration::from_millis(1500));
        lines_of_threads(&mount, "status", "ctxt_switches") == before
    });
}

#[test]
fn an_ordinary_users_mount_has_a_follower_that_ends_with_it() {
    let script = format!(
        "platterfs mkfs -q img --size 64M; mkdir mnt; platterfs mount -f img mnt >/dev/null & daemon=$!
        until mountpoint -q mnt; do sleep 0.05; done
        (cd mnt; {BURST})
        cut -d' ' -f41 /proc/$daemon/task/*/stat | grep -cx {} || true
        fusermount3 -u mnt; wait $daemon",
        libc::SCHED_IDLE
    );
    let followers = usize::from(has_follower());
    assert_eq!(OrdinaryUser::new().sh(&script).succeeds().trim(), followers.to_string());
}

/// The kernel forgets deleted files in batches, and the follower must not park in the middle of one.
#[test]
fn the_space_of_a_burst_of_deletions_comes_back() {
    let disk = Disk::new("--size 64M");
    let mount = disk.mount("rw");
    let free_inodes = || mount.sh("stat -f -c %d .").succeeds();
    let before = free_inodes();
    mount.sh("mkdir d; cd d; seq 3000 | xargs touch; cd ..; rm -r d").succeeds();
    assert_eq!(free_inodes(), before);
}
