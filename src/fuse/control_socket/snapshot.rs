//! A snapshot on its way from the daemon to the command, which writes the file with its own user's rights.

use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::messages::{ControlReply, send};
use crate::disk::Geometry;
use crate::fs::archive::snapshot::Receiver;

/// The mount may be paused, so a command that has stopped reading is soon given up.
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);

/// Each is one reply.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Piece {
    Begin {
        cylinders: u32,
        sectors: u32,
        sector_bytes: u32,
    },
    Expect(u64),
    /// The bytes themselves follow the line.
    Bytes {
        offset: u64,
        length: u32,
    },
    End,
}

struct Sender<'a>(&'a UnixStream);

impl Sender<'_> {
    fn send(&self, piece: Piece) -> io::Result<()> {
        send(self.0, &ControlReply::Ok(piece))
    }
}

impl Receiver for Sender<'_> {
    fn begin(&mut self, geometry: Geometry) -> io::Result<()> {
        let (cylinders, sectors) = (geometry.cylinders(), geometry.sectors_per_cylinder());
        self.send(Piece::Begin { cylinders, sectors, sector_bytes: geometry.sector_bytes() as u32 })
    }

    fn expect(&mut self, bytes: u64) -> io::Result<()> {
        self.send(Piece::Expect(bytes))
    }

    fn take(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.send(Piece::Bytes { offset, length: bytes.len() as u32 })?;
        self.0.write_all(bytes)
    }
}

/// The daemon's end.
pub fn serve(
    stream: &UnixStream,
    snapshot: impl FnOnce(&mut dyn Receiver) -> io::Result<()>,
) -> io::Result<()> {
    stream.set_write_timeout(Some(WRITE_TIMEOUT))?;
    match snapshot(&mut Sender(stream)) {
        // The timeout may have cut a piece in two, and a reply would be taken for its rest.
        Err(error) if error.kind() == ErrorKind::WouldBlock => Err(error),
        outcome => send(stream, &outcome.map(|()| Piece::End).map_err(|error| error.to_string())),
    }
}

/// The command's end. `next` reads one reply from `stream`.
pub fn receive(
    mut stream: &UnixStream,
    next: impl Fn() -> io::Result<Piece>,
    receiver: &mut dyn Receiver,
) -> io::Result<()> {
    let mut bytes = Vec::new();
    loop {
        match next()? {
            Piece::Begin { cylinders, sectors, sector_bytes } => {
                receiver.begin(Geometry::new(cylinders, sectors, sector_bytes)?)?
            }
            Piece::Expect(bytes) => receiver.expect(bytes)?,
            Piece::Bytes { offset, length } => {
                bytes.resize(length as usize, 0);
                let why = "the mount ended during the snapshot, or would wait for it no longer";
                stream.read_exact(&mut bytes).map_err(|error| io::Error::new(error.kind(), why))?;
                receiver.take(offset, &bytes)?;
            }
            Piece::End => return Ok(()),
        }
    }
}
