//! How a user of a disk shows that it is alive: it answers questions at a socket, and a writer has a heartbeat.
//!
//! The socket is an abstract one, so it ends with the process. Anyone may ask, and learns only a random number.
//!
//! The heartbeat is for those who cannot ask: other machines, and containers. They can see it only by reading the
//! disk. So the writer of a plain file sleeps until the host reports that the file is being read.

use std::fs::File;
use std::io::{self, Read};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use zerocopy::{FromBytes, IntoBytes};

use super::claim::{Name, random};
use super::tenure::Tenure;
use crate::disk::Image;
use crate::proc;

pub const BEAT_INTERVAL: Duration = Duration::from_secs(2);
pub const LOOK_INTERVAL: Duration = Duration::from_millis(100);
/// After each answer, so that questions cannot keep a disk busy.
const REST: Duration = Duration::from_millis(10);
const PREFIX: &str = "platterfs/user/";

#[derive(Clone, Copy)]
#[repr(u8)]
pub enum Question {
    /// Change your claim, and answer once that can be seen.
    Beat,
    /// Which heartbeat does your disk show?
    Look,
}

fn address_of(name: &Name) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("{PREFIX}{}", hex::encode(name.as_bytes())))
}

/// The users of a disk and of its copies that are in reach.
pub fn users_of(family: u64) -> Vec<Name> {
    let sockets = proc::text("thread-self", "net/unix").unwrap_or_default();
    let name_in = |line: &str| Name::read_from_bytes(&hex::decode(line.split_once(PREFIX)?.1).ok()?).ok();
    sockets.lines().filter_map(name_in).filter(|name| name.family == family).collect()
}

/// A line to a user of a disk.
pub struct Line(UnixDatagram);

pub enum Heard {
    Answer(u64),
    Silence,
    /// The user has ended.
    Gone,
}

impl Line {
    /// `None` means that no such user is in reach.
    pub fn to(user: &Name) -> io::Result<Option<Self>> {
        let own = SocketAddr::from_abstract_name(format!("platterfs/question/{:x}", random()))?;
        let socket = UnixDatagram::bind_addr(&own)?;
        socket.set_read_timeout(Some(LOOK_INTERVAL))?;
        socket.set_write_timeout(Some(LOOK_INTERVAL))?;
        Ok(socket.connect_addr(&address_of(user)?).is_ok().then_some(Self(socket)))
    }

    /// Waits for about [`LOOK_INTERVAL`]. The answer may be to an earlier call.
    pub fn ask(&self, question: Question) -> Heard {
        let mut answer = 0_u64;
        match self.0.send(&[question as u8]) {
            Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => Heard::Gone,
            _ if self.0.recv(answer.as_mut_bytes()).is_ok() => Heard::Answer(answer),
            _ => Heard::Silence,
        }
    }
}

/// The socket and its thread, until this is dropped.
pub struct Presence {
    pub name: Name,
    shared: Arc<Attendant>,
    thread: Option<JoinHandle<()>>,
}

struct Attendant {
    socket: UnixDatagram,
    tenure: Arc<Tenure>,
    is_leaving: AtomicBool,
}

impl Presence {
    pub fn start(family: u64, tenure: Arc<Tenure>) -> io::Result<Self> {
        let name = Name { family: family.into(), file: tenure.site.file_id.into(), random: random() };
        let socket = UnixDatagram::bind_addr(&address_of(&name)?)?;
        socket.set_nonblocking(true)?;
        let shared = Arc::new(Attendant { socket, tenure, is_leaving: false.into() });
        let attendant = shared.clone();
        let thread = thread::Builder::new().name("presence".into()).spawn(move || attendant.attend())?;
        Ok(Self { name, shared, thread: Some(thread) })
    }

    /// Has the thread look again at whether there is a claim to keep alive.
    pub fn wake(&self) -> io::Result<()> {
        self.shared.socket.send_to_addr(&[], &address_of(&self.name)?).map(drop)
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        self.shared.is_leaving.store(true, SeqCst);
        self.shared.socket.shutdown(Shutdown::Read).ok();
        self.thread.take().map(JoinHandle::join);
    }
}

impl Attendant {
    fn attend(&self) {
        let (mut audience, mut next_beat) = (Audience::default(), None);
        while !self.is_leaving.load(SeqCst) {
            let is_due = next_beat.take_if(|time| *time <= Instant::now()).is_some();
            if is_due && audience.is_watching(self.tenure.site.plain_file()) {
                self.tenure.beat().ok();
            }
            if is_due {
                audience.listen(self.tenure.site.plain_file());
            }
            let reporter = audience.awaited();
            if reporter.is_none() && self.tenure.is_writing() {
                next_beat.get_or_insert(Instant::now() + BEAT_INTERVAL);
            }
            let sources = [Some(self.socket.as_fd()), reporter.map(File::as_fd)].into_iter().flatten();
            let mut sources = Vec::from_iter(sources.map(|source| PollFd::new(source, PollFlags::POLLIN)));
            // Rounded up, since poll counts milliseconds.
            let left =
                next_beat.map(|time| time.saturating_duration_since(Instant::now()).as_millis() as u16 + 1);
            poll(&mut sources, PollTimeout::from(left)).ok();
            audience.take_report();
            self.answer();
        }
    }

    fn answer(&self) {
        let mut question = [0];
        let Ok((1, asker)) = self.socket.recv_from(&mut question) else { return };
        let is_beat = question[0] == Question::Beat as u8;
        let answer = if is_beat { self.tenure.beat().map(|()| 0) } else { self.tenure.look() };
        if let Ok(answer) = answer {
            self.socket.send_to_addr(answer.as_bytes(), &asker).ok();
        }
        thread::sleep(REST);
    }
}

/// Whether anyone may be waiting for a heartbeat. Such a one reads the disk again and again, unlike a quick `cp`.
#[derive(Default)]
struct Audience {
    /// Made late, since it takes milliseconds to close.
    reporter: Option<File>,
    /// The file has not been read since the last interval ended.
    is_quiet: bool,
    /// It was read in the interval before that one.
    was_read: bool,
    is_asleep: bool,
}

impl Audience {
    /// Ends an interval.
    fn is_watching(&mut self, file: Option<&File>) -> bool {
        let was_read = std::mem::replace(&mut self.was_read, !self.is_quiet);
        self.is_asleep = self.is_quiet;
        file.is_none() || (was_read && !self.is_quiet)
    }

    /// Begins an interval. If the host will not report reads, the file counts as being read all the time.
    fn listen(&mut self, file: Option<&File>) {
        let Some(file) = file else { return };
        self.reporter = self.reporter.take().or_else(|| Image::read_reporter().ok());
        self.is_quiet = self.reporter.as_ref().is_some_and(|it| Image::report_next_read(it, file).is_ok());
        self.is_asleep &= self.is_quiet;
    }

    /// What to wait for in place of the next interval, after one in which nobody read.
    fn awaited(&self) -> Option<&File> {
        self.reporter.as_ref().filter(|_| self.is_asleep)
    }

    fn take_report(&mut self) {
        if self.reporter.as_ref().is_some_and(|mut reporter| reporter.read(&mut [0; 256]).is_ok()) {
            (self.is_quiet, self.is_asleep) = (false, false);
        }
    }
}
