//! Servers that can be restarted, and clients in either framing.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};
use std::time::Duration;

use nix::sys::signal::Signal;
use socket2::Socket;

use crate::support::{Disk, Outcome, Run, Running, eventually, platterfs};

const TIMEOUT: Duration = Duration::from_secs(240);

/// Any free port on a loopback address of its own, so that no other test takes the port during a restart.
pub fn private_address() -> String {
    format!("127.{}.{}.{}:0", fastrand::u8(1..255), fastrand::u8(..), fastrand::u8(1..255))
}

/// A file server or a disk server.
pub struct Server {
    pub address: String,
    command: Box<dyn Fn() -> Command + Send + Sync>,
    process: Option<Running>,
}

impl Server {
    /// `platterfs serve DISK`, with more arguments.
    pub fn on(disk: impl AsRef<OsStr>, arguments: &str) -> Self {
        Self::of("serve", disk, arguments)
    }

    /// `platterfs SUBCOMMAND DISK`, with more arguments.
    pub fn of(subcommand: &'static str, disk: impl AsRef<OsStr>, arguments: &str) -> Self {
        let (disk, arguments) = (disk.as_ref().to_owned(), arguments.to_owned());
        Self::start(move || {
            let mut command = platterfs();
            command.args(subcommand.split(' ')).arg(&disk).args(arguments.split_whitespace());
            command
        })
    }

    /// `command` is given `--listen`.
    pub fn start(command: impl Fn() -> Command + Send + Sync + 'static) -> Self {
        let mut server = Self { address: private_address(), command: Box::new(command), process: None };
        server.start_again();
        server
    }

    pub fn start_again(&mut self) {
        let mut process = (self.command)().args(["--listen", &self.address]).start();
        eventually("the server", || process.has_ended() || process.stdout().contains('\n'));
        assert!(!process.has_ended(), "{:#?}", process.wait());
        self.address = process.stdout().lines().next().unwrap().replace("listening on ", "");
        self.process = Some(process);
    }

    pub fn signal(&self, signal: Signal) {
        self.process.as_ref().unwrap().signal(signal);
    }

    pub fn end_by(&mut self, signal: Signal) -> Outcome {
        let process = self.process.take().unwrap();
        process.signal(signal);
        process.wait()
    }

    pub fn stop(mut self) {
        self.end_by(Signal::SIGTERM).exits(0);
    }

    pub fn kill_and_restart(&mut self) {
        self.end_by(Signal::SIGKILL);
        self.start_again();
    }

    pub fn peak_memory_mib(&self) -> u64 {
        let pid = self.process.as_ref().unwrap().pid();
        let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        kib.trim_end_matches("kB").trim().parse::<u64>().unwrap() >> 10
    }

    pub fn client(&self, framing: Framing) -> Client {
        Client::over(TcpStream::connect(&self.address).unwrap().into(), framing)
    }

    pub fn framed(&self) -> Client {
        self.client(Framing::Frames)
    }

    /// `platterfs shell`, to connect to this server.
    pub fn shell(&self) -> Command {
        let mut command = platterfs();
        command.args(["shell", "--connect", &self.address]);
        command
    }
}

/// A fresh disk of 64 MiB, and a server that trusts its clients.
pub fn trusting_server() -> (Disk, Server) {
    let disk = Disk::new("--size 64M");
    let server = Server::on(&disk.image, "--trust");
    (disk, server)
}

/// Runs a script in `platterfs shell PLACE`.
pub fn run_script(place: impl AsRef<OsStr>, script: impl AsRef<[u8]>) -> Outcome {
    platterfs().arg("shell").arg(place).start_with_input(script.as_ref()).wait()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Frames,
    Lines,
}

pub struct Client {
    input: BufReader<Socket>,
    framing: Framing,
    /// The shell at the other end, if it is one.
    shell: Option<Child>,
}

impl Client {
    pub fn over(socket: Socket, framing: Framing) -> Self {
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        Self { input: BufReader::new(socket), framing, shell: None }
    }

