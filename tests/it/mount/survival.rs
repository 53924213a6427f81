//! Limits and signals that a daemon must outlive or end well on, and deaths after which nothing may be stuck.

use std::fs;

use nix::sys::signal::Signal;

use super::mappings::MAPPER;
use crate::support::{Disk, Run, eventually, isolated, require_root};

#[test]
fn a_soft_limit_on_file_sizes_costs_nothing_and_a_hard_one_is_refused_at_once() {
    let disk = Disk::new("--size 16M");
    let script = "mkdir mnt; (ulimit -S -f 100; platterfs mount disk.img mnt)
                  head -c 8M /dev/zero >mnt/file; sync mnt/file; platterfs unmount mnt; cksum disk.img";
    let before = disk.scratch.sh(script).succeeds();
    for (command, code, words) in [
        ("mount disk.img mnt", 1, "ulimit -f"),
        ("mkfs disk.img --force", 1, "ulimit -f"),
        ("fsck -y disk.img", 8, "ulimit -f"),
        ("shell disk.img", 1, "ulimit -f"),
        ("serve disk.img --listen 0", 1, "ulimit -f"),
        ("disk serve disk.img --listen 0", 1, "ulimit -f"),
        ("mkfs new.img --size 16M", 1, "File too large"),
    ] {
        disk.scratch.sh(&format!("ulimit -f 100; platterfs {command}")).run().refuses(code, words);
    }
    disk.scratch
        .sh("ulimit -f 20000; platterfs resize disk.img --size 1G")
        .run()
        .refuses(1, "File too large");
    assert_eq!(
        disk.scratch.sh("ulimit -f 100; platterfs fsck -n disk.img >&2; cksum *.img").succeeds(),
        before
    );
}

#[test]
fn a_log_and_a_trace_end_at_the_limit_and_the_mount_goes_on() {
    let disk = Disk::new("--size 256K");
    let script = "mkdir mnt; (ulimit -f 256; platterfs mount disk.img mnt -o sync,log=log,trace=trace)
                  while test $(stat -c %s log trace | sort -n | head -1) -lt 262144; do
                      for n in {1..200}; do echo $n >mnt/file; done
                  done
                  cat mnt/file; platterfs unmount mnt";
    assert_eq!(disk.scratch.sh(script).succeeds(), "200\n");
}

#[test]
fn the_other_signals_that_would_kill_it_unmount_cleanly() {
    let disk = Disk::new("--size 4M");
    for signal in [Signal::SIGXCPU, Signal::SIGUSR1, Signal::SIGUSR2, Signal::SIGALRM, Signal::SIGPWR] {
        let mount = disk.mount("volatile");
        fs::write(mount.join("file"), signal.as_str()).unwrap();
        mount.daemon().signal(signal);
        mount.wait().exits(0);
        assert!(
            disk.scratch.sh("echo cat file | platterfs shell disk.img").succeeds().contains(signal.as_str())
        );
    }
}

#[test]
fn a_daemon_has_itself_warned_before_its_cpu_time_runs_out() {
    let disk = Disk::new("--size 4M");
    let daemon = disk.scratch.sh("mkdir mnt; ulimit -t 50; exec platterfs mount -f disk.img mnt").start();
    eventually("the mount", || disk.scratch.sh("platterfs stats mnt").run().code == 0);
    let script = format!("prlimit -p {} --cpu --raw --noheadings -o SOFT,HARD", daemon.pid());
    assert_eq!(disk.scratch.sh(&script).succeeds(), "49 50\n");
}

#[test]
fn auto_unmount_clears_the_mount_of_a_killed_daemon() {
    let disk = Disk::new("--size 4M");
    let mount = disk.mount("auto_unmount");
    mount.daemon().signal(Signal::SIGKILL);
    eventually("the mount to go", || fs::read_dir(mount.path()).is_ok());
    mount.wait().exits(128 + libc::SIGKILL);
}

/// `kill_and_await` kills `$daemon`. If that does not end, it aborts the connection, so that nothing stays stuck.
const KILLER: &str = r#"
    mkdir mnt control
    is_in() { grep -qs "^State:.[$1]" /proc/$daemon/task/*/status; }
    kill_and_await() {
        local device=$(grep " $PWD/mnt " /proc/$daemon/mountinfo | cut -d' ' -f3)
        kill -9 $daemon; SECONDS=0
        while is_in RSD && test $SECONDS -lt 20; do sleep 0.01; done
        if is_in RSD; then
            echo stuck; mount -t fusectl none control; echo 1 >control/$((${device%:*} << 20 | ${device#*:}))/abort
        fi
    }
"#;

#[test]
fn a_daemon_that_is_killed_while_it_flushes_mapped_pages_ends_and_so_do_its_clients_as_root() {
    require_root();
    for (options, flush) in
        [("rw", "stat mnt/file"), ("nosyncfs", "platterfs shell mnt <<<'cat file'"), ("rw", "sync -f mnt")]
    {
        let script = format!(
            "{KILLER} platterfs mount -f disk.img mnt -o sync,{options} & daemon=$!
             until platterfs stats mnt >/dev/null 2>&1; do sleep 0.01; done
             {MAPPER} ask 'pages[:] = b\"x\" * len(pages)'; platterfs fault mnt add stall >/dev/null
             {flush} >/dev/null & client=$!
             while platterfs fault mnt list | grep -q 'fired 0 '; do sleep 0.01; done
             kill_and_await; kill -9 $client || true; wait $client || true; quit; platterfs unmount mnt"
        );
        assert_eq!(isolated(&Disk::new("--size 16M").scratch.sh(&script)).succeeds(), "", "{flush}");
    }
}

#[test]
fn a_killed_daemon_that_is_the_last_in_its_namespace_ends_as_root() {
    require_root();
    let script = format!(
        "{KILLER} unshare -m platterfs mount -f disk.img mnt & daemon=$!
         until guardian=$(grep -sho '[0-9]*' /proc/$daemon/task/*/children); test -n \"$guardian\"; do sleep 0.01; done
         kill -9 $guardian; while test -e /proc/$guardian/ns/mnt; do sleep 0.01; done
         kill_and_await"
    );
    assert_eq!(isolated(&Disk::new("--size 4M").scratch.sh(&script)).succeeds(), "");
}
