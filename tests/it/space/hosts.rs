//! Disks that held something else, hosts that refuse calls, and NBD's URIs.

use crate::network::rig::Rig;
use crate::support::{Run, Scratch};

/// A script whose `poor` runs platterfs on the stand-in.
fn on_poor_host(script: &str) {
    let scratch = Scratch::new();
    std::fs::write(scratch.join("host.c"), include_str!("poor-host.c")).unwrap();
    let prelude = r#"cc -shared -fPIC -o host.so host.c -ldl; mkdir mnt
        poor() { LD_PRELOAD=$PWD/host.so platterfs "$@"; }
        refused() { words=$1; shift; if "$@" 2>said; then exit 1; fi; grep "$words" said; }"#;
    scratch.sh(&format!("{prelude}\n{script}")).succeeds();
}

#[test]
fn an_image_works_without_fallocate_holes_or_mappings() {
    on_poor_host(
        "poor mkfs disk.img --size 8M; poor mkfs --force disk.img; poor resize disk.img --size 16M
        poor mount disk.img mnt -o discard; seq 200000 | tee mnt/kept >mnt/gone; sync mnt/gone; rm mnt/gone
        refused 'not supported' fstrim mnt; platterfs unmount mnt
        poor mount disk.img mnt; seq 200000 | cmp - mnt/kept; platterfs unmount mnt; poor fsck disk.img",
    );
}

#[test]
fn a_read_only_mount_on_nfs_works_and_keeps_writers_out() {
    on_poor_host(
        "poor mkfs disk.img --size 8M; poor mount disk.img mnt -o ro; ls mnt
        refused 'in use' poor mkfs --force disk.img; platterfs unmount mnt
        export HOST_HAS_NO_LOCKS=1; refused 'cannot lock' poor mount disk.img mnt
        poor fsck -n disk.img; poor mount disk.img mnt -o ro; platterfs unmount mnt",
    );
}

#[test]
fn mkfs_leaves_no_signature_at_either_end() {
    // The size is no whole number of cylinders, so the end lies outside the file system.
    let plant = r#"PATH=$PATH:/usr/sbin; size=$((32771 * 512)); rm -f disk.img; truncate -s $size disk.img
        put() { printf "$2" | dd of=disk.img bs=1 seek=$1 conv=notrunc status=none; }
        put 65600 _BHRfS_M; put 32769 CD001; put 4194304 'SKUL\xba\xbe'; put $((size - 512)) 'EFI PART'
        put $((size / 65536 * 65536 - 65536)) '\xfc\x4e\x2b\xa9'; test -n "$(wipefs disk.img)""#;
    let check = r#"PATH=$PATH:/usr/sbin; test -z "$(wipefs disk.img)"; platterfs fsck disk.img
        if grep -aq 'EFI PART\|SKUL\|_BHRfS_M' disk.img; then exit 1; fi; test $(stat -c %b disk.img) -lt 2048"#;
    let rig = Rig::new();
    rig.sh(&format!("{plant}; platterfs mkfs --force disk.img; {check}"));
    rig.sh(plant);
    let _server = rig.serve_stock("nbdkit", "file disk.img");
    rig.sh(&format!("platterfs mkfs --force nbd://$NBD; {check}"));
}

#[test]
fn an_export_is_reached_by_an_encoded_name_on_a_unix_socket() {
    let script = r#"mkdir exports mnt; platterfs mkfs 'exports/my dïsk?' --size 8M
        disk='nbd+unix:///my%20d%C3%AFsk%3F?socket=a%26b'; export disk
        nbdkit -U 'a&b' file dir=exports --run 'platterfs mount "$disk" mnt && echo hello >mnt/f &&
            ! platterfs fsck -y "$disk" && platterfs unmount mnt && platterfs fsck "$disk"'"#;
    assert!(Scratch::new().sh(script).succeeds().contains("clean (2 inodes"));
}
