//! `fault`, `powercut` and `stats` on a disk server, and a server that stops after so many writes.

use nix::sys::signal::Signal;

use super::course_server::{self, Habit};
use super::rig::{Rig, SMALL};
use crate::support::{OrdinaryUser, Run, eventually, require_root};

fn sector_starts(rig: &Rig, count: usize) -> Vec<u8> {
    rig.read("disk.img").chunks(256).take(count).map(|sector| sector[0]).collect()
}

#[test]
fn a_served_disk_fails_and_counts_as_a_mount_does() {
    let rig = Rig::new();
    let server = rig.serve(SMALL);
    rig.sh("platterfs stats $TEXT --reset; platterfs fault tcp://$TEXT add write-error --sectors 1 --once");
    let replies =
        rig.command("printf 'W 0 0 1 a\\nW 0 1 1 b\\nW 0 1 1 c\\n' | platterfs disk shell $TEXT").run();
    let replies = replies.exits(1);
    assert_eq!(Vec::from_iter(replies.lines().map(|line| &line[..2])), ["Ye", "No", "Ye"]);
    assert!(rig.sh("platterfs fault $TEXT list").contains("fired 1 time"));
    let writes = || {
        let stats: serde_json::Value = serde_json::from_str(&rig.sh("platterfs stats $TEXT --json")).unwrap();
        stats["writes"].as_u64().unwrap()
    };
    assert_eq!(writes(), 3);
    rig.refuses("platterfs fault $TEXT add stall --file a", "--sectors");

    rig.sh("platterfs fault $TEXT add stall");
    let _stalled = rig.spawn("platterfs disk shell $TEXT <<<'W 0 0 1 d'");
    eventually("the write to stall", || writes() == 4);
    server.signal(Signal::SIGTERM);
    server.wait().exits(0);
    rig.refuses("platterfs stats $TEXT", "nothing listens");
    course_server::start(rig.text, 256, "Yes", Habit::Plain);
    rig.refuses("platterfs powercut $TEXT", "disk serve");
}

#[test]
fn a_power_cut_ends_the_server_and_loses_what_a_flush_lied_about() {
    for (flags, kept) in [("", 0..1), ("--seed 1", 1..16)] {
        let rig = Rig::new();
        let server = rig.serve(SMALL);
        rig.sh(&format!(
            "platterfs disk shell $TEXT <<<'W 0 0 1 a'; platterfs fault $TEXT add lying-flush
             seq -f 'W 1 %g 1 b' 0 15 | platterfs disk shell $TEXT; platterfs powercut $TEXT {flags}"
        ));
        let starts = sector_starts(&rig, 32);
        assert!(
            starts[0] == b'a' && kept.contains(&starts.iter().filter(|&&it| it == b'b').count()),
            "{starts:?}"
        );
        server.wait().exits(0);
    }
}

#[test]
fn a_server_stops_after_the_write_that_it_was_told() {
    let rig = Rig::new();
    let server = rig.serve(&format!("{SMALL} --stop-after-writes 3"));
    let replies = rig.command("seq -f 'W 1 %g 1 b' 0 9 | platterfs disk shell $TEXT").run().exits(1);
    assert_eq!(replies.matches("Yes").count(), 3);
    assert!(server.wait().stderr.contains("after 3 writes"));
    assert_eq!(sector_starts(&rig, 20)[16..], *b"bbb\0");
}

#[test]
fn only_its_owner_controls_a_server_as_root() {
    require_root();
    let rig = Rig::new();
    let _server = rig.serve(SMALL);
    OrdinaryUser::new().sh(&format!("platterfs powercut {}", rig.text)).run().refuses(1, "only its owner");
    rig.sh("platterfs stats $TEXT");
}

#[test]
fn a_servers_stall_fails_a_sync_of_its_mount_as_root() {
    require_root();
    let rig = Rig::new();
    rig.sh("platterfs mkfs disk.img --size 4M");
    let _server = rig.serve("");
    // The stall ends with the timer, so that a sync which waits fails the test and does not hang it.
    let script = "echo kept >mnt/file; platterfs fault $TEXT add stall >/dev/null
        sleep 20 & timer=$!
        (while kill -0 $timer 2>/dev/null; do sleep 0.05; done; platterfs fault $TEXT clear) &
        sync -f mnt 2>&1 | grep -c Input/output || true
        kill $timer; wait; sync -f mnt; platterfs unmount mnt";
    assert_eq!(rig.mount("tcp://$TEXT", "-o commit=999").sh(script), "1\n");
}
