//! Servers that cannot flush, that change their minds, or whose old connections outlive a reconnect.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread;

use super::course_server::{self, Habit};
use super::odd_server::{FLUSH, FUA, MULTI_CONN, Mishap, OddServer, READ_ONLY};
use super::rig::Rig;
use crate::support::Run;

const NO_FLUSH: &str = "flushes cannot reach it";
const IN_FLIGHT: &str = "with a write in flight";
const SAVE: &str = "seq 9999 | dd of=mnt/numbers conv=fsync status=none";

fn unmount_and_check(rig: &Rig) {
    rig.sh("platterfs unmount mnt; platterfs fsck nbd://$NBD");
    rig.mount("nbd://$NBD", "-o ro").sh("seq 9999 | cmp - mnt/numbers; platterfs unmount mnt");
}

fn has_logged(rig: &Rig, words: &str) -> bool {
    String::from_utf8_lossy(&rig.read("log")).contains(words)
}

#[test]
fn a_server_gets_flushes_or_else_fua_on_every_write_or_else_a_warning() {
    for flags in [FLUSH | FUA, FLUSH, FUA, 0] {
        let rig = Rig::new();
        let server = OddServer::start(&rig, flags);
        let said = rig.sh("mkdir mnt; platterfs mount nbd://$NBD mnt 2>&1");
        assert_eq!(said.contains(NO_FLUSH), flags == 0, "{said}");
        rig.sh(SAVE);
        unmount_and_check(&rig);
        assert_eq!(rig.sh("platterfs mount nbd://$NBD mnt -o ro 2>&1; platterfs unmount mnt"), "");
        let state = server.state();
        assert_eq!(state.flushes > 0, flags & FLUSH != 0);
        assert_eq!((state.forced_writes > 0, state.plain_writes > 0), (flags == FUA, flags != FUA));
    }
}

#[test]
fn a_course_server_gets_the_warning_too() {
    let rig = Rig::new();
    course_server::start(rig.text, 256, "Yes", Habit::Plain);
    rig.sh("platterfs mkfs tcp://$TEXT; mkdir mnt");
    assert!(rig.sh("platterfs mount tcp://$TEXT mnt 2>&1; platterfs unmount mnt").contains(NO_FLUSH));
}

#[test]
fn each_connection_is_taken_at_its_own_flags() {
    for flags in [FUA, 0, FLUSH | READ_ONLY] {
        let rig = Rig::new();
        let server = OddServer::start(&rig, FLUSH);
        let timeout = if flags & READ_ONLY == 0 { 30 } else { 3 };
        rig.mount("nbd://$NBD", &format!("-o log=log,commit=600,reconnect={timeout}"));
        let mut state = server.state();
        (state.flags, state.mishap) = (flags, Some(Mishap::HangUp));
        (state.plain_writes, state.flushes) = (0, 0);
        drop(state);
        if flags & READ_ONLY == 0 {
            rig.sh(SAVE);
            unmount_and_check(&rig);
        } else {
            assert!(rig.fails(SAVE) && has_logged(&rig, "offers the disk read-only"));
            rig.command("platterfs unmount mnt").run();
        }
        assert_eq!(has_logged(&rig, NO_FLUSH), flags == 0);
        let state = server.state();
        assert_eq!((state.flushes, state.plain_writes > 0), (0, flags == 0));
    }
}

#[test]
fn a_mount_goes_on_until_a_write_that_another_server_may_still_hold_could_do_harm() {
    for (flags, mishap, stops) in [
        (FLUSH | MULTI_CONN, Mishap::Hold, true),
        (FLUSH, Mishap::HangUpAfterAnswer, true),
        (FLUSH | MULTI_CONN, Mishap::HangUpAfterAnswer, false),
    ] {
        let rig = Rig::new();
        let server = OddServer::start(&rig, flags);
        rig.mount("nbd://$NBD", "-o log=log,commit=600").sh(SAVE);
        server.state().mishap = Some(mishap);
        rig.sh("mkdir mnt/more; sync mnt");
        // The journal comes round to the place of the record that was in flight.
        let script =
            "for n in $(seq 200); do echo $n >mnt/more/$n && sync mnt/more/$n || break; echo $n; done";
        let synced = rig.sh(script);
        assert_eq!((synced.lines().count() < 200, has_logged(&rig, IN_FLIGHT)), (stops, stops));
        rig.command("platterfs unmount mnt").run();
        let held = server.state().held.take();
        held.into_iter().for_each(|(offset, bytes)| server.store(offset, &bytes, false).unwrap());
        rig.sh("platterfs fsck nbd://$NBD");
        let read = format!("for n in $(seq {}); do cat mnt/more/$n; done", synced.lines().count());
        assert_eq!(rig.mount("nbd://$NBD", "-o ro").sh(&format!("{read}; platterfs unmount mnt")), synced);
    }
}

