//! `fstrim` and `-o discard`, on an image and through servers.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::network::rig::{Rig, stop};
use crate::support::{Disk, OrdinaryUser, Run, eventually, require_root};

const FILL: &str = "head -c 12M /dev/urandom >big; seq 50000 >kept; sync big kept";
const CHECK: &str = "seq 50000 | cmp - kept";

fn stored_mebibytes(image: &Path) -> u64 {
    image.metadata().unwrap().blocks() / 2048
}

#[test]
fn fstrim_leaves_no_copy_of_overwritten_data_or_xattrs() {
    let disk = Disk::new("--size 8M");
    let mount = disk.mount("commit=600");
    let has_secret = || disk.scratch.sh("grep -q secret disk.img").run().code == 0;
    let note = |text| format!("setfattr -n user.note -v 'too long for an inode, and {text}' f");
    for (old, new) in [
        ("echo secret >f".into(), "echo public | dd of=f conv=notrunc".into()),
        (note("secret"), note("public")),
    ] {
        mount.sh(&format!("{old}; sync f; {new}")).succeeds();
        assert!(has_secret());
        mount.sh("fstrim .").succeeds();
        assert!(!has_secret(), "after {new}");
    }
}

#[test]
fn fstrim_punches_holes_where_it_is_asked_to() {
    let disk = Disk::new("--size 32M");
    let mount = disk.mount("commit=600");
    mount.sh(&format!("{FILL}; rm big; fstrim --offset 31M .; fstrim --minimum 40M .")).succeeds();
    assert!(stored_mebibytes(&disk.image) >= 12);
    mount.sh("fstrim --offset 32M .").run().refuses(1, "Invalid argument");
    assert!(mount.sh("fstrim -v .").succeeds().contains("MiB"));
    assert!(stored_mebibytes(&disk.image) < 3);
    mount.kill();
    disk.assert_clean();
    disk.mount("").sh(CHECK).succeeds();
}

#[test]
fn an_ordinary_user_trims_a_mount_of_their_own() {
    let user = OrdinaryUser::new();
    let script = format!(
        "PATH=$PATH:/usr/sbin:/sbin; mkdir mnt; platterfs mkfs -q disk.img --size 32M; platterfs mount disk.img mnt
         (cd mnt; {FILL}; rm big; fstrim .; {CHECK}); platterfs unmount mnt"
    );
    user.sh(&script).succeeds();
    assert!(stored_mebibytes(&user.home().join("disk.img")) < 3);
}

#[test]
fn the_option_discards_after_a_commit_and_at_the_unmount() {
    let disk = Disk::new("--size 32M");
    let mount = disk.mount("discard,commit=600");
    mount.sh(&format!("{FILL}; truncate -s 0 big; sync big")).succeeds();
    eventually("the holes", || stored_mebibytes(&disk.image) < 3);
    mount.sh(&format!("{FILL}; rm big")).succeeds();
    mount.unmount();
    assert!(stored_mebibytes(&disk.image) < 3);
    disk.assert_clean();
    disk.mount("").sh(CHECK).succeeds();
}

#[test]
fn fstrim_reaches_our_server_and_a_stock_one() {
    for address in ["tcp://$TEXT", "nbd://$NBD"] {
        let rig = Rig::new();
        rig.sh("platterfs mkfs disk.img --size 64M");
        let server = if address.starts_with("tcp") {
            rig.serve("")
        } else {
            rig.serve_stock("nbdkit", "file disk.img")
        };
        rig.mount(address, "").sh(&format!("cd mnt; {FILL}; rm big; fstrim .; cd ..; platterfs unmount mnt"));
        assert!(stored_mebibytes(&rig.path("disk.img")) < 4);
        stop(server);
        rig.mount("disk.img", "")
            .sh(&format!("cd mnt; {CHECK}; cd ..; platterfs unmount mnt; platterfs fsck disk.img"));
    }
}

#[test]
fn a_server_that_lacks_trim_or_fails_it_costs_only_the_space() {
    let lacking = "eval get_size='stat -Lc %s disk.img' flush=true \
        pread='dd if=disk.img skip=$4 count=$3 iflag=count_bytes,skip_bytes bs=1M status=none' \
        pwrite='dd of=disk.img seek=$4 conv=notrunc oflag=seek_bytes bs=1M status=none'";
    let failing = "--filter=error file disk.img error-trim-rate=1";
    for (arguments, complaint) in [(lacking, "not supported"), (failing, "Input/output error")] {
        let rig = Rig::new();
        rig.sh("platterfs mkfs disk.img --size 8M");
        let _server = rig.serve_stock("nbdkit", arguments);
        rig.mount("nbd://$NBD", "-o discard").sh("seq 90000 >mnt/gone; sync mnt/gone; rm mnt/gone");
        rig.refuses("fstrim mnt", complaint);
        rig.sh("seq 50000 >mnt/kept; sync mnt/kept; platterfs unmount mnt; platterfs fsck disk.img");
    }
}

#[test]
fn a_stock_client_trims_whole_sectors_of_our_server() {
    let rig = Rig::new();
    rig.sh("head -c 4M /dev/urandom >disk.img; cp disk.img before");
    let _server = rig.serve("");
    rig.sh("nbdinfo --can trim nbd://$NBD; qemu-io -f raw -d unmap -c 'discard 1M 3M' -c 'write 0 512' nbd://$NBD");
    rig.sh("cmp -i 512 -n $((1048576 - 512)) before disk.img");
    assert_eq!(stored_mebibytes(&rig.path("disk.img")), 1);
}

#[test]
fn a_device_that_has_grown_is_filled_and_discarded_on_as_root() {
    require_root();
    let disk = Disk::new("--size 32M");
    let script = format!(
        r#"PATH=$PATH:/usr/sbin; truncate -s 64M disk.img; mkdir mnt
        loop=$(losetup --show --find disk.img); trap 'losetup --detach $loop' EXIT
        if platterfs resize $loop --size 1G 2>said; then exit 1; fi; grep -q 'has only' said
        platterfs resize $loop | grep -q 'to 64.00 MiB'; platterfs mount $loop mnt
        (cd mnt; {FILL}; rm big; fstrim .; {CHECK}); platterfs unmount mnt; platterfs fsck $loop"#
    );
    disk.scratch.sh(&script).succeeds();
    assert!(stored_mebibytes(&disk.image) < 3);
}
