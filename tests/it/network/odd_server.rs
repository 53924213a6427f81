//! An NBD server of the oldest kind, whose flags a test chooses and whose writes it can disturb.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::Duration;

use super::rig::Rig;

pub const READ_ONLY: u32 = 1 << 1;
pub const FLUSH: u32 = 1 << 2;
pub const FUA: u32 = 1 << 3;
pub const MULTI_CONN: u32 = 1 << 8;
const EIO: u32 = 5;
const ESHUTDOWN: u32 = 108;
/// Far longer than a client takes to dial again.
const LINGER: Duration = Duration::from_millis(700);

/// What the next write meets.
#[derive(Clone, Copy)]
pub enum Mishap {
    /// The connection closes without an answer.
    HangUp,
    /// The same, and it is kept in `State::held`.
    Hold,
    /// It is answered, and the connection closes before any flush.
    HangUpAfterAnswer,
    /// ESHUTDOWN, and the connection stays open for a while.
    SlowShutdown,
    /// Bytes that are no reply, and the connection stays open for a while.
    Nonsense,
}

#[derive(Default)]
pub struct State {
    /// For connections that are yet to come.
    pub flags: u32,
    pub mishap: Option<Mishap>,
    /// The offset and the bytes of a write that was never carried out.
    pub held: Option<(u64, Vec<u8>)>,
    pub unreadable: Range<u64>,
    pub forced_writes: usize,
    pub plain_writes: usize,
    pub flushes: usize,
    pub connections: usize,
    /// For each mishap that lingered: how many connections had been made when it ended.
    pub connections_at_close: Vec<usize>,
}

#[derive(Clone)]
pub struct OddServer {
    image: Arc<File>,
    state: Arc<Mutex<State>>,
}

impl OddServer {
    /// Formats `disk.img`, and serves it at `$NBD` for as long as the tests run.
    pub fn start(rig: &Rig, flags: u32) -> Self {
        rig.sh("platterfs mkfs disk.img --size 16M");
        let image = Arc::new(File::options().read(true).write(true).open(rig.path("disk.img")).unwrap());
        let server = Self { image, state: Arc::new(Mutex::new(State { flags, ..State::default() })) };
        let (listener, shared) = (TcpListener::bind(rig.nbd).unwrap(), server.clone());
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let server = shared.clone();
                thread::spawn(move || server.converse(stream));
            }
        });
        server
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    fn converse(&self, mut stream: TcpStream) -> io::Result<()> {
        self.state().connections += 1;
        let (size, flags) = (self.image.metadata()?.len(), self.state().flags | 1);
        let magic = b"NBDMAGIC\0\0\x42\x02\x81\x86\x12\x53";
        stream.set_nodelay(true)?;
        stream.write_all(&[&magic[..], &size.to_be_bytes(), &flags.to_be_bytes(), &[0; 124]].concat())?;
        loop {
            let mut header = [0; 28];
            stream.read_exact(&mut header)?;
            let offset = u64::from_be_bytes(header[16..24].try_into().unwrap());
            let mut data = vec![0; u32::from_be_bytes(header[24..].try_into().unwrap()) as usize];
            let reply = |error: u32| [b"\x67\x44\x66\x98", &error.to_be_bytes()[..], &header[8..16]].concat();
            let bad = self.state().unreadable.clone();
            match header[7] {
                0 if offset < bad.end && bad.start < offset + data.len() as u64 => {
                    stream.write_all(&reply(EIO))?;
                }
                0 => {
                    self.image.read_exact_at(&mut data, offset)?;
                    stream.write_all(&[reply(0), data].concat())?;
                }
                1 => {
                    stream.read_exact(&mut data)?;
                    // A heartbeat comes at any time, so it meets none.
                    let mishap = self.state().mishap.take_if(|_| offset != 512);
                    match mishap {
                        None => self.store(offset, &data, header[5] & 1 != 0)?,
                        Some(Mishap::HangUp) => return Ok(()),
                        Some(Mishap::Hold) => {
                            self.state().held = Some((offset, data));
                            return Ok(());
                        }
                        Some(Mishap::HangUpAfterAnswer) => return answer_until_flush(stream, &reply(0)),
                        Some(Mishap::SlowShutdown) => return self.linger(stream, &reply(ESHUTDOWN)),
                        Some(Mishap::Nonsense) => return self.linger(stream, &[b'?'; 16]),
                    }
                    stream.write_all(&reply(0))?;
                }
                3 => {
                    self.state().flushes += 1;
                    stream.write_all(&reply(0))?;
                }
                _ => return Ok(()),
            }
        }
    }

    pub fn store(&self, offset: u64, data: &[u8], is_forced: bool) -> io::Result<()> {
        let state = &mut *self.state();
        *if is_forced { &mut state.forced_writes } else { &mut state.plain_writes } += 1;
        self.image.write_all_at(data, offset)
    }

    fn linger(&self, mut stream: TcpStream, last_words: &[u8]) -> io::Result<()> {
        stream.write_all(last_words)?;
        io::copy(&mut stream, &mut io::sink())?;
        thread::sleep(LINGER);
        let state = &mut *self.state();
        state.connections_at_close.push(state.connections);
        Ok(())
    }
}

/// Acknowledges writes and stores none, as a cache of the connection's own does. Any other request ends it.
fn answer_until_flush(mut stream: TcpStream, first_reply: &[u8]) -> io::Result<()> {
    stream.write_all(first_reply)?;
    let mut header = [0; 28];
    while stream.read_exact(&mut header).is_ok() && header[7] == 1 {
        stream.read_exact(&mut vec![0; u32::from_be_bytes(header[24..].try_into().unwrap()) as usize])?;
        stream.write_all(&[&first_reply[..8], &header[8..16]].concat())?;
    }
    stream.shutdown(Shutdown::Both)
}