#[test]
fn a_server_that_is_still_there_closes_the_old_connection_before_the_next_is_made() {
    for mishap in [Mishap::SlowShutdown, Mishap::Nonsense] {
        let rig = Rig::new();
        let server = OddServer::start(&rig, FLUSH);
        rig.mount("nbd://$NBD", "");
        server.state().mishap = Some(mishap);
        rig.sh(SAVE);
        assert_eq!(server.state().connections_at_close, [1]);
        unmount_and_check(&rig);
    }
}

#[test]
fn an_unreadable_start_is_an_error_only_where_the_superblock_lies() {
    let rig = Rig::new();
    let server = OddServer::start(&rig, FLUSH);
    server.state().unreadable = 1024..4096;
    rig.mount("nbd://$NBD", "").sh("platterfs unmount mnt");
    server.state().unreadable = 0..4096;
    rig.refuses("platterfs mount nbd://$NBD mnt", "refused a read");
    rig.refuses("platterfs mkfs nbd://$NBD", "refused a read");
    server.state().unreadable = 0..16 << 20;
    rig.refuses("platterfs fsck nbd://$NBD", "refused a read");
}

/// Passes connections on to `server`. Once `trap` is set, the next bytes from the client end its side of
/// the connection. They come out of the channel, with the server's side, which is still open.
fn start_proxy(
    server: SocketAddr,
    trap: Arc<AtomicBool>,
) -> (SocketAddr, mpsc::Receiver<(TcpStream, Vec<u8>)>) {
    let listener = TcpListener::bind((server.ip(), 0)).unwrap();
    let (address, (catch, caught)) = (listener.local_addr().unwrap(), mpsc::channel());
    thread::spawn(move || {
        for mut near in listener.incoming().flatten() {
            let (mut far, trap, catch) = (TcpStream::connect(server).unwrap(), trap.clone(), catch.clone());
            let (mut replies, mut back) = (far.try_clone().unwrap(), near.try_clone().unwrap());
            near.set_nodelay(true).and(far.set_nodelay(true)).unwrap();
            thread::spawn(move || {
                io::copy(&mut replies, &mut back).ok();
                back.shutdown(Shutdown::Both)
            });
            thread::spawn(move || {
                let mut bytes = vec![0; 1 << 20];
                while let Ok(count @ 1..) = near.read(&mut bytes) {
                    if trap.swap(false, SeqCst) {
                        catch.send((far, bytes[..count].to_vec())).unwrap();
                        return near.shutdown(Shutdown::Both);
                    }
                    far.write_all(&bytes[..count])?;
                }
                far.shutdown(Shutdown::Write)
            });
        }
    });
    (address, caught)
}

#[test]
fn our_server_never_carries_out_a_write_that_an_old_connection_delivers_late() {
    for scheme in ["tcp", "nbd"] {
        let rig = Rig::new();
        rig.sh("platterfs mkfs disk.img --size 16M");
        let _server = rig.serve("-o log=served");
        let trap = Arc::new(AtomicBool::new(false));
        let (proxy, caught) = start_proxy(if scheme == "tcp" { rig.text } else { rig.nbd }, trap.clone());
        rig.mount(&format!("{scheme}://{proxy}"), "-o log=log,commit=600").sh("touch mnt/numbers; sync mnt");
        trap.store(true, SeqCst);
        rig.sh("chmod 600 mnt/numbers; sync mnt/numbers");
        let (mut old, late) = caught.recv().unwrap();
        assert_eq!(late[7], 1, "the proxy holds back a write");
        // The fence outlasts the newer connection's lock.
        rig.sh(&format!("{SAVE}; platterfs unmount mnt; cp disk.img before"));
        old.write_all(&late).unwrap();
        rig.sh("until grep -q 'NBD write.*No: a newer connection' served; do sleep 0.02; done");
        rig.sh("cmp disk.img before; platterfs fsck tcp://$TEXT");
        assert!(!has_logged(&rig, IN_FLIGHT));
    }
}
