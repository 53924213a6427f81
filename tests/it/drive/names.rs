//! One writer for a disk by whatever name it is reached, and no hindrance to a copy of it.

use std::thread;

use crate::network::rig::{Rig, stop};
use crate::support::{Running, require_root};

/// `refused COMMAND...` must find the disk in use. `writers_refused DISK` tries each kind of writer at once.
const PRELUDE: &str = r#"mkdir -p mnt other; trap 'for m in mnt other; do fusermount3 -uzq $m || true; done' EXIT
    refused() { if said=$("$@" 2>&1 </dev/null); then echo "accepted: $*"; exit 1; fi; grep 'in use' <<<"$said"; }
    writers_refused() {
        jobs=
        for words in "mount $1 other" "mkfs --force $1" "fsck -y $1" "resize $1" "shell $1" "serve $1 --listen 0"; do
            refused timeout 60 platterfs $words & jobs="$jobs $!"
        done
        for job in $jobs; do wait $job; done
    }
    save() { echo $2 >$1/file; sync $1/file $1; }
"#;

fn run(rig: &Rig, script: &str) {
    rig.sh(&format!("{PRELUDE}{script}"));
}

fn behind_stock_server() -> (Rig, Running) {
    let rig = Rig::new();
    rig.sh("platterfs mkfs disk.img --size 8M");
    let server = rig.serve_stock("nbdkit", "file disk.img");
    (rig, server)
}

/// Whichever of two names is mounted, the other is refused, and a copy opens.
fn exclusion_script(first: &str, second: &str) -> String {
    format!(
        "platterfs mount {first} mnt; save mnt kept
        writers_refused {second}; refused platterfs mount {second} other -o ro
        cp disk.img copy; platterfs mount copy other; grep kept other/file; save other copied; platterfs unmount other
        save mnt still; platterfs unmount mnt
        platterfs mount {first} mnt -o ro; platterfs mount {second} other -o ro; grep still other/file
        platterfs unmount other; cp disk.img before; writers_refused {second}; cmp disk.img before
        platterfs shell copy <<<'mk free'; platterfs unmount mnt; platterfs fsck -y {second}\n"
    )
}

#[test]
fn a_disk_behind_a_stock_server_has_one_writer() {
    thread::scope(|scope| {
        for (first, second) in
            [("nbd://$NBD", "nbd://$NBD/alias"), ("nbd://$NBD", "disk.img"), ("disk.img", "nbd://$NBD")]
        {
            scope.spawn(move || {
                let (rig, _server) = behind_stock_server();
                run(&rig, &exclusion_script(first, second));
            });
        }
    });
}

#[test]
fn a_disk_behind_a_loop_device_has_one_writer_as_root() {
    require_root();
    // The loop device stays attached for as long as the script has it open.
    let attach = "platterfs mkfs disk.img --size 8M; loop=$(losetup --find --show disk.img); exec 9<$loop; losetup -d $loop\n";
    // Once the name by which it was attached is gone, only the claim connects the two.
    for unlink in ["", "ln disk.img kept; rm disk.img; mv kept disk.img\n"] {
        let rigs = [("disk.img", "$loop"), ("$loop", "disk.img")].map(|names| (Rig::new(), names));
        thread::scope(|scope| {
            for (rig, (first, second)) in &rigs {
                scope
                    .spawn(move || run(rig, &format!("{attach}{unlink}{}", exclusion_script(first, second))));
            }
        });
    }
}

#[test]
fn an_image_that_our_server_has_is_refused_through_another() {
    let (rig, _stock) = behind_stock_server();
    run(
        &rig,
        "platterfs mount nbd://$NBD mnt; refused platterfs disk serve disk.img --stdio; platterfs unmount mnt",
    );
    let mut server = rig.spawn("platterfs disk serve disk.img --listen $TEXT");
    crate::support::eventually("the server", || server.has_ended() || !server.stdout().is_empty());
    run(
        &rig,
        "refused platterfs mount nbd://$NBD other; platterfs mkfs --force tcp://$TEXT
        platterfs mount tcp://$TEXT mnt; refused platterfs mount nbd://$NBD other -o ro; platterfs unmount mnt
        cmp -n 256 -i 512:0 disk.img /dev/zero
        platterfs mount tcp://$TEXT mnt -o ro; platterfs mount tcp://$TEXT other -o ro; platterfs fsck -n tcp://$TEXT
        platterfs unmount mnt; refused platterfs mount tcp://$TEXT mnt; platterfs unmount other",
    );
    stop(server);
}

#[test]
fn a_remount_takes_the_disk_and_gives_it_back_as_root() {
    require_root();
    let script = |first, second| {
        format!(
            "platterfs mount {first} mnt -o ro; platterfs mount {second} other -o ro
            refused platterfs mount {first} mnt -o remount,rw; ls mnt other; platterfs unmount other
            platterfs mount {first} mnt -o remount,rw; save mnt kept; refused platterfs mount {second} other -o ro
            platterfs mount {first} mnt -o remount,ro; platterfs mount {second} other -o ro; grep kept other/file
            platterfs unmount other; refused platterfs mount {second} other; platterfs unmount mnt"
        )
    };
    thread::scope(|scope| {
        for second in ["disk.img", "nbd://$NBD"] {
            scope.spawn(move || {
                let (rig, _server) = behind_stock_server();
                run(&rig, &script("disk.img", second));
            });
        }
        let rig = Rig::new();
        rig.sh("platterfs mkfs disk.img --size 8M");
        let _server = rig.serve("");
        run(&rig, &script("tcp://$TEXT", "tcp://$TEXT"));
    });
}

#[test]
fn a_crashed_mount_is_not_waited_for_and_a_stopped_one_is_overtaken() {
    let (rig, _server) = behind_stock_server();
    // The wait for a heartbeat would outlast the witness.
    run(
        &rig,
        "start() { platterfs mount -f nbd://$NBD mnt -o log=log,commit=600 & daemon=$!; until platterfs stats mnt; do sleep 0.02; done; }
        start; save mnt kept; kill -9 $daemon; wait $daemon || true; fusermount3 -u mnt
        sleep 6.9 & witness=$!; start; kill $witness
        save mnt first; kill -STOP $daemon; platterfs mount disk.img other || { kill -CONT $daemon; exit 1; }
        kill -CONT $daemon; save other second; platterfs unmount other; cp disk.img before
        if (set -e; echo late >mnt/late && sync mnt/late); then exit 1; fi; platterfs unmount mnt || true
        grep 'taken the disk over' log; cmp disk.img before; platterfs fsck disk.img",
    );
}

/// Another network namespace cannot ask the holder, just as another machine cannot.
#[test]
fn a_writer_that_is_out_of_reach_is_known_by_its_heartbeat_as_root() {
    require_root();
    let served = "'nbd+unix:///?socket=socket'";
    thread::scope(|scope| {
        for first in ["disk.img", served] {
            scope.spawn(move || {
                let script = format!(
                    "platterfs mkfs disk.img --size 8M; nbdkit -f --exit-with-parent -U socket file disk.img &
                    until [ -S socket ]; do sleep 0.02; done
                    platterfs mount -f {first} mnt & daemon=$!; until platterfs stats mnt; do sleep 0.02; done; save mnt kept
                    refused unshare -n platterfs fsck -y {served}; save mnt still
                    kill -9 $daemon; fusermount3 -uz mnt; unshare -n platterfs shell {served} <<<'cat file' | grep still"
                );
                run(&Rig::new(), &script);
            });
        }
    });
}
