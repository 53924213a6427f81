//! stats and fault, and who may reach a daemon.

use std::fs::{self, File};
use std::io::Write;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixStream};

use super::{await_fault, fault};
use crate::support::{BINARY, Disk, Mount, Run, as_user, eventually, require_root};

/// A disk with the files `a` and `b`, and a mount of it with nothing cached.
fn two_files(options: &str) -> (Disk, Mount) {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("");
    mount.sh("seq 200000 >a; seq 200000 >b").succeeds();
    mount.unmount();
    let mount = disk.mount(options);
    (disk, mount)
}

/// The start of the name of a mount's socket.
fn socket_prefix(mount: &Mount) -> String {
    let device = fs::metadata(mount.path()).unwrap().dev();
    format!("platterfs/mount/{}:{}/", libc::major(device), libc::minor(device))
}

#[test]
fn stats_tell_what_one_command_cost() {
    let (_disk, mount) = two_files("seek-delay=1ms,clock=virtual,volatile");
    assert!(mount.command("stats").arg("--reset").succeeds().contains("cylinders travelled"));
    let figures = "reads writes flushes bytes_read bytes_written seeks cylinders_travelled disk_seconds \
                   cache_hits cache_misses journal_commits";
    figures.split(' ').for_each(|figure| assert_eq!(mount.stat(figure), 0.0, "{figure}"));

    mount.sh("cat a >/dev/null; head -c 1M /dev/zero >new; sync new").succeeds();
    figures.split(' ').for_each(|figure| assert!(mount.stat(figure) > 0.0, "{figure}"));
    assert!((1048576.0..1200000.0).contains(&mount.stat("bytes_written")));
    assert!((mount.stat("disk_seconds") - mount.stat("cylinders_travelled") / 1000.0).abs() < 1e-9);
}

#[test]
fn a_closed_pipe_is_no_complaint() {
    let (_disk, mount) = two_files("");
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = mount.command("stats").stdout(writer).output().unwrap();
    assert_eq!((output.status.code(), &output.stderr[..]), (Some(1), &b""[..]));
}

#[test]
fn a_read_error_strikes_its_file_until_it_is_cleared() {
    let (disk, mount) = two_files("");
    disk.scratch.sh("platterfs fault mnt add read-error --file mnt/a").succeeds();
    assert!(fault(&mount, "list").contains("read-error on file /a"));
    assert!(fault(&mount, "list").contains("fired 0 times"));
    mount.sh("cat a").run().refuses(1, "Input/output error");
    mount.sh("cat b").succeeds();
    let listed: serde_json::Value = serde_json::from_str(&fault(&mount, "list --json")).unwrap();
    assert!(listed[0]["fired"].as_u64().unwrap() > 0);
    fault(&mount, "clear");
    assert_eq!(fault(&mount, "list"), "");
    mount.sh("cmp a b").succeeds();
}

#[test]
fn a_fault_reaches_a_file_that_was_synced_through_the_journal() {
    let (_disk, mount) = two_files("");
    mount.sh("echo small >new; sync new").succeeds();
    fault(&mount, "add read-error --file new");
    mount.sh("dd if=new iflag=direct status=none").run().refuses(1, "Input/output error");
}

#[test]
fn silent_corruption_reaches_the_reader() {
    let (_disk, mount) = two_files("");
    mount.sh("platterfs fault . add corrupt-read --file a").succeeds();
    assert!(mount.sh("cmp a b").run().exits(1).contains("differ"));
}

#[test]
fn a_failed_write_or_flush_is_reported_by_fsync() {
    for words in ["add write-error --file a --once", "add flush-error --once", "add write-error"] {
        let (disk, mount) = two_files("volatile");
        let mut file = File::create(mount.join("a")).unwrap();
        file.write_all(b"new").unwrap();
        fault(&mount, words);
        assert_eq!(file.sync_all().expect_err(words).raw_os_error(), Some(libc::EIO), "{words}");
        drop(file);
        mount.kill();
        disk.assert_clean();
    }
}

