//! Disks that are a part of an image: `offset=` and `sizelimit=`.

use crate::network::rig::Rig;
use crate::support::require_root;

/// Two file systems between stretches of noise, in `$DISK`, which shows `disk.img`.
const TWO_PARTITIONS: &str = r#"
    refused() { words=$1; shift; if "$@" 2>said </dev/null; then echo "accepted: $*"; exit 1; fi; grep "$words" said; }
    one='--offset 1049088 --sizelimit 4M'; two='--offset 6M --sizelimit 8M'; mkdir a b c; seq 200000 >numbers
    refused 'use --force' platterfs mkfs $DISK $one
    platterfs mkfs $DISK $one --force; platterfs mkfs $DISK $two --size 4M --force
    platterfs mount $DISK a -o offset=1049088,sizelimit=4M,discard; platterfs mount $DISK b -o offset=6M
    cp numbers a; cp numbers b; cp numbers a/gone; sync a b; rm a/gone; fstrim a || true
    refused 'in use' platterfs mount $DISK c -o offset=6M,ro
    refused 'in use' platterfs mkfs $DISK --offset 5M --sizelimit 2M --force
    refused 'in use' platterfs mkfs $DISK --force
    platterfs unmount a; platterfs unmount b
    refused 'has only' platterfs resize $DISK $two --size 9M
    refused 'nothing at the offset' platterfs fsck $DISK --offset 16M
    platterfs resize $DISK $two | grep 'to 8.00 MiB'
    for part in "$one" "$two"; do
        platterfs fsck -y $DISK $part; platterfs inspect $DISK tree $part | grep numbers
        platterfs shell $DISK $part <<<'r numbers 0 1' | grep -x 'Yes 1'
    done
    platterfs mount $DISK b -o offset=6M,ro; cmp numbers b/numbers; platterfs unmount b
    cmp -n 1049088 disk.img noise; cmp -i 5243392 -n 1048064 disk.img noise; cmp -i 14M disk.img noise"#;

fn noisy() -> Rig {
    let rig = Rig::new();
    rig.sh("head -c 16M /dev/urandom >noise; cp noise disk.img");
    rig
}

#[test]
fn two_parts_of_an_image_are_used_at_once_and_nothing_else_is_touched() {
    let rig = noisy();
    rig.sh(&format!("DISK=disk.img; {TWO_PARTITIONS}"));
    assert!(rig.sh("platterfs disk serve disk.img --offset 6M --stdio <<<'R 0'").starts_with("Yes PLATTRFS"));
    rig.refuses("platterfs mkfs missing.img --offset 1M", "no such image");
}

#[test]
fn two_parts_of_a_served_disk_are_used_at_once_and_nothing_else_is_touched() {
    let rig = noisy();
    let _server = rig.serve("");
    rig.sh(&format!("DISK=tcp://$TEXT; {TWO_PARTITIONS}"));
}

#[test]
fn a_loop_devices_partition_is_the_same_range_of_its_image_as_root() {
    require_root();
    let script = r#"refused() { if "$@" 2>said; then exit 1; fi; grep 'in use' said; }; mkdir a b
        platterfs mkfs disk.img --offset 2M --sizelimit 4M --force; platterfs mkfs disk.img --offset 6M --force
        loop=$(losetup --partscan --offset 1M --find --show disk.img); exec 9<$loop; losetup -d $loop
        addpart $loop 1 2048 8192; platterfs mount ${loop}p1 a
        platterfs mount disk.img b -o offset=6M; platterfs unmount b
        refused platterfs mkfs disk.img --offset 5M --sizelimit 1M --force; platterfs unmount a"#;
    noisy().sh(script);
}
