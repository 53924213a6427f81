//! The accept loop: a thread for each connection, a bound on their number, and a clean stop.
//!
//! At the bound a newcomer displaces a stranger: of the host that has most, the one that has been silent
//! longest. So neither idle strangers nor a flood from one host lock anybody out. A connection that its
//! handler chose to keep is never displaced.

use std::cmp::Reverse;
use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustc_hash::FxHashMap;

use super::stream::first_ready;
use super::{Listener, Stop, Stream, Wire};

/// A client that stops for this long in the middle of a message, its own or a reply, is dropped.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a handler gets to finish once it is displaced, or the server stops.
const GRACE: Duration = Duration::from_secs(1);
/// The pause after a failed accept, which usually means that descriptors ran out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(10);

struct Seat {
    stream: Stream,
    peer: String,
    last_heard: Mutex<Instant>,
    kept: AtomicBool,
    is_cut_off: AtomicBool,
}

impl Seat {
    /// The peer's address without its port.
    fn host(&self) -> &str {
        self.peer.rsplit_once(':').map_or(&self.peer, |(host, _port)| host)
    }

    fn cut_off(&self, direction: Shutdown) {
        self.is_cut_off.store(true, SeqCst);
        self.stream.shut(direction);
    }
}

/// One client, as its handler sees it. Clones are the same connection.
#[derive(Clone)]
pub struct Connection {
    seat: Arc<Seat>,
    stream: Stream,
    listener: usize,
}

impl Connection {
    /// The position, among those given to [`serve`], of the listener that it came through.
    pub fn listener(&self) -> usize {
        self.listener
    }

    /// The client's address, for logs.
    pub fn peer(&self) -> &str {
        &self.seat.peer
    }

    /// The stream itself, for its options and its peer's credentials.
    pub fn stream(&self) -> &Stream {
        &self.stream
    }

    /// Exempts this connection from being displaced by newcomers.
    pub fn keep(&self) {
        self.seat.kept.store(true, SeqCst);
    }
}

impl Read for Connection {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.stream.read(buffer)?;
        *self.seat.last_heard.lock() = Instant::now();
        Ok(count)
    }
}

impl Write for Connection {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Wire for Connection {
    fn wait(&mut self, patience: Duration) -> io::Result<bool> {
        self.stream.wait(patience)
    }

    fn is_cut_off(&self) -> bool {
        self.seat.is_cut_off.load(SeqCst)
    }
}

#[derive(Default)]
struct Room {
    seats: Mutex<Vec<Arc<Seat>>>,
    vacated: Condvar,
}

impl Room {
    /// Seats a newcomer, if need be in the place of a stranger.
    fn admit(&self, stream: Stream, peer: String, limit: usize) -> Option<Arc<Seat>> {
        let mut seats = self.seats.lock();
        if seats.len() >= limit {
            self.displace(&mut seats);
        }
        (seats.len() < limit).then(|| {
            let last_heard = Mutex::new(Instant::now());
            let seat =
                Arc::new(Seat { stream, peer, last_heard, kept: false.into(), is_cut_off: false.into() });
            seats.push(seat.clone());
            seat
        })
    }

    /// Closes a stranger's connection, if there is one, and waits for its seat.
    fn displace(&self, seats: &mut MutexGuard<Vec<Arc<Seat>>>) {
        let strangers = seats.iter().filter(|seat| !seat.kept.load(SeqCst));
        let mut counts = FxHashMap::<&str, usize>::default();
        strangers.clone().for_each(|seat| *counts.entry(seat.host()).or_default() += 1);
        let claim = |seat: &&Arc<Seat>| (Reverse(counts[seat.host()]), *seat.last_heard.lock());
        let Some(idlest) = strangers.min_by_key(claim) else { return };
        log::info!("{}: closed to make room for a new connection", idlest.peer);
        idlest.cut_off(Shutdown::Both);
        // Should its handler be slow to notice, the next newcomer picks another.
        *idlest.last_heard.lock() = Instant::now();
        let taken = seats.len();
        self.vacated.wait_while_for(seats, |seats| seats.len() >= taken, GRACE);
    }

    fn vacate(&self, seat: &Arc<Seat>) {
        self.seats.lock().retain(|other| !Arc::ptr_eq(other, seat));
        self.vacated.notify_all();
    }

    /// Lets replies under way go out, then cuts every connection.
    fn clear(&self) {
        let mut seats = self.seats.lock();
        seats.iter().for_each(|seat| seat.cut_off(Shutdown::Read));
        self.vacated.wait_while_for(&mut seats, |seats| !seats.is_empty(), GRACE);
        seats.iter().for_each(|seat| seat.cut_off(Shutdown::Both));
    }
}

/// Runs `handle` for each connection, at most `connection_limit` at once, until `stop` is asked for.
/// Returns when every handler has. A handler's error ends its connection and goes to the log.
pub fn serve(
    listeners: &[Listener],
    connection_limit: usize,
    stop: &Stop,
    handle: impl Fn(Connection) -> io::Result<()> + Sync,
) -> io::Result<()> {
    let (room, handle) = (&Room::default(), &handle);
    let mut order: Vec<usize> = (0..listeners.len()).collect();
    thread::scope(|scope| {
        let outcome = loop {
            let waiting = order.iter().map(|&index| listeners[index].as_fd());
            let sources: Vec<_> = std::iter::once(stop.as_fd()).chain(waiting).collect();
            let listener = match first_ready(&sources, None) {
                Ok(Some(position @ 1..)) => order[position - 1],
                other => break other.map(drop),
            };
            // A flood on one listener must not starve the others.
            order.rotate_left(1);
            let Some(seat) = next_seat(&listeners[listener], room, connection_limit) else { continue };
            let connection = Connection { seat: seat.clone(), stream: seat.stream.clone(), listener };
            let thread = thread::Builder::new().name("connection".into());
            if let Err(error) = thread.spawn_scoped(scope, move || attend(connection, room, handle)) {
                log::warn!("{}: cannot start a thread: {error}", seat.peer);
                room.vacate(&seat);
            }
        };
        room.clear();
        outcome
    })
}

fn next_seat(listener: &Listener, room: &Room, limit: usize) -> Option<Arc<Seat>> {
    match listener.accept() {
        Ok((stream, peer)) => room.admit(stream, peer, limit).or_else(|| {
            log::warn!("{listener}: refused a connection: {limit} are in use");
            None
        }),
        Err(error) if error.kind() == ErrorKind::WouldBlock => None,
        Err(error) => {
            log::info!("{listener}: cannot accept a connection: {error}");
            if error.raw_os_error() == Some(libc::EMFILE) {
                room.displace(&mut room.seats.lock());
            }
            thread::sleep(ACCEPT_PAUSE);
            None
        }
    }
}

fn attend(connection: Connection, room: &Room, handle: &impl Fn(Connection) -> io::Result<()>) {
    let seat = connection.seat.clone();
    let work =
        || seat.stream.socket().set_write_timeout(Some(STALL_TIMEOUT)).and_then(|()| handle(connection));
    // A panic has been printed already, and costs only its own connection.
    if let Ok(Err(error)) = catch_unwind(AssertUnwindSafe(work)) {
        log::info!("{}: connection ended: {error}", seat.peer);
    }
    // Closing on unread input resets the connection, which can destroy the last reply on its way.
    seat.stream.clone().drain(GRACE);
    room.vacate(&seat);
}
