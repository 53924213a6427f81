//! A link to a course's disk server, which knows only framed `I`, `R` and `W`.
//!
//! Requests go one at a time, since such servers often have room for only one reply. There is no
//! flush, so an acknowledged write has to count as durable.

use std::io::ErrorKind;
use std::net::Shutdown;
use std::ops::Range;
use std::sync::OnceLock;
use std::time::Duration;

use parking_lot::Mutex;

use super::link::{Link, LinkError, Reported, Ticket, Unanswered};
use super::refused::RefusedWrites;
use crate::disk::remote::framing::{read_frame, write_frame};
use crate::disk::remote::net::Stream;
use crate::disk::{Geometry, Sector};
use crate::text::Escaped;

/// The largest sector in hex, and room to spare.
pub const REPLY_LIMIT_BYTES: usize = 16 << 10;

/// Sends one framed request and waits for its reply.
pub fn ask(stream: &Stream, request: &[u8]) -> Result<Vec<u8>, LinkError> {
    let mut stream = stream.clone();
    write_frame(&mut stream, &[request])?;
    // If the server writes a frame in two parts, Nagle's algorithm delays the second until the first is
    // acknowledged. TCP_QUICKACK avoids that wait.
    let _ = stream.socket().set_tcp_quickack(true);
    Ok(read_frame(&mut stream, REPLY_LIMIT_BYTES)?)
}

/// What follows `Yes`, in any letter case, and one space.
fn after_yes(reply: &[u8]) -> Option<&[u8]> {
    let (word, rest) = reply.split_at_checked(3)?;
    word.eq_ignore_ascii_case(b"yes").then(|| rest.strip_prefix(b" ").unwrap_or(rest))
}

/// The cylinders and sectors in a reply to `I`.
pub fn parse_shape(reply: &[u8]) -> Option<(u32, u32)> {
    let text = str::from_utf8(after_yes(reply).unwrap_or(reply).split(|&byte| byte == 0).next()?).ok()?;
    let mut numbers = text.split_ascii_whitespace().map(|word| word.parse().ok());
    Some((numbers.next()??, numbers.next()??))
}

/// The sector in a reply to `R`, without the terminator that some servers add.
pub fn parse_sector(reply: &[u8]) -> Option<&[u8]> {
    let bytes = after_yes(reply).filter(|bytes| bytes.len() + "Yes ".len() == reply.len())?;
    let (sector, terminator) = [4096, 512, 256].into_iter().find_map(|size| bytes.split_at_checked(size))?;
    (terminator.len() <= 2 && terminator.iter().all(|byte| b"\0\r\n".contains(byte))).then_some(sector)
}

/// The size of the sector in a reply that could be one in hex.
pub fn sector_bytes_in_hex(reply: &[u8]) -> Option<usize> {
    let text = after_yes(reply)?;
    let digits = text.iter().take_while(|byte| byte.is_ascii_hexdigit()).count();
    let is_all = text[digits..].iter().all(|byte| b"\0\r\n".contains(byte));
    [256, 512, 4096].into_iter().find(|sector_bytes| is_all && digits == 2 * sector_bytes)
}

/// Fails if the server answers in hex. A raw sector may consist of hex digits too, so the last
/// sector is read as well before deciding.
fn refuse_hex(
    stream: &Stream,
    first_reply: &[u8],
    (cylinders, sectors): (u32, u32),
) -> Result<(), LinkError> {
    let Some(sector_bytes) = sector_bytes_in_hex(first_reply) else { return Ok(()) };
    let last = format!("R {} {}\0", cylinders.saturating_sub(1), sectors.saturating_sub(1));
    if parse_sector(first_reply).is_some() && parse_sector(&ask(stream, last.as_bytes())?).is_some_and(is_raw)
    {
        return Ok(());
    }
    let why = format!(
        "the server answers `R` in hex ({} digits for {sector_bytes} bytes); tcp:// needs raw sectors, \
         and `W c s l data` with raw bytes",
        2 * sector_bytes
    );
    Err(LinkError::Refused(ErrorKind::Unsupported, why))
}

fn is_raw(sector: &[u8]) -> bool {
    !sector.iter().all(u8::is_ascii_hexdigit)
}

fn unexpected(request: &str, reply: &[u8]) -> LinkError {
    let why = format!("the server answered `{request}` with \"{}\"", Escaped(&reply[..reply.len().min(32)]));
    match reply.get(..2) {
        // No disk server refuses to tell its shape.
        Some(word) if word.eq_ignore_ascii_case(b"no") && request != "I" => {
            LinkError::Refused(ErrorKind::Other, why)
        }
        _ => LinkError::Lost(format!("{why}, which is not the sector protocol")),
    }
}

