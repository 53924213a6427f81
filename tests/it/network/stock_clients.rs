//! Other people's NBD clients against our server.

use super::rig::{Rig, stop};
use crate::support::eventually;

#[test]
fn nbdinfo_nbdcopy_and_qemu_io_work_on_a_quick_drive_and_a_slow_one() {
    for flags in ["--sectors 1024 --sector-size 256", "--sectors 64 --sector-size 4096 -o seek-delay=10"] {
        let rig = Rig::new();
        let _server = rig.serve(&format!("--cylinders 32 {flags}"));
        assert_eq!(rig.sh("nbdinfo --size nbd://$NBD/any"), "8388608\n");
        assert!(rig.sh("nbdinfo --can flush nbd://$NBD; nbdinfo --list nbd://$NBD").contains("export=\"\""));
        rig.sh("head -c 8M /dev/urandom >source; nbdcopy --flush source nbd://$NBD; cmp source disk.img");
        rig.sh("nbdcopy nbd://$NBD copy; cmp source copy");
        rig.sh(
            "qemu-io -f raw -c 'write -f -P 7 1001 5000001' -c 'read -P 7 1001 5000001' -c flush nbd://$NBD",
        );
        let mut expected = rig.read("source");
        expected[1001..][..5_000_001].fill(7);
        assert!(rig.read("disk.img") == expected);
    }
}

#[test]
fn holes_are_kept_on_the_way_in_and_out() {
    let rig = Rig::new();
    rig.sh("head -c 2M /dev/urandom >disk.img; truncate -s 256M disk.img sparse");
    let _server = rig.serve("");
    rig.sh("seq 999 | dd of=sparse bs=1 seek=$((100 << 20)) conv=notrunc; nbdcopy sparse nbd://$NBD; nbdcopy nbd://$NBD copy");
    rig.sh("cmp sparse disk.img; cmp sparse copy; for file in disk.img copy; do test $(stat -c %b $file) -lt 1024; done");
    assert_eq!(rig.sh("nbdinfo --map nbd://$NBD | awk '{ print $4 }'"), "hole,zero\ndata\nhole,zero\n");
}

#[test]
fn zeros_are_written_to_exactly_the_bytes_named() {
    for options in ["", "-o seek-delay=1"] {
        let rig = Rig::new();
        rig.sh("head -c 1M /dev/urandom >disk.img");
        let (mut expected, _server) = (rig.read("disk.img"), rig.serve(options));
        for (flags, offset, length) in [("-u", 1001, 300_001), ("-u", 400_000, 10), ("", 500_001, 200_000)] {
            rig.sh(&format!("qemu-io -f raw -c 'write -z {flags} {offset} {length}' nbd://$NBD"));
            expected[offset..][..length].fill(0);
        }
        rig.sh("qemu-img convert -f raw nbd://$NBD copy");
        assert!(rig.read("disk.img") == expected && rig.read("copy") == expected);
    }
}

#[test]
fn ext4_formatted_through_nbdfuse_passes_e2fsck() {
    let rig = Rig::new();
    let server = rig.serve("--cylinders 64 --sectors 512");
    rig.sh("mkdir raw tree; seq 100000 >tree/numbers");
    let nbdfuse = rig.spawn("nbdfuse -P pid raw/disk nbd://$NBD");
    eventually("nbdfuse mounts", || rig.path("pid").exists());
    rig.sh("mkfs.ext4 -q -d tree raw/disk; e2fsck -fn raw/disk; fusermount3 -u raw");
    nbdfuse.wait().exits(0);
    stop(server);
    rig.sh("e2fsck -fn disk.img; debugfs -R 'cat numbers' disk.img | cmp - tree/numbers");
}
