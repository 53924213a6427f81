//! The accept loop: a thread for each connection, a limit on their number, and a clean stop.
//!
//! At the limit, a new connection evicts an old one: the loop picks the host with the most evictable
//! connections, and closes the one that has been idle longest. So neither idle clients nor a flood from one
//! host can lock other clients out. A handler can exempt its connection from eviction.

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
/// How long a handler gets to finish once it is evicted, or the server stops.
const GRACE: Duration = Duration::from_secs(1);
/// The pause after a failed accept, which usually means that descriptors ran out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(10);

struct ClientSlot {
    stream: Stream,
    peer: String,
    last_heard: Mutex<Instant>,
    exempt: AtomicBool,
    is_cut_off: AtomicBool,
}

impl ClientSlot {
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
    slot: Arc<ClientSlot>,
    listener: usize,
}

impl Connection {
    /// The position, among those given to [`serve`], of the listener that it came through.
    pub fn listener(&self) -> usize {
        self.listener
    }

    /// The client's address, for logs.
    pub fn peer(&self) -> &str {
        &self.slot.peer
    }

    /// The stream itself, for its options and its peer's credentials.
    pub fn stream(&self) -> &Stream {
        &self.slot.stream
    }

    /// Exempts this connection from eviction.
    pub fn exempt_from_eviction(&self) {
        self.slot.exempt.store(true, SeqCst);
    }
}

impl Read for Connection {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.slot.stream.socket().read(buffer)?;
        *self.slot.last_heard.lock() = Instant::now();
        Ok(count)
    }
}

impl Write for Connection {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.slot.stream.clone().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Wire for Connection {
    fn wait(&mut self, timeout: Duration) -> io::Result<bool> {
        self.slot.stream.clone().wait(timeout)
    }

    fn is_cut_off(&self) -> bool {
        self.slot.is_cut_off.load(SeqCst)
    }
}

#[derive(Default)]
struct SlotTable {
    slots: Mutex<Vec<Arc<ClientSlot>>>,
    vacated: Condvar,
}

impl SlotTable {
    /// Gives a new connection a slot, evicting another if the table is full.
    fn admit(&self, stream: Stream, peer: String, limit: usize) -> Option<Arc<ClientSlot>> {
        let mut slots = self.slots.lock();
        if slots.len() >= limit {
            self.evict(&mut slots);
        }
        if slots.len() >= limit {
            return None;
        }
        let last_heard = Mutex::new(Instant::now());
        let slot =
            Arc::new(ClientSlot { stream, peer, last_heard, exempt: false.into(), is_cut_off: false.into() });
        slots.push(slot.clone());
        Some(slot)
    }

    /// Closes one connection that is not exempt, if there is any, and waits until its slot is free.
    fn evict(&self, slots: &mut MutexGuard<Vec<Arc<ClientSlot>>>) {
        let evictable = slots.iter().filter(|slot| !slot.exempt.load(SeqCst));
        let mut counts = FxHashMap::<&str, usize>::default();
        evictable.clone().for_each(|slot| *counts.entry(slot.host()).or_default() += 1);
        let rank = |slot: &&Arc<ClientSlot>| (Reverse(counts[slot.host()]), *slot.last_heard.lock());
        let Some(idlest) = evictable.min_by_key(rank) else { return };
        log::info!("{}: closed to make room for a new connection", idlest.peer);
        idlest.cut_off(Shutdown::Both);
        // If its handler is slow to notice, the next eviction must pick another connection.
        *idlest.last_heard.lock() = Instant::now();
        let taken = slots.len();
        self.vacated.wait_while_for(slots, |slots| slots.len() >= taken, GRACE);
    }

    fn vacate(&self, slot: &Arc<ClientSlot>) {
        self.slots.lock().retain(|other| !Arc::ptr_eq(other, slot));
        self.vacated.notify_all();
    }

    /// Lets replies under way go out, then cuts every connection.
    fn clear(&self) {
        let mut slots = self.slots.lock();
        slots.iter().for_each(|slot| slot.cut_off(Shutdown::Read));
        self.vacated.wait_while_for(&mut slots, |slots| !slots.is_empty(), GRACE);
        slots.iter().for_each(|slot| slot.cut_off(Shutdown::Both));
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
    let (table, handle) = (&SlotTable::default(), &handle);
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
            let Some(slot) = next_slot(&listeners[listener], table, connection_limit) else { continue };
            let connection = Connection { slot: slot.clone(), listener };
            let thread = thread::Builder::new().name("connection".into());
            if let Err(error) = thread.spawn_scoped(scope, move || run_handler(connection, table, handle)) {
                log::warn!("{}: cannot start a thread: {error}", slot.peer);
                table.vacate(&slot);
            }
        };
        table.clear();
        outcome
    })
}

fn next_slot(listener: &Listener, table: &SlotTable, limit: usize) -> Option<Arc<ClientSlot>> {
    match listener.accept() {
        Ok((stream, peer)) => table.admit(stream, peer, limit).or_else(|| {
            log::warn!("{listener}: refused a connection: {limit} are in use");
            None
        }),
        Err(error) if error.kind() == ErrorKind::WouldBlock => None,
        Err(error) => {
            log::info!("{listener}: cannot accept a connection: {error}");
            if error.raw_os_error() == Some(libc::EMFILE) {
                table.evict(&mut table.slots.lock());
            }
            thread::sleep(ACCEPT_PAUSE);
            None
        }
    }
}

fn run_handler(connection: Connection, table: &SlotTable, handle: &impl Fn(Connection) -> io::Result<()>) {
    let slot = connection.slot.clone();
    let work =
        || slot.stream.socket().set_write_timeout(Some(STALL_TIMEOUT)).and_then(|()| handle(connection));
    // A panic has been printed already, and costs only its own connection.
    if let Ok(Err(error)) = catch_unwind(AssertUnwindSafe(work)) {
        log::info!("{}: connection ended: {error}", slot.peer);
    }
    // Closing on unread input resets the connection, which can destroy the last reply on its way.
    slot.stream.clone().drain(GRACE);
    table.vacate(&slot);
}
