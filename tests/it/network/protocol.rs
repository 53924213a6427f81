//! The sector protocol, byte for byte, and the life of the server.

use std::io::Read;

use nix::sys::signal::Signal;

use super::rig::{NBD_HELLO, Peer, Rig, SMALL, frame, nbd_request, stop};
use crate::support::{Run, require_root};

fn sector(text: &str) -> String {
    format!("{text:\0<256}")
}

fn in_hex(text: &str) -> String {
    hex::encode(sector(text))
}

#[test]
fn every_request_has_its_reply_in_both_framings() {
    let rig = Rig::new();
    let _server = rig.serve(SMALL);
    let read = |request: &str, reply: String| (request.to_owned(), format!("Yes {reply}"), "");
    let text = |request: &str, reply: &str| (request.to_owned(), reply.to_owned(), "\0");
    let no = |request: &str| (request.to_owned(), "No".to_owned(), " \0");
    let transcript = [
        text("I", "256 16"),
        text("W 13 12 4 abcdefgh", "Yes"),
        read("R 13 12", sector("abcd")),
        text("W 13 12 3 \n\0 ", "Yes"),
        read("R 220", sector("\n\0 ")),
        text("W 255 15 some text", "Yes"),
        read("X 255 15", in_hex("some text")),
        text(&format!("W 0 0 {}", in_hex("hex")), "Yes"),
        no("R 13 17"),
        no("W 257 11 2 hi"),
        no("R x 0"),
        no("W 0 -1 2 hi"),
        no(&format!("W 0 0 257 {}", "\n".repeat(257))),
        no("Z"),
        read("R 0 0", sector("hex")),
    ];
    for ending in ["\n", "\r\n", "\n\0\0\0\n"] {
        let mut peer = rig.connect();
        peer.send(transcript.iter().map(|(request, ..)| request.clone() + ending).collect::<String>());
        peer.expect(transcript.iter().map(|(_, reply, _)| reply.clone() + "\n").collect::<String>());
    }
    for ending in ["", "\n", "\0", "\n\0"] {
        let mut peer = rig.connect();
        for (request, reply, tail) in &transcript {
            peer.send(frame(request.clone() + ending)).expect(frame(reply.clone() + tail));
        }
    }
    assert_eq!(rig.read("disk.img")[4095 * 256..], *sector("some text").as_bytes());
    rig.connect().send("E\nI\n").expect("Goodbye!\n").expect_end();
    rig.connect().send("Q\n").expect("Goodbye.\n").expect_end();
    rig.connect().send(frame("Q")).expect(frame("Bye!\0")).expect_end();
    rig.connect().send("NBD\n").expect("Yes\nNBDMAGICIHAVEOPT");
    rig.connect().send(frame("NBD")).expect(frame("Yes\0")).expect("NBDMAGICIHAVEOPT");
}

#[test]
fn silence_ends_an_unterminated_request_and_refuses_short_data() {
    let rig = Rig::new();
    let _server = rig.serve(SMALL);
    let mut peer = rig.connect();
    peer.send("I")
        .expect("256 16\n")
        .send("W 0 0 2 hi")
        .expect("Yes\n")
        .send("W 0 0 9 short\n")
        .expect("No\n");
    peer.send("X 0 0\n").expect(format!("Yes {}\n", in_hex("hi")));
}

#[test]
fn the_dialects_work_on_standard_input() {
    let rig = Rig::new();
    let run = |flag: &str, script: &str| {
        rig.sh(&format!("printf '{script}' | platterfs disk serve disk.img {SMALL} --stdio {flag}"))
    };
    assert_eq!(run("--hex", r"W 0 1 6869\nR 0 1\nE\nI\n"), format!("Yes\nYes {}\nGoodbye!\n", in_hex("hi")));
    assert_eq!(run("--linear", r"W 17 2 ho\nNBD\nR 1 1"), format!("Yes\nNo\nYes {}\n", sector("ho")));
    assert_eq!(run("", r"\xef\xbb\xbfI\r\n\r\nR 1\r\n"), format!("256 16\nYes {}\n", sector("hi")));
    rig.sh(&format!("platterfs disk serve disk.img {SMALL} --stdio < <(yes I) | head -1"));
}

#[test]
fn a_request_past_the_limit_on_standard_input_is_a_failure() {
    let rig = Rig::new();
    for request in ["W 0 0 9999 x".into(), "x".repeat(9999)] {
        std::fs::write(rig.path("input"), format!("W 0 1 2 hi\n{request}\nI\n")).unwrap();
        let outcome = rig.command(&format!("platterfs disk serve disk.img {SMALL} --stdio <input")).run();
        assert_eq!(outcome.stdout, "Yes\nNo\n");
        outcome.refuses(1, "past the limit of 4608 bytes, so nothing after it was read");
        assert!(rig.read("disk.img")[256..].starts_with(b"hi"));
    }
}