pub struct CourseLink {
    stream: Stream,
    geometry: Geometry,
    /// Why the link was lost, if it was. Its lock keeps exchanges one at a time.
    lost: Mutex<Option<LinkError>>,
    /// The offset of the sector that was being written when the link was lost.
    last_write: OnceLock<u64>,
    refused: RefusedWrites,
    timeout: Duration,
}

impl CourseLink {
    /// Learns the geometry: the shape from `I`, and the size of a sector from one read.
    pub fn open(stream: Stream, timeout: Duration) -> Result<(Self, Geometry), LinkError> {
        let reply = ask(&stream, b"I\0")?;
        let (cylinders, sectors) = parse_shape(&reply).ok_or_else(|| unexpected("I", &reply))?;
        let reply = ask(&stream, b"R 0 0\0")?;
        refuse_hex(&stream, &reply, (cylinders, sectors))?;
        let sector = parse_sector(&reply).ok_or_else(|| unexpected("R 0 0", &reply))?;
        let geometry = Geometry::new(cylinders, sectors, sector.len() as u32)?;
        let (lost, last_write, refused) = Default::default();
        Ok((Self { stream, geometry, lost, last_write, refused, timeout }, geometry))
    }

    /// Sends `name c s` and `tail` for the sector at `offset`. `accept` says if the reply will do.
    fn exchange(
        &self,
        name: char,
        offset: u64,
        tail: &[u8],
        accept: impl FnOnce(&[u8]) -> Option<()>,
    ) -> Result<(), LinkError> {
        let (cylinder, sector) = self.geometry.locate(Sector(offset / self.geometry.sector_bytes() as u64));
        let head = format!("{name} {cylinder} {sector}");
        let mut lost = self.lost.lock();
        lost.clone().map_or(Ok(()), Err)?;
        let reply = ask(&self.stream, &[head.as_bytes(), tail].concat());
        let outcome = reply.and_then(|reply| accept(&reply).ok_or_else(|| unexpected(&head, &reply)));
        let failure = match outcome {
            Ok(()) | Err(LinkError::Refused(..)) => return outcome,
            // After a malformed reply the server may still carry out the write. It is safe to resend only
            // once the server has closed the connection.
            Err(LinkError::Lost(_)) if name == 'W' && !self.stream.clone().drain(self.timeout) => {
                LinkError::Silent
            }
            Err(failure) => failure,
        };
        if name == 'W' {
            self.last_write.get_or_init(|| offset);
        }
        self.stream.shut(Shutdown::Both);
        Err(lost.insert(failure).clone())
    }

    fn offsets(&self, first: u64) -> impl Iterator<Item = u64> {
        (first..).step_by(self.geometry.sector_bytes())
    }
}

impl Link for CourseLink {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), LinkError> {
        for (sector, offset) in buffer.chunks_mut(self.geometry.sector_bytes()).zip(self.offsets(offset)) {
            self.refused.check(&(offset..offset + sector.len() as u64))?;
            self.exchange('R', offset, b"\0", |reply| {
                let bytes = parse_sector(reply).filter(|bytes| bytes.len() == sector.len())?;
                sector.copy_from_slice(bytes);
                Some(())
            })?;
        }
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8], report: Reported) -> Result<(), LinkError> {
        for (sector, offset) in bytes.chunks(self.geometry.sector_bytes()).zip(self.offsets(offset)) {
            let tail = [format!(" {} ", sector.len()).as_bytes(), sector].concat();
            let place = offset..offset + sector.len() as u64;
            match self.exchange('W', offset, &tail, |reply| after_yes(reply).map(drop)) {
                Ok(()) => self.refused.remove(place),
                Err(refusal @ LinkError::Refused(..)) if report == Reported::AtConfirm => {
                    self.refused.insert(place, refusal);
                }
                Err(failure) => return Err(failure),
            }
        }
        Ok(())
    }

    fn confirm(&self, bytes: &Range<u64>) -> Result<(), LinkError> {
        self.settle()?;
        self.refused.check(bytes)
    }

    fn settle(&self) -> Result<(), LinkError> {
        self.lost.lock().clone().map_or(Ok(()), Err)
    }

    fn begin_flush(&self) -> Result<Ticket, LinkError> {
        self.settle()?;
        Ok(Ticket(0))
    }

    fn finish_flush(&self, _: Ticket) -> Result<(), LinkError> {
        self.settle()
    }

    /// No `E` is sent: on some servers it ends the program.
    fn disconnect(&self) {
        self.cut();
    }

    fn cut(&self) {
        self.stream.shut(Shutdown::Both);
        self.lost.lock().get_or_insert(LinkError::ended());
    }

    fn unanswered(&self) -> Unanswered {
        let sector =
            self.last_write.get().map(|&offset| offset..offset + self.geometry.sector_bytes() as u64);
        Unanswered { writes: sector.into_iter().collect(), ..Unanswered::default() }
    }

    fn refused(&self) -> &RefusedWrites {
        &self.refused
    }

    fn stream(&self) -> &Stream {
        &self.stream
    }
}