    /// A shell that is given one line at a time.
    pub fn through(mut shell: Command) -> Self {
        let (ours, theirs) = UnixStream::pair().unwrap();
        shell.stdin(OwnedFd::from(theirs.try_clone().unwrap())).stdout(OwnedFd::from(theirs));
        let mut client = Self::over(ours.into(), Framing::Lines);
        client.shell = shell.spawn().ok();
        client
    }

    /// A failure to send shows as a missing reply.
    pub fn send_raw(&mut self, bytes: &[u8]) {
        self.input.get_mut().write_all(bytes).ok();
    }

    pub fn send(&mut self, request: &[u8]) {
        self.send_raw(&match self.framing {
            Framing::Frames => [&(request.len() as u32).to_be_bytes(), request].concat(),
            Framing::Lines => [request, b"\n"].concat(),
        });
    }

    /// A frame or a line; `None` once the connection has ended.
    pub fn receive(&mut self) -> Option<Vec<u8>> {
        let assert_ended = |error: std::io::Error| {
            assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock, "neither a reply nor an end came")
        };
        let mut reply = Vec::new();
        if self.framing == Framing::Lines {
            self.input.read_until(b'\n', &mut reply).map_err(assert_ended).ok()?;
            return reply.pop_if(|byte| *byte == b'\n').map(|_| reply);
        }
        let mut length = [0; 4];
        self.input.read_exact(&mut length).map_err(assert_ended).ok()?;
        reply.resize(u32::from_be_bytes(length) as usize, 0);
        self.input.read_exact(&mut reply).map_err(assert_ended).ok().map(|()| reply)
    }

    /// Returns once a reply has begun, and takes next to none of it.
    pub fn wait_for_reply(&mut self) {
        assert!(!self.input.fill_buf().unwrap().is_empty());
    }

    #[track_caller]
    pub fn reply(&mut self) -> String {
        String::from_utf8_lossy(&self.receive().expect("the connection ended")).into()
    }

    #[track_caller]
    pub fn ask(&mut self, request: impl AsRef<[u8]>) -> String {
        self.send(request.as_ref());
        self.reply()
    }

    /// Writes a file with `w`, and returns the reply.
    pub fn write(&mut self, name: &str, data: &[u8]) -> String {
        self.ask([format!("w {name} {} ", data.len()).as_bytes(), data].concat())
    }

    #[track_caller]
    pub fn read(&mut self, name: &str) -> Vec<u8> {
        self.send(format!("cat {name}").as_bytes());
        self.receive().unwrap().strip_prefix(b"Yes ").unwrap().to_vec()
    }

    /// Plays lines of `request => reply`. The reply is `Yes` if none is given; in it, `|>` is a newline
    /// and `…` is any text within a line.
    #[track_caller]
    pub fn play(&mut self, transcript: &str) {
        for line in transcript.lines().map(str::trim_start).filter(|line| !line.is_empty()) {
            let (request, wanted) = line.split_once(" => ").unwrap_or((line, "Yes"));
            let mut reply = self.ask(request.trim_end());
            let more_lines = if self.framing == Framing::Lines { wanted.matches("|>").count() } else { 0 };
            for _ in 0..more_lines {
                reply = format!("{reply}\n{}", self.reply());
            }
            assert!(
                matches(&reply, &wanted.replace("|>", "\n")),
                "{request}\n wanted {wanted}\n    got {reply}"
            );
        }
    }

    /// Ends the shell's input, and returns its exit code.
    pub fn finish(mut self) -> i32 {
        self.input.get_ref().shutdown(Shutdown::Write).unwrap();
        assert_eq!(self.receive(), None);
        self.shell.take().unwrap().wait().unwrap().code().unwrap()
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        if let Some(shell) = &mut self.shell {
            shell.kill().and_then(|()| shell.wait()).ok();
        }
    }
}

fn matches(text: &str, pattern: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('…') else { return text == pattern };
    let Some(text) = text.strip_prefix(start) else { return false };
    let line_end = text.find('\n').unwrap_or(text.len());
    (0..=line_end).filter_map(|skipped| text.get(skipped..)).any(|text| matches(text, rest))
}

/// Bytes that differ all along.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
