//! The bargain with the kernel: few requests, and nothing stale or lax for it.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::support::{Disk, Run, as_user, require_root};

#[test]
fn what_the_kernel_has_seen_costs_no_request() {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("log=log,noatime");
    let requests = || fs::read_to_string(disk.scratch.join("log")).unwrap().lines().count();
    mount.sh("mkdir d; echo hello >d/file; ln -s file d/link").succeeds();
    let look = || {
        assert_eq!(fs::read(mount.join("d/link")).unwrap(), b"hello\n");
        assert_eq!(fs::read_dir(mount.join("d")).unwrap().count(), 2);
        assert_eq!(nix::sys::stat::stat(&mount.join("d/file")).unwrap().st_size, 6);
        assert!(!mount.join("d/missing").exists());
    };
    // The first look makes the kernel doubt the access times.
    (0..2).for_each(|_| look());
    let before = requests();
    look();
    assert_eq!(requests(), before);

    (0..100).for_each(|number| fs::write(mount.join(format!("d/{number}")), "small").unwrap());
    assert!(requests() - before <= 500, "{} requests for 100 small files", requests() - before);
}

#[test]
fn a_moved_directory_lists_its_new_parent() {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("");
    let listed_parent = |path| {
        let mut listing = nix::dir::Dir::open(
            &mount.join(path),
            nix::fcntl::OFlag::O_RDONLY,
            nix::sys::stat::Mode::empty(),
        );
        listing
            .as_mut()
            .unwrap()
            .iter()
            .flatten()
            .filter(|entry| entry.file_name() == c"..")
            .last()
            .unwrap()
            .ino()
    };
    mount.sh("mkdir moved target").succeeds();
    assert_eq!(listed_parent("moved"), fs::metadata(mount.path()).unwrap().ino());
    fs::rename(mount.join("moved"), mount.join("target/moved")).unwrap();
    assert_eq!(listed_parent("target/moved"), fs::metadata(mount.join("target")).unwrap().ino());
}

#[test]
fn set_id_bits_go_exactly_when_ext4_would_clear_them_as_root() {
    require_root();
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("allow_other,suid");
    let (root, owner, member, stranger) =
        ((0, [0, 0]), (1000, [1000, 1000]), (1001, [1001, 50]), (1002, [1002, 1002]));
    let chown = "python3 -c 'import os; os.chown(\"f\", -1, -1)'";
    let copy = "python3 -c 'import os; os.copy_file_range(os.open(\"source\", 0), os.open(\"f\", 1), 1)'";
    let give_capability = "setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 f";
    for (mode, (uid, groups), action, expected) in [
        ("6777", root, "echo x >>f", "6777"),
        ("6777", root, "truncate -s 1 f; fallocate -l 9 f", "6777"),
        ("6777", root, &format!("{give_capability}; echo x >>f; test -z \"$(getfattr -m - f)\""), "6777"),
        ("6777", root, chown, "777"),
        ("2767", root, "chown 1001 f", "2767"),
        ("6777", root, "setpriv --bounding-set -fsetid fallocate -l 9 f", "777"),
        ("6777", owner, chown, "777"),
        ("6777", stranger, &format!("if {chown}; then exit 1; fi"), "6777"),
        ("6777", stranger, "echo x >>f", "777"),
        ("6777", stranger, ": >f", "777"),
        ("6777", stranger, "fallocate -l 9 f", "777"),
        ("6777", stranger, copy, "777"),
        ("2767", stranger, "echo x >>f", "767"),
        ("2767", member, "echo x >>f", "2767"),
        ("2777", owner, "setfacl -m u:1002:r f", "777"),
    ] {
        mount
            .sh(&format!("echo x >source; rm -f f; echo old >f; chown 1000:50 f; chmod {mode} f"))
            .succeeds();
        // Asking for the mode alone lets the kernel answer from its cache.
        let script = mount.sh(&format!("PATH=/usr/bin:/bin; {action}; stat -c %a f"));
        assert_eq!(as_user(uid, &groups, &script).succeeds().trim(), expected, "{mode}, uid {uid}: {action}");
    }
}

#[test]
fn the_trace_knows_files_by_name() {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("");
    mount.sh("mkdir listed; touch found listed/entry").succeeds();
    mount.unmount();
    let mount = disk.mount("trace=trace");
    mount.sh("cat found; ls listed; touch made; mv made moved").succeeds();
    mount.command("unmount").succeeds();
    let trace = fs::read_to_string(disk.scratch.join("trace")).unwrap();
    for name in ["found", "entry", "made", "moved"] {
        assert!(trace.contains(&format!("/{name}\n")), "{name} is not in {trace}");
    }
}
