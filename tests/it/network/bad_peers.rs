//! Clients and servers that talk nonsense, too much, or not at all.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::time::Duration;

use super::rig::{NBD_HELLO, Peer, Rig, SMALL, frame, nbd_request, stop};
use crate::support::{Running, eventually};

/// A number from the process's status file.
fn status(process: &Running, field: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.pid())).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse().unwrap()
}

#[test]
fn what_is_too_long_or_is_http_ends_the_connection_and_writes_nothing() {
    let rig = Rig::new();
    let _server = rig.serve(SMALL);
    rig.connect().send([0, 0xff, 0xff, 0xff]).expect(frame("No \0")).expect_end();
    rig.connect()
        .send(frame("I"))
        .expect(frame("256 16\0"))
        .send([0xff; 4])
        .expect(frame("No \0"))
        .expect_end();
    rig.connect().send("W 0 0 99999999999999999999999 x\n").expect("No\n").expect_end();
    rig.connect().send(format!("W 0 0 {}", "x".repeat(100_000))).expect("No\n").expect_end();
    rig.connect().send("POST / HTTP/1.1\r\nHost: a\r\n\r\nW 0 0 1 x\n").expect_end();
    for half in [&frame("W 0 0 hello")[..12], b"W 0 0 5 hel"] {
        let mut peer = rig.connect();
        peer.send(half).0.shutdown(std::net::Shutdown::Write).unwrap();
        peer.0.read_to_end(&mut Vec::new()).unwrap();
    }
    assert!(rig.read("disk.img").iter().all(|&byte| byte == 0));
}

#[test]
fn garbage_idlers_and_clients_that_never_read_neither_stop_nor_swell_the_server() {
    let rig = Rig::new();
    let server = rig.serve("--cylinders 64 --sectors 2048");
    let mut random = fastrand::Rng::with_seed(1);
    for address in [rig.text, rig.nbd].repeat(50) {
        let garbage: Vec<u8> = (0..random.usize(..9000)).map(|_| random.u8(..)).collect();
        let _ = Peer::connect(address).0.write_all(&garbage);
    }
    let floods =
        [(rig.text, &b""[..], b"X 0 0\n".to_vec()), (rig.nbd, NBD_HELLO, nbd_request(0, 0, 32 << 20))];
    let deaf = floods.map(|(address, hello, request)| {
        let mut peer = Peer::connect(address);
        peer.send(hello).0.set_write_timeout(Some(Duration::from_millis(300))).unwrap();
        let flood = request.repeat(10_000);
        assert!((0..2000).any(|_| peer.0.write_all(&flood).is_err()), "the server reads without end");
        peer
    });
    let mut halves = [(); 40].map(|()| Peer::connect(rig.nbd));
    halves.iter_mut().for_each(|peer| _ = peer.send(NBD_HELLO).send(nbd_request(1, 0, 32 << 20)));
    let idle: Vec<Peer> = (0..600).map(|_| rig.connect()).collect();

    rig.connect().send("W 0 0 2 hi\n").expect("Yes\n");
    assert!(status(&server, "Threads") <= 512 + 64 + 8);
    assert!(status(&server, "VmHWM") < 128 << 10, "{} KiB", status(&server, "VmHWM"));
    drop((deaf, halves, idle));
    eventually("the threads end", || status(&server, "Threads") < 8);
    stop(server);
}

#[test]
fn a_server_that_talks_nonsense_gets_one_line_from_each_client() {
    let go =
        |answer: &[u8]| [b"NBDMAGICIHAVEOPT\0\x03\0\x03\xe8\x89\x04\x55\x65\xa9\0\0\0\x07", answer].concat();
    let old_style = [b"NBDMAGIC\0\0\x42\x02\x81\x86\x12\x53", &[0xff; 8][..], &[0; 128], &[7; 99]].concat();
    let (tcp, nbd) = ("platterfs fsck tcp://$TEXT", "platterfs fsck nbd://$TEXT");
    for (client, speech, cause) in [
        (tcp, b"".to_vec(), "closed"),
        (tcp, b"HTTP/1.1 400 Bad Request\r\n".to_vec(), "not a frame"),
        (tcp, [frame("No"), frame("\x1b[2J")].concat(), r"\x1b[2J"),
        (tcp, [frame("No"), frame("4 4"), frame("Yes abc")].concat(), "not the sector protocol"),
        (
            tcp,
            [frame("No"), frame("0 0"), frame(format!("Yes {:256}", ""))].concat(),
            "at least one cylinder",
        ),
        (nbd, b"220 mail is served here\r\n".to_vec(), "does not speak NBD"),
        (nbd, go(b"\0\0\0\x03\xff\xff\xff\xff"), "past the limit"),
        (nbd, go(b"\0\0\0\x01\0\0\0\0"), "size"),
        (nbd, old_style, "not an NBD reply"),
        ("platterfs disk shell $TEXT", vec![0xff; 99], "not a frame"),
        ("platterfs disk random $TEXT 1", vec![0xff; 99], "not a frame"),
    ] {
        let rig = Rig::new();
        let listener = TcpListener::bind(rig.text).unwrap();
        std::thread::spawn(move || {
            let mut stream = listener.accept()?.0;
            // These clients drop what a server says before it is asked.
            if client.contains(" disk ") {
                stream.read_exact(&mut [0])?;
            }
            stream.write_all(&speech)?;
            stream.shutdown(std::net::Shutdown::Write)?;
            stream.read_to_end(&mut Vec::new())
        });
        rig.refuses(client, cause);
    }
    Rig::new().refuses(tcp, "is the server running?");
}

#[test]
fn idlers_give_way_when_descriptors_run_out() {
    let rig = Rig::new();
    let server = rig.serve(SMALL);
    rig.sh(&format!("prlimit --pid {} --nofile=32", server.pid()));
    let _idle: Vec<Peer> = (0..50).map(|_| rig.connect()).collect();
    rig.connect().send("I\n").expect("256 16\n");
}