#[test]
fn signals_stop_it_cleanly_and_the_log_gives_reasons() {
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let rig = Rig::new();
        let server = rig.serve(&format!("{SMALL} -o log=log"));
        let mut peer = rig.connect();
        peer.send("W 0 0 2 hi\nR 0 16\n\x1b[2J\n").expect("Yes\nNo\nNo\n");
        server.signal(signal);
        peer.expect_end();
        server.wait().exits(0);
        let log = String::from_utf8(rig.read("log")).unwrap();
        assert!(
            log.contains("W 0 0 2: Yes") && log.contains("R 0 16: No: sector \"16\" is out of range"),
            "{log}"
        );
        assert!(!log.contains('\x1b'));
        assert_eq!(rig.sh("stat -c %a log disk.img; head -c 2 disk.img"), "600\n600\nhi");
    }
}

#[test]
fn many_clients_share_one_head() {
    let rig = Rig::new();
    let server = rig.serve(&format!("{SMALL} -o seek-delay=1,trace=trace"));
    let mut peers = [(); 3].map(|()| rig.connect());
    for (peer, cylinder) in peers.iter_mut().zip([100, 30, 250]) {
        peer.send(format!("W {cylinder} 0 1 x\n")).expect("Yes\n");
    }
    stop(server);
    let trace = String::from_utf8(rig.read("trace")).unwrap();
    let rows: Vec<Vec<&str>> =
        trace.lines().filter(|line| !line.starts_with('#')).map(|line| line.split('\t').collect()).collect();
    let column = rows[0].iter().position(|name| name.starts_with("seek")).unwrap();
    assert_eq!(rows[1..4].iter().map(|row| row[column]).collect::<Vec<_>>(), ["100", "70", "220"]);
}

#[test]
fn an_image_keeps_its_size_and_its_geometry() {
    let rig = Rig::new();
    rig.sh("platterfs mkfs disk.img --cylinders 16 --sectors 64; cp disk.img before");
    assert_eq!(rig.sh("echo I | platterfs disk serve disk.img --stdio"), "16 64\n");
    rig.refuses("platterfs disk serve disk.img --stdio --cylinders 64 --sectors 16", "16 cylinders");
    rig.refuses(&format!("echo data >other; platterfs disk serve other --stdio {SMALL}"), "never resized");
    rig.command("platterfs disk serve new --stdio -o speed=9").run().refuses(2, "speed=9");
    let _server = rig.serve("-o ro");
    rig.refuses("platterfs disk serve disk.img --listen 0", "in use");
    rig.refuses("platterfs disk serve new --listen $TEXT", "cannot listen");
    rig.connect().send("W 0 0 1 x\n").expect("No\n");
    rig.sh("cmp disk.img before; test ! -e new; test \"$(cat other)\" = data");
}

#[test]
fn the_requests_of_one_nbd_connection_wait_together_for_the_scheduler() {
    let rig = Rig::new();
    let _server = rig.serve(&format!("{SMALL} -o seek-delay=10ms,scheduler=sstf"));
    let offsets = [200, 255, 201].map(|cylinder| cylinder * 16 * 256);
    let mut peer = Peer::connect(rig.nbd);
    peer.send(NBD_HELLO).send(offsets.map(|offset| nbd_request(0, offset, 256)).concat());
    let mut replies = [0; 28 + 3 * (16 + 256)];
    peer.0.read_exact(&mut replies).unwrap();
    let cookie = |reply: &[u8]| u64::from_be_bytes(reply[8..16].try_into().unwrap());
    let order: Vec<u64> = replies[28..].chunks(16 + 256).map(cookie).collect();
    assert!(order != offsets && offsets.iter().all(|offset| order.contains(offset)), "{order:?}");
}

#[test]
fn listening_beyond_loopback_gets_a_warning_as_root() {
    require_root();
    // In a network namespace of its own, no other machine can reach it.
    let script = format!("unshare --net platterfs disk serve disk.img {SMALL} --stdio --nbd 0.0.0.0:0 2>&1");
    let rig = Rig::new();
    assert!(rig.sh(&script).contains("beyond loopback"));
    assert!(
        !rig.sh(&script.replace("0.0.0.0", "127.0.0.1").replace("unshare --net ", "")).contains("warning")
    );
}
