//! Traces of real mounts, read with ordinary tools.

use crate::support::{Disk, Run, Scratch, eventually};

#[test]
fn a_trace_agrees_with_the_counters_and_outlives_its_daemon() {
    let disk = Disk::new("--size 64M");
    let mount = disk.mount("profile=hdd,clock=virtual,commit=600,trace=t");
    mount.sh("mkdir d; seq 50000 >d/numbers; sync d/numbers").succeeds();
    let inode = mount.sh("stat -c %i d/numbers").succeeds();
    let counted = ["reads", "writes", "flushes", "seeks"].map(|name| mount.stat(name).to_string()).join(" ");
    let travelled = indicatif::HumanCount(mount.stat("cylinders_travelled") as u64);
    mount.kill();

    let awk =
        |program: &str| disk.scratch.sh(&format!("awk -F'\\t' 'NR > 4 {program}' t | sort -u")).succeeds();
    let tally =
        r#"{ n[$2]++; s += $2 != "name" && $6 > 0 } END { print n["read"], n["write"], n["flush"], s }"#;
    assert_eq!(awk(tally).trim(), counted);
    assert_eq!(awk("{ print NF }"), "11\n");
    assert_eq!(awk(r#"&& $2 == "write" && $9 == "data" { print $10 }"#), inode);
    assert_eq!(awk(r"&& $11 ~ /\/numbers$/ { print $10 }"), inode);
    assert_eq!(disk.scratch.sh("stat -c %a t; platterfs report t -o t.html").succeeds(), "600\n");
    let page = std::fs::read_to_string(disk.scratch.join("t.html")).unwrap();
    assert!(page.contains(&format!("cylinders travelled</dt><dd>{travelled}</dd>")));
}

#[test]
fn a_trace_replaces_no_image_and_its_failure_spares_the_mount() {
    let disk = Disk::new("--size 8M");
    disk.scratch
        .sh("mkdir mnt; platterfs mount disk.img mnt -o trace=disk.img")
        .run()
        .refuses(1, "not a trace");
    let mut reader = disk.scratch.sh("mkfifo pipe; echo ready; head -n 1 pipe").start();
    eventually("the pipe", || !reader.stdout().is_empty());
    let mount = disk.mount("trace=pipe");
    eventually("the reader's end", || reader.has_ended());
    mount.sh("echo x >f; sync f").succeeds();
    mount.unmount();
    disk.assert_clean();
}

#[test]
fn the_walk_throughs_run() {
    for page in [include_str!("../../../docs/drive.md"), include_str!("../../../docs/traces.md")] {
        let commands: Vec<&str> = page.lines().filter_map(|line| line.strip_prefix("$ ")).collect();
        assert!(!commands.is_empty());
        let scratch = Scratch::new();
        scratch.sh(&commands.join("\n")).succeeds();
    }
}
