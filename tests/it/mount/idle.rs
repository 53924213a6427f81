//! What the daemon does when the work has stopped.

use std::time::Duration;
use std::{fs, thread};

use crate::support::{Disk, Run, eventually};

#[test]
fn after_a_burst_every_thread_is_ordinary_again_and_sleeps() {
    let disk = Disk::new("--size 64M");
    let mount = disk.mount("commit=1");
    mount.sh("dd if=/dev/zero of=f bs=512 count=40000 status=none").succeeds();
    let tasks = format!("/proc/{}/task", mount.daemon().pid());
    let of_each_thread = |file: &str, field: &str| -> Vec<String> {
        let texts =
            fs::read_dir(&tasks).unwrap().flat_map(|task| fs::read_to_string(task?.path().join(file)));
        let lines = |text: String| text.lines().filter(|line| line.contains(field)).collect::<String>();
        texts.map(lines).collect()
    };
    eventually("all threads may run on the same CPUs", || {
        let allowed = of_each_thread("status", "Cpus_allowed_list");
        allowed.iter().all(|cpus| !cpus.is_empty() && *cpus == allowed[0])
    });
    eventually("all threads have the ordinary policy", || {
        const FIELDS_BETWEEN_NAME_AND_POLICY: usize = 38;
        let policy = |stat: &String| {
            stat.rsplit(')').next().unwrap().split_whitespace().nth(FIELDS_BETWEEN_NAME_AND_POLICY)
                == Some("0")
        };
        of_each_thread("stat", ")").iter().all(policy)
    });
    eventually("no thread runs for longer than the commit interval", || {
        let before = of_each_thread("status", "ctxt_switches");
        thread::sleep(Duration::from_millis(1500));
        of_each_thread("status", "ctxt_switches") == before
    });
}