#[test]
fn unmount_fails_if_the_last_writes_do() {
    for words in ["add write-error", "add flush-error"] {
        let (disk, mount) = two_files("volatile");
        fs::write(mount.join("new"), "unsynced").unwrap();
        fault(&mount, words);
        mount.command("unmount").run().refuses(1, "not everything could be written");
        mount.wait().exits(1);
        disk.assert_clean();
    }
}

#[test]
fn every_command_works_while_the_disk_is_stalled() {
    let (disk, mount) = two_files("volatile");
    mount.sh("echo synced >kept; sync kept; echo unsynced >lost").succeeds();
    fault(&mount, "add stall");
    let reader = mount.sh("cat a").start();
    await_fault(&mount);
    assert!(mount.stat("writes") > 0.0);
    mount.command("unmount").run().refuses(1, "it is busy");
    mount.command("powercut").succeeds();
    assert_ne!(reader.wait().code, 0);
    mount.wait().exits(0);
    disk.assert_clean();
    assert_eq!(disk.mount("").sh("ls; cat kept").succeeds(), "a\nb\nkept\nsynced\n");
}

#[test]
fn a_fault_that_cannot_be_is_refused() {
    let (_disk, mount) = two_files("");
    for (words, code, complaint) in [
        ("gremlins", 2, "choose from"),
        ("stall --sectors x", 2, "sector"),
        ("stall --sectors 9-3", 2, "ends before it begins"),
        ("stall --sectors 99999999", 1, "the disk ends at"),
        ("stall --sectors 1 --file a", 2, "cannot be used with"),
        ("stall --probability 2", 2, "between 0 and 1"),
        ("stall --file missing", 1, "missing: no such file"),
    ] {
        mount.command("fault").arg("add").args(words.split(' ')).run().refuses(code, complaint);
    }
    assert_eq!(fault(&mount, "list"), "");
}

#[test]
fn a_file_that_only_a_stalled_disk_could_find_is_refused_at_once() {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("");
    // More names than read-ahead brings in with the root.
    mount.sh("mkdir a; touch a/{1..1500}").succeeds();
    mount.unmount();
    let mount = disk.mount("cache=256K");
    fault(&mount, "add stall");
    mount.command("fault").args(["add", "read-error", "--file", "a/1500"]).run().refuses(1, "stalled");
    fault(&mount, "clear");
}

#[test]
fn garbage_and_silence_on_the_socket_stop_nothing() {
    let (_disk, mount) = two_files("");
    let (prefix, mut name) = (socket_prefix(&mount), None);
    eventually("the socket", || {
        let table = String::from_utf8_lossy(&fs::read("/proc/net/unix").unwrap()).into_owned();
        let mut names = table.lines().filter_map(|line| Some(line.split_once(" @")?.1));
        name = names.find(|name| name.starts_with(&prefix)).map(String::from);
        name.is_some()
    });
    let address = SocketAddr::from_abstract_name(name.unwrap()).unwrap();
    let _clients = [&b""[..], b"{\"stats\":", b"\xff\x00\n", b"\"unmount\"\n"].map(|bytes| {
        let mut stream = UnixStream::connect_addr(&address).unwrap();
        stream.write_all(bytes).ok();
        stream
    });
    assert!(mount.stat("reads") > 0.0);
    mount.unmount();
}

#[test]
fn another_user_can_neither_command_a_daemon_nor_pass_for_one_as_root() {
    require_root();
    let (disk, mount) = two_files("allow_other");
    fs::copy(BINARY, disk.scratch.join("platterfs")).unwrap();
    let stranger =
        |script: &str| as_user(1000, &[1000], &disk.scratch.sh(&format!("PATH=/usr/bin:/bin; {script}")));
    for command in ["stats mnt", "fault mnt add stall", "powercut mnt", "unmount mnt"] {
        stranger(&format!("./platterfs {command}")).run().refuses(1, "only its owner (uid 0) and root");
    }
    let lookalikes = stranger(&format!(
        "python3 -uc 'import socket, time
sockets = [socket.create_server(f\"\\0{}{{n}}\", family=socket.AF_UNIX) for n in range(20)]
print(\"listening\"); time.sleep(240)'",
        socket_prefix(&mount)
    ))
    .start();
    eventually("the lookalikes", || lookalikes.stdout().contains("listening"));
    assert_eq!(fault(&mount, "list"), "");
    mount.unmount();
}
