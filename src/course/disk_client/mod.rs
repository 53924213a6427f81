//! The course's two clients of a disk server: one that a person types at, and one that sends random requests.

mod sector_view;
pub mod dialect;
pub mod shell;
pub mod random;

use std::io::{self, ErrorKind};
use std::time::Duration;

use anyhow::bail;

use super::connection::{Connection, Hope, Request};
use super::manners::Manners;
use super::shell::Transport;
use crate::disk::remote::{Address, RECONNECT_FOR};
use crate::fs::attach;
use dialect::{Ask, SectorDialect};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The marks of other file systems lie within this many bytes of a disk's start.
const START_BYTES: usize = 4096;

/// Also returns the reply to `I`.
fn connect(address: &Address, transport: Transport) -> io::Result<(Connection, Vec<u8>)> {
    let mut stream = address.connect(CONNECT_TIMEOUT)?;
    let greet = || {
        if transport == Transport::Lines {
            let (manners, reply) = Manners::learn(&mut stream, Some(transport), b"I", CONNECT_TIMEOUT)?;
            return Ok((Connection::new(stream, manners, RECONNECT_FOR)?, reply));
        }
        let mut server = Connection::new(stream, Manners::PLAIN, CONNECT_TIMEOUT)?;
        let reply = server.ask(&Request::text("I"), Hope::ANYTHING)?;
        server.timeout = RECONNECT_FOR;
        Ok((server, reply))
    };
    greet().map_err(|error: io::Error| {
        io::Error::new(ErrorKind::ConnectionAborted, format!("{error}; {}", transport.advice()))
    })
}

/// Fails if the disk holds a file system. `start` is its first sector.
pub fn spare_file_system(
    dialect: SectorDialect,
    mut start: Vec<u8>,
    mut ask: impl Ask,
) -> anyhow::Result<()> {
    let sector_bytes = dialect.sector_bytes.max(1);
    let whole = |reply: &[u8]| dialect.data_in(reply).filter(|data| data.len() >= sector_bytes);
    let places = (1..).map(|index| (index / dialect.shape.1, index % dialect.shape.1));
    for (index, place) in (1..START_BYTES / sector_bytes).zip(places) {
        if dialect.sector_bytes == 0 || !dialect.has(place) {
            break;
        }
        let reply = ask(&dialect.read(place), Hope::that(&|reply| whole(reply).is_some()))?;
        start.resize(index * sector_bytes, 0);
        start.extend(whole(&reply).unwrap_or_default());
    }
    start.resize(START_BYTES, 0);
    attach::recognise(&start).map_or(Ok(()), |what| bail!("it holds {what}; use --force to overwrite it"))
}
