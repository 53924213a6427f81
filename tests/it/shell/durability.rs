//! `w`, `i` and `d` are all or nothing, and what is acknowledged stays.

use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use nix::sys::signal::Signal;

use super::harness::{Framing, Server, noise, run_script, trusting_server};
use crate::support::{Disk, Run, eventually, sh};

#[test]
fn a_full_disk_leaves_the_old_file() {
    let disk = Disk::new("--size 4M");
    let server = Server::on(&disk.image, "--trust");
    let (mut client, old) = (server.framed(), noise(1, 2 << 20));
    client.play("mk f");
    assert_eq!(client.write("f", &old), "Yes");
    let more = noise(2, 2 << 20);
    for (before, head) in [("", "w f"), ("", "i f 5"), ("", "i f 99999999"), ("draft f", "add")] {
        client.play(before);
        assert_eq!(
            client.ask([format!("{head} {} ", more.len()).as_bytes(), &more].concat()),
            "No f: no space left on the disk"
        );
    }
    client.play("d f 0 1 => No f: no space left on the disk\n publish => No there is no draft…");
    assert!(client.read("f") == old);
    client.play("d f 10 99999999");
    assert_eq!(client.write("f", &more), "Yes");
    server.stop();
    disk.assert_clean();
}

#[test]
fn a_user_who_does_not_fit_can_be_created_later() {
    let disk = Disk::new("--cylinders 16 --sectors 64 --sector-size 256");
    let server = Server::on(&disk.image, "--trust");
    let mut client = server.framed();
    client.play("cr first key\n mk filler");
    while client.ask(format!("i filler 999999 4000 {}", "x".repeat(4000))) == "Yes" {}
    assert!((0..5000).any(|number| client.ask(format!("mkdir {number}")) != "Yes"));
    client.play("cr second key => No …no space left on the disk\n login second key => No wrong name or key");
    client.play("rm filler\n cr second key\n login second key\n pwd => Yes /second\n login first key");
}

#[test]
fn a_dropped_connection_leaves_the_old_file() {
    let (disk, server) = trusting_server();
    server.framed().play("mk f\n w f 3 old");
    server.framed().send_raw(b"\0\0\0\x20w f 9 half");
    server.client(Framing::Lines).send_raw(b"w f 9 half");
    server.framed().play("draft f\n add 3 new");
    server.framed().play("draft g\n add 3 new");
    server.stop();
    assert_eq!(
        run_script(&disk.image, "cat f\ncat g\n").exits(1),
        "Yes old\nNo g: no such file or directory\n"
    );
    disk.assert_clean();
}

/// The request for a step, and the file after it.
fn edit(step: usize, old: &[u8]) -> (Vec<u8>, Vec<u8>) {
    let data = noise(step as u64, 150_000);
    let with_data = |head: &str| [format!("{head} {} ", data.len()).as_bytes(), &data].concat();
    match step % 5 {
        0 => (with_data("w f"), data.clone()),
        1 => (with_data("i f 777"), [&old[..777], &data, &old[777..]].concat()),
        2 => (with_data("i f 99999999"), [old, &data].concat()),
        3 => (b"d f 5 9000".into(), [&old[..5], &old[9005..]].concat()),
        _ => (b"d f 70000 99999999".into(), old[..70_000].into()),
    }
}

#[test]
fn a_killed_server_keeps_what_it_acknowledged() {
    let (disk, mut server) = trusting_server();
    server.framed().play("mk f");
    let (steps_done, mut contents) = (AtomicUsize::new(0), Vec::new());
    for round in 1..=10 {
        let (mut client, goal) = (server.framed(), steps_done.load(SeqCst) + round);
        let unacknowledged = thread::scope(|scope| {
            let editor = scope.spawn(|| {
                loop {
                    let (request, next) = edit(steps_done.load(SeqCst), &contents);
                    client.send(&request);
                    let Some(reply) = client.receive() else { return next };
                    assert_eq!(reply, b"Yes");
                    contents = next;
                    steps_done.fetch_add(1, SeqCst);
                }
            });
            eventually("some edits", || editor.is_finished() || steps_done.load(SeqCst) >= goal);
            server.end_by(Signal::SIGKILL);
            editor.join().unwrap()
        });
        disk.assert_clean();
        server.start_again();
        let found = server.framed().read("f");
        assert!(found == contents || found == unacknowledged, "round {round}");
        steps_done.fetch_add(usize::from(found != contents), SeqCst);
        contents = found;
    }
}

