//! What NBD clients may keep of the server when they stop talking.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::transmission::HELPER_TIMEOUT;
use super::{DiskServer, HELPER_LIMIT};
use crate::disk::remote::net::{Listener, Stop};
use crate::disk::remote::sectors::Dialect;
use crate::disk::{Geometry, MemoryDisk, TestDisk};

const TIME_LIMIT: Duration = Duration::from_secs(120);
/// The client's whole part in the shortest handshake.
const HELLO: &[u8] = b"\0\0\0\x03IHAVEOPT\0\0\0\x01\0\0\0\0";
const GREETING_BYTES: usize = 28;
const REPLY_BYTES: usize = 16;
const READ: u8 = 0;
const WRITE: u8 = 1;
const FLUSH: u8 = 3;

fn slow_disk() -> Arc<TestDisk> {
    Arc::new(TestDisk::new(Arc::new(MemoryDisk::new(Geometry::new(16, 16, 256).unwrap()))).slow())
}

/// A request for the first 256 bytes.
fn request(command: u8) -> Vec<u8> {
    [&[0x25, 0x60, 0x95, 0x13, 0, 0, 0, command][..], &[0; 16], &256_u32.to_be_bytes()].concat()
}

fn connect(listener: &Listener, speech: &[u8]) -> TcpStream {
    let mut client = TcpStream::connect(listener.to_string()).unwrap();
    client.set_read_timeout(Some(TIME_LIMIT)).unwrap();
    client.write_all(speech).unwrap();
    client
}

fn while_serving(server: &DiskServer, listener: &Listener, test: impl FnOnce()) {
    struct Stopper<'a>(&'a Stop);
    impl Drop for Stopper<'_> {
        fn drop(&mut self) {
            self.0.request();
        }
    }
    let stop = Stop::new().unwrap();
    thread::scope(|scope| {
        scope.spawn(|| server.listen(std::slice::from_ref(listener), Some(0), &stop).unwrap());
        let _stopper = Stopper(&stop);
        test();
    });
}

#[track_caller]
fn eventually(condition: impl Fn() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < TIME_LIMIT, "timed out");
        thread::sleep(Duration::from_millis(2));
    }
}

#[test]
fn a_flush_waits_for_the_write_before_it() {
    let (disk, listener) = (slow_disk(), Listener::tcp("0", 0).unwrap());
    let server = DiskServer::new(disk.clone(), Dialect::default(), true);
    while_serving(&server, &listener, || {
        let stall = disk.stall(|_| true);
        let reads = request(READ).repeat(8);
        let mut client =
            connect(&listener, &[HELLO, &request(WRITE), &[1; 256], &request(FLUSH), &reads].concat());
        // The reads came later, so the flush has had its chance to reach the disk.
        eventually(|| disk.stalled_requests() >= 9);
        thread::sleep(HELPER_TIMEOUT);
        assert_eq!(disk.stalled_requests(), 9);
        drop(stall);
        client.read_exact(&mut [0; GREETING_BYTES + 10 * REPLY_BYTES + 8 * 256]).unwrap();
    });
}

#[test]
fn idle_clients_leave_every_helper_to_the_next() {
    let (disk, listener) = (slow_disk(), Listener::tcp("0", 0).unwrap());
    let server = DiskServer::new(disk.clone(), Dialect::default(), true);
    while_serving(&server, &listener, || {
        let mut idle = Vec::new();
        for count in 1..=6 {
            let stall = disk.stall(|_| true);
            let mut client = connect(&listener, &[HELLO, &request(READ).repeat(15)].concat());
            eventually(|| disk.stalled_requests() == 16 * count - 1);
            // While a client's requests are waiting, a pause must not end the thread that reads its next one.
            thread::sleep(HELPER_TIMEOUT * 5 / 2);
            client.write_all(&request(READ)).unwrap();
            eventually(|| disk.stalled_requests() == 16 * count);
            drop(stall);
            client.read_exact(&mut [0; GREETING_BYTES + 16 * (REPLY_BYTES + 256)]).unwrap();
            eventually(|| server.helpers.left() == HELPER_LIMIT);
            idle.push(client);
        }
    });
}

#[test]
fn a_client_may_be_silent_between_requests_and_nowhere_else() {
    let (stall_timeout, listener) = (Duration::from_millis(100), Listener::tcp("0", 0).unwrap());
    let mut server = DiskServer::new(slow_disk(), Dialect::default(), true);
    server.stall_timeout = stall_timeout;
    // All is said before the server starts, so that no delay of this thread can pass for a stall.
    let mut idle = connect(&listener, HELLO);
    let speech = [HELLO, &request(WRITE), &[7; 256]].concat();
    let lengths = [0, 2, 4, 10, HELLO.len() + 1, HELLO.len() + 28, speech.len() - 1];
    let stalled = lengths.map(|length| connect(&listener, &speech[..length]));
    while_serving(&server, &listener, || {
        idle.read_exact(&mut [0; GREETING_BYTES]).unwrap();
        for mut client in stalled {
            assert!(client.read_to_end(&mut Vec::new()).unwrap() <= GREETING_BYTES);
        }
        thread::sleep(3 * stall_timeout);
        idle.write_all(&request(READ)).unwrap();
        idle.read_exact(&mut [0; REPLY_BYTES + 256]).unwrap();
    });
}
