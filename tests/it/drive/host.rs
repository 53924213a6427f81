//! Images that their host truncates, or has no room for.

use crate::support::{Run, Scratch, isolated, require_root};

/// Small and large reads of `mnt/kept` must fail with EIO, and the daemon must live on.
const READS_FAIL: &str = "
    for size in 4K 1M; do
        if dd if=mnt/kept of=/dev/null bs=$size iflag=direct 2>said; then exit 1; fi
        grep -q 'Input/output error' said
    done
    platterfs stats mnt";

#[test]
fn a_truncated_image_gives_errors_however_it_grows_again() {
    for damage in [
        "truncate -s 0 disk.img",
        "truncate -s 1M disk.img; head -c 8M /dev/urandom >mnt/more || true",
        "truncate -s 0 disk.img; truncate -s 64M disk.img",
        "cp other.img disk.img",
    ] {
        let scratch = Scratch::new();
        let script = format!(
            "platterfs mkfs disk.img --size 64M; platterfs mkfs other.img --size 64M; mkdir mnt
            platterfs mount disk.img mnt; head -c 2M /dev/urandom >mnt/kept; platterfs unmount mnt
            platterfs mount disk.img mnt -o noatime,commit=600; touch mnt/more; sync mnt/kept mnt
            {damage}; cp disk.img before
            {READS_FAIL}
            if echo late | dd of=mnt/more conv=fsync; then exit 1; fi
            if platterfs unmount mnt; then exit 1; fi
            cmp disk.img before"
        );
        scratch.sh(&script).succeeds();
    }
}

#[test]
fn a_full_host_fails_the_fsync_and_costs_nothing_that_was_synced_as_root() {
    require_root();
    let script = "
        mkdir host mnt; mount -t tmpfs -o size=12M none host; head -c 2M /dev/urandom >noise
        platterfs mkfs host/disk.img --size 64M; platterfs mount host/disk.img mnt
        dd if=noise of=mnt/kept bs=1M conv=fsync; sync mnt
        cat /dev/zero >host/ballast || true
        if dd if=noise of=mnt/late bs=1M conv=fsync 2>said; then exit 1; fi
        grep -q 'Input/output error' said
        dd if=mnt/kept bs=1M iflag=direct | cmp - noise
        platterfs unmount mnt || true
        platterfs mount host/disk.img mnt -o ro; cmp noise mnt/kept; platterfs unmount mnt
        rm host/ballast; platterfs fsck host/disk.img";
    let scratch = Scratch::new();
    isolated(&scratch.sh(script)).succeeds();
}