#[test]
fn readers_never_see_half_a_change() {
    let (_disk, server) = trusting_server();
    server.framed().play("mk f\n w f 1 \0.");
    let (is_done, start) = (AtomicBool::new(false), Barrier::new(3));
    let version =
        |number: u8| vec![number; 1 + usize::from(number % 2) * (3 << 20) + usize::from(number) * 5000];
    thread::scope(|scope| {
        for mut reader in [server.framed(), server.framed()] {
            let (is_done, start) = (&is_done, &start);
            scope.spawn(move || {
                start.wait();
                loop {
                    let seen = reader.read("f");
                    assert!(seen == version(seen[0]));
                    if is_done.load(SeqCst) {
                        break;
                    }
                }
            });
        }
        start.wait();
        let mut writer = server.framed();
        let replies: Vec<_> = (1..16).map(|number| writer.write("f", &version(number))).collect();
        is_done.store(true, SeqCst);
        assert_eq!(replies, ["Yes"; 15]);
    });
}

#[test]
fn a_reader_that_stalls_delays_nobody_and_gets_the_old_file() {
    let (_disk, server) = trusting_server();
    let (mut writer, mut reader, old) =
        (server.framed(), server.client(Framing::Lines), vec![b'o'; 20 << 20]);
    writer.play("mk f");
    assert_eq!(writer.write("f", &old), "Yes");
    reader.send(b"cat f");
    reader.wait_for_reply();
    writer.play("d f 10 99999999\n w f 3 new\n cat f => Yes new\n rm f");
    assert!(reader.receive().unwrap()[4..] == old);
}

#[test]
fn files_far_larger_than_memory_are_put_edited_and_read() {
    let disk = Disk::new("--size 1G");
    // Server and shell together may have 64 MiB of their own; the file has 256.
    let script = r"head -c 1M /dev/urandom >piece; for _ in {1..256}; do cat piece; done >big
        limited() { (ulimit -d 65536; platterfs shell disk.img -o cache=4M); }
        printf 'put big\ni big 1 3 abc\nd big 0 1\n' | limited
        echo 'cat big' | limited | cmp - <(printf 'Yes abc'; tail -c +2 big; echo)
        printf 'get big copy\nw big 2 hi\ncat big\n' | limited
        cmp copy <(printf abc; tail -c +2 big)";
    let wanted = "Yes 268435456 bytes\nYes\nYes\nYes 268435458 bytes\nYes\nYes hi\n";
    assert_eq!(sh(disk.scratch.path(), script).succeeds(), wanted);
    disk.assert_clean();
}

#[test]
fn more_than_a_frame_can_hold_is_refused_and_the_shell_reads_it_in_parts() {
    let disk = Disk::new("--size 64M");
    let mount = disk.mount("");
    mount.sh("printf start >huge; truncate -s 5G huge; printf end >>huge").succeeds();
    mount.unmount();
    let server = Server::on(&disk.image, "--trust");
    server.framed().play(
        "cat huge            => No 5368709123 bytes are more than a frame can hold; read it in parts with r
        r huge 1 4294967292  => No 4294967292 bytes are more than a frame can hold…
        i huge 0 3 re-
        r huge 5368709123 9  => Yes end",
    );
    let script =
        format!("echo 'cat huge' | platterfs shell --connect {} | head -c 9M | tr -d '\\0'", server.address);
    assert_eq!(disk.scratch.sh(&script).succeeds(), "Yes re-start");
}

#[test]
fn a_server_that_stops_does_not_run_half_a_line() {
    let (disk, server) = trusting_server();
    let mut client = server.client(Framing::Lines);
    client.play("mkdir d\n mkdir d/old");
    client.send_raw(b"pwd\nrmdir -r d/");
    assert_eq!(client.reply(), "Yes /");
    server.stop();
    assert_eq!(client.receive(), None);
    run_script(&disk.image, "cd d/old\n").exits(0);
}

#[test]
fn a_last_line_needs_no_newline_when_the_client_ends_it() {
    let (disk, server) = trusting_server();
    let script = format!("printf 'mkdir d\\ncd d\\npwd' | nc -N {}", server.address.replace(':', " "));
    assert_eq!(disk.scratch.sh(&script).succeeds(), "Yes\nYes\nYes /d\n");
}
