//! A scratch directory, a loopback address that no other test has, and the servers and clients that use them.

use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::support::{Run, Running, Scratch, eventually};

const TIMEOUT: Duration = Duration::from_secs(120);
/// The geometry of the protocol's examples.
pub const SMALL: &str = "--cylinders 256 --sectors 16 --sector-size 256";

/// In its scripts, `$TEXT` and `$NBD` are two free addresses. They stay free while a server restarts.
pub struct Rig {
    scratch: Scratch,
    pub text: SocketAddr,
    pub nbd: SocketAddr,
}

impl Rig {
    pub fn new() -> Self {
        let host = Ipv4Addr::new(127, fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255));
        let [text, nbd] =
            [(); 2].map(|()| TcpListener::bind((host, 0)).unwrap()).map(|it| it.local_addr().unwrap());
        Self { scratch: Scratch::new(), text, nbd }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.scratch.join(name)
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn command(&self, script: &str) -> Command {
        let mut command = self.scratch.sh(script);
        command.env("TEXT", self.text.to_string()).env("NBD", self.nbd.to_string());
        command.env("XDG_STATE_HOME", self.path("state"));
        command
    }

    /// What a script that must succeed prints.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.command(script).succeeds()
    }

    pub fn fails(&self, script: &str) -> bool {
        self.command(script).run().code != 0
    }

    /// The script must fail with one line, which has `cause` in it.
    #[track_caller]
    pub fn refuses(&self, script: &str, cause: &str) {
        self.command(script).run().refuses(if script.contains("fsck") { 8 } else { 1 }, cause);
    }

    pub fn spawn(&self, command: &str) -> Running {
        self.command(&format!("exec {command}")).start()
    }

    /// Serves `disk.img` at both addresses.
    pub fn serve(&self, flags: &str) -> Running {
        let mut server =
            self.spawn(&format!("platterfs disk serve disk.img --listen $TEXT --nbd $NBD {flags}"));
        let expected = format!("listening on {}\nlistening for NBD on {}\n", self.text, self.nbd);
        eventually("the server", || server.has_ended() || server.stdout() == expected);
        assert!(!server.has_ended(), "{:#?}", server.wait());
        server
    }

    /// Serves `disk.img` at `$NBD` with nbdkit or qemu-nbd, whose last arguments are given.
    pub fn serve_stock(&self, program: &str, arguments: &str) -> Running {
        let _ = fs::remove_file(self.path("pid"));
        let (host, port, pid) = (self.nbd.ip(), self.nbd.port(), self.path("pid"));
        let flags = if program == "nbdkit" { "-f --log=null -i" } else { "--persistent -f raw -b" };
        let pid_flag = if program == "nbdkit" { "--pidfile" } else { "--pid-file" };
        let mut server =
            self.spawn(&format!("{program} {flags} {host} -p {port} {pid_flag}={pid:?} {arguments}"));
        eventually("the server", || server.has_ended() || pid.exists());
        assert!(!server.has_ended(), "{:#?}", server.wait());
        server
    }

    /// Mounts on `mnt`.
    pub fn mount(&self, disk: &str, options: &str) -> &Self {
        self.sh(&format!("mkdir -p mnt; platterfs mount {disk} mnt {options}"));
        self
    }

    pub fn connect(&self) -> Peer {
        Peer::connect(self.text)
    }
}

/// Stops a server, which must exit with 0.
#[track_caller]
pub fn stop(server: Running) {
    server.signal(Signal::SIGTERM);
    server.wait().exits(0);
}

pub fn frame(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    [&(bytes.as_ref().len() as u32).to_be_bytes(), bytes.as_ref()].concat()
}

/// The client's whole part in the shortest NBD handshake. The server's part has 28 bytes.
pub const NBD_HELLO: &[u8] = b"\0\0\0\x03IHAVEOPT\0\0\0\x01\0\0\0\0";

/// A request whose cookie is its offset.
pub fn nbd_request(command: u8, offset: u64, length_bytes: u32) -> Vec<u8> {
    let offset = offset.to_be_bytes();
    [&[0x25, 0x60, 0x95, 0x13, 0, 0, 0, command][..], &offset, &offset, &length_bytes.to_be_bytes()].concat()
}

/// A client that sends and expects exact bytes.
pub struct Peer(pub TcpStream);

impl Peer {
    pub fn connect(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        Self(stream)
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.write_all(bytes.as_ref()).unwrap();
        self
    }

    #[track_caller]
    pub fn expect(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        let mut found = vec![0; bytes.as_ref().len()];
        self.0.read_exact(&mut found).unwrap();
        assert_eq!(found.escape_ascii().to_string(), bytes.as_ref().escape_ascii().to_string());
        self
    }

    #[track_caller]
    pub fn expect_end(&mut self) {
        assert_eq!(self.0.read(&mut [0; 1]).unwrap(), 0);
    }
}
