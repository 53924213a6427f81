//! The file system on served disks.

use super::course_server::{self, Habit};
use super::rig::{Peer, Rig, frame, stop};
use crate::support::require_root;

fn passes_the_suite(rig: &Rig, disk: &str) {
    require_root();
    let options = "-o allow_other,suid,dev";
    rig.sh(&format!("platterfs mkfs {disk}"));
    let remount = format!("platterfs unmount mnt && platterfs mount {disk} mnt {options}");
    let suite = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/suite/run");
    let printed = rig.mount(disk, options).sh(&format!("REMOUNT='{remount}' '{suite}' mnt"));
    assert!(printed.contains(" 0 failed, 0 skipped"), "{printed}");
    rig.sh(&format!("platterfs unmount mnt; platterfs fsck {disk}"));
}

#[test]
fn the_suite_passes_on_our_server_as_root() {
    let rig = Rig::new();
    let _server = rig.serve("--cylinders 512 --sectors 256");
    passes_the_suite(&rig, "tcp://$TEXT");
}

#[test]
fn the_suite_passes_through_nbdkit_as_root() {
    let rig = Rig::new();
    rig.sh("truncate -s 64M disk.img");
    let _server = rig.serve_stock("nbdkit", "file disk.img");
    passes_the_suite(&rig, "nbd://$NBD");
}

#[test]
fn the_suite_passes_through_qemu_nbd_as_root() {
    let rig = Rig::new();
    rig.sh("truncate -s 64M disk.img");
    let _server = rig.serve_stock("qemu-nbd", "--export-name=platter disk.img");
    rig.refuses("platterfs mkfs nbd://$NBD/other", "no export \"other\"");
    passes_the_suite(&rig, "nbd://$NBD/platter");
}

#[test]
fn an_image_moves_between_this_process_and_the_server() {
    for sector_size in [256, 512, 4096] {
        let rig = Rig::new();
        rig.sh(&format!(
            "platterfs mkfs disk.img --size 16M --sector-size {sector_size}; seq 300000 >numbers"
        ));
        rig.mount("disk.img", "").sh("cp numbers mnt/local; platterfs unmount mnt");
        let server = rig.serve("");
        rig.mount("tcp://$TEXT", "")
            .sh("cmp numbers mnt/local; cp numbers mnt/remote; platterfs unmount mnt");
        stop(server);
        rig.mount("disk.img", "")
            .sh("cmp numbers mnt/remote; platterfs unmount mnt; platterfs fsck disk.img");
    }
}

#[test]
fn a_course_server_can_be_formatted_and_mounted() {
    for (sector_bytes, yes) in [(256, "Yes"), (512, "YES")] {
        let rig = Rig::new();
        let sectors = course_server::start(rig.text, sector_bytes, yes, Habit::Plain);
        rig.sh("platterfs mkfs tcp://$TEXT; head -c 100000 /dev/urandom >noise");
        rig.mount("tcp://$TEXT", "").sh("cp noise mnt; platterfs unmount mnt; platterfs fsck tcp://$TEXT");
        std::fs::write(rig.path("disk.img"), &*sectors.lock().unwrap()).unwrap();
        rig.mount("disk.img", "").sh("cmp noise mnt/noise; platterfs unmount mnt");
    }
}

#[test]
fn a_course_server_that_answers_in_hex_is_told_from_a_sector_of_hex_digits() {
    for sector_bytes in [256, 512, 4096] {
        let rig = Rig::new();
        let sectors = course_server::start(rig.text, sector_bytes, "Yes", Habit::Hex);
        let cause = format!("in hex ({} digits for {sector_bytes} bytes)", 2 * sector_bytes);
        rig.refuses("platterfs mkfs tcp://$TEXT", &cause);
        assert!(sectors.lock().unwrap().iter().all(|&byte| byte == 0));
        assert!(rig.sh("platterfs disk random $TEXT 40 --seed 1").contains(", as written"));
    }
    let rig = Rig::new();
    course_server::start(rig.text, 512, "Yes", Habit::Plain).lock().unwrap()[..512].fill(b'a');
    rig.sh("platterfs mkfs --force tcp://$TEXT; platterfs fsck tcp://$TEXT");
}

#[test]
fn older_and_fussier_nbd_servers_will_do() {
    let fussy = "--filter=blocksize-policy file disk.img blocksize-error-policy=error blocksize-minimum=512";
    let rig = Rig::new();
    rig.sh("truncate -s 8M disk.img; seq 300000 >numbers");
    for arguments in ["--mask-handshake=0 file disk.img", &format!("{fussy} blocksize-maximum=8K")] {
        let _server = rig.serve_stock("nbdkit", arguments);
        rig.sh("platterfs mkfs nbd://$NBD --force");
        rig.mount("nbd://$NBD", "").sh("cp numbers mnt; platterfs unmount mnt");
        rig.mount("nbd://$NBD", "").sh("cmp numbers mnt/numbers; platterfs unmount mnt");
    }
    let server = rig.serve_stock("nbdkit", fussy);
    rig.refuses("platterfs mkfs nbd://$NBD --force --sector-size 256", "--sector-size");
    drop(server);
    let _server = rig.serve_stock("nbdkit", "--oldstyle --readonly file disk.img");
    rig.refuses("platterfs mkfs nbd://$NBD --force", "read-only");
    rig.mount("nbd://$NBD", "-o ro").sh("cmp numbers mnt/numbers; platterfs unmount mnt");
}

#[test]
fn a_mount_shuts_others_out_until_its_connection_ends() {
    let rig = Rig::new();
    rig.sh("platterfs mkfs disk.img --cylinders 64 --sectors 256; mkdir mnt other");
    let _server = rig.serve("");
    let mut earlier = rig.connect();
    earlier.send("I\n").expect("64 256\n");
    let daemon = rig.spawn("platterfs mount -f tcp://$TEXT mnt");
    rig.sh("until mountpoint -q mnt; do sleep 0.02; done");
    for second in [
        "mount tcp://$TEXT other",
        "mount nbd://$NBD other",
        "mkfs --force tcp://$TEXT",
        "fsck -y tcp://$TEXT",
    ] {
        rig.refuses(&format!("platterfs {second}"), "in use");
    }
    rig.refuses("platterfs shell tcp://$TEXT", "in use");
    rig.refuses("platterfs serve tcp://$TEXT --listen 127.0.0.1:0", "in use");
    rig.refuses("platterfs disk random $TEXT 20 --seed 1 --force", "in use");
    earlier.send("R 0 0\nX 0 0\nW 0 0 1 x\nI\n").expect("No\nNo\nNo\n64 256\n");
    assert!(rig.fails("qemu-io -f raw -c 'write 0 512' nbd://$NBD"));
    let crowd: Vec<Peer> = (0..520).map(|_| rig.connect()).collect();
    rig.connect().send(frame("R 0")).expect(frame("No \0"));
    drop((crowd, daemon));
    rig.sh("fusermount3 -u mnt; platterfs fsck tcp://$TEXT");
    rig.connect().send("R 0\n").expect("Yes PLATTRFS");
}

#[test]
fn a_daemon_that_is_finishing_its_unmount_is_waited_for() {
    let rig = Rig::new();
    rig.sh("platterfs mkfs disk.img --size 16M");
    let _server = rig.serve("-o profile=hdd");
    rig.mount("tcp://$TEXT", "")
        .sh("seq 300000 >mnt/numbers; fusermount3 -u mnt; platterfs fsck tcp://$TEXT");
    rig.mount("tcp://$TEXT", "").sh("seq 300000 | cmp - mnt/numbers; platterfs unmount mnt");
}
