//! The client's side of NBD's handshake: `GO` where the server knows it, and the older ways where not.

use std::io::ErrorKind::{NotFound, PermissionDenied, ResourceBusy, Unsupported};
use std::io::{self, Read, Write};
use std::ops::Range;

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, IntoBytes};

use crate::disk::Geometry;
use crate::disk::remote::nbd::{self, AnswerHeader, Export, LockKind, LockToken, OptionHeader, WHOLE_DISK};
use crate::disk::remote::nbd::{answer, export_flag, handshake_flag, info, magic, option};
use crate::text::Escaped;

/// The handshake fails if the server sends more answers to `GO` than this.
const ANSWER_LIMIT: usize = 64;
const PAGE_BYTES: u32 = 4096;

/// How a write is made durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlushMethod {
    Flush,
    /// The server has no flush, so every write carries the FUA flag.
    ForceUnitAccess,
    /// The server has neither. It may or may not keep what it acknowledges in a cache.
    Unknown,
}

/// What a server offers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offer {
    pub total_bytes: u64,
    /// Only disk servers have cylinders.
    pub geometry: Option<Geometry>,
    pub writable: bool,
    pub can_trim: bool,
    pub flush_method: FlushMethod,
    /// Each connection may have a write cache of its own, which a flush on another does not reach.
    pub may_cache_per_connection: bool,
    /// A flush covers the writes that were sent before it, answered or not, and is answered after them.
    pub orders_flushes: bool,
    /// Only our own server grants locks.
    pub lock_token: Option<LockToken>,
    /// Offsets and lengths are multiples of this.
    pub alignment_bytes: u32,
    /// A multiple of every sector size.
    pub payload_limit_bytes: u32,
}

impl Offer {
    pub fn new(total_bytes: u64, flags: u16) -> Self {
        let has = |flag| flags & flag != 0;
        let flush_method = if has(export_flag::SEND_FLUSH) {
            FlushMethod::Flush
        } else if has(export_flag::SEND_FORCE_UNIT_ACCESS) {
            FlushMethod::ForceUnitAccess
        } else {
            FlushMethod::Unknown
        };
        Self {
            total_bytes,
            geometry: None,
            writable: !has(export_flag::READ_ONLY),
            can_trim: has(export_flag::SEND_TRIM),
            flush_method,
            may_cache_per_connection: flush_method == FlushMethod::Flush
                && !has(export_flag::MANY_CONNECTIONS),
            orders_flushes: false,
            lock_token: None,
            alignment_bytes: 1,
            payload_limit_bytes: nbd::PAYLOAD_LIMIT_BYTES,
        }
    }
}

/// Opens the export called `name`. A disk that another client has locked is `ResourceBusy`.
/// `earlier` is the token of the lock that a lost connection had.
pub fn negotiate(
    stream: &mut (impl Read + Write),
    name: &str,
    lock: Option<(LockKind, Range<u64>)>,
    earlier: Option<LockToken>,
) -> io::Result<Offer> {
    let not_nbd = || nbd::protocol_error("the server does not speak NBD");
    if nbd::receive::<[u8; 8]>(stream)? != magic::GREETING {
        return Err(not_nbd());
    }
    match nbd::receive(stream)? {
        magic::OPTION => {}
        magic::OLD_STYLE => {
            let (total_bytes, flags) = (nbd::receive::<U64>(stream)?, nbd::receive::<U32>(stream)?);
            nbd::receive::<[u8; nbd::PADDING_BYTES]>(stream)?;
            return Ok(Offer::new(total_bytes.get(), flags.get() as u16));
        }
        _ => return Err(not_nbd()),
    }
    let flags = nbd::receive::<U16>(stream)?.get() & handshake_flag::KNOWN;
    stream.write_all(&u32::from(flags).to_be_bytes())?;
    if flags & handshake_flag::FIXED_NEW_STYLE != 0 {
        if let Some(token) = earlier {
            advise(stream, option::RECLAIM, &token)?;
        }
        if let Some((_, bytes)) = lock.as_ref().filter(|(_, bytes)| *bytes != WHOLE_DISK) {
            advise(stream, option::RANGE, [bytes.start, bytes.end].map(U64::new).as_bytes())?;
        }
        if let Some(offer) = go(stream, name, lock.map(|(kind, _)| kind))? {
            return Ok(offer);
        }
    }
    send_option(stream, option::EXPORT_NAME, name.as_bytes())?;
    let export: Export = nbd::receive(stream)?;
    if flags & handshake_flag::NO_ZEROES == 0 {
        nbd::receive::<[u8; nbd::PADDING_BYTES]>(stream)?;
    }
    Ok(Offer::new(export.total_bytes.get(), export.flags.get()))
}

fn send_option(stream: &mut impl Write, option: u32, data: &[u8]) -> io::Result<()> {
    let length_bytes = (data.len() as u32).into();
    let header = OptionHeader { magic: magic::OPTION, option: option.into(), length_bytes };
    nbd::send(stream, header.as_bytes(), data)
}

/// Sends an option about the lock. The answer is ignored: if the lock cannot be had, the `GO` that follows fails.
fn advise(stream: &mut (impl Read + Write), option: u32, data: &[u8]) -> io::Result<()> {
    send_option(stream, option, data)?;
    let header: AnswerHeader = nbd::receive(stream)?;
    nbd::receive_data(stream, header.length_bytes).map(drop)
}

/// `None` means that the server does not know `GO`.
fn go(stream: &mut (impl Read + Write), name: &str, lock: Option<LockKind>) -> io::Result<Option<Offer>> {
    let lock = lock.map(|kind| if kind == LockKind::Shared { info::SHARE } else { info::LOCK });
    let requested = Vec::from_iter(
        [info::BLOCK_SIZE, info::GEOMETRY, info::ORDERED_FLUSH].into_iter().chain(lock).map(U16::new),
    );
    let (name_bytes, count) = (U32::new(name.len() as u32), U16::new(requested.len() as u16));
    let data = [name_bytes.as_bytes(), name.as_bytes(), count.as_bytes(), requested.as_bytes()].concat();
    send_option(stream, option::GO, &data)?;
    let mut facts = Vec::new();
    for _ in 0..ANSWER_LIMIT {
        let header: AnswerHeader = nbd::receive(stream)?;
        if header.magic != magic::OPTION_REPLY || header.option != option::GO {
            break;
        }
        let data = nbd::receive_data(stream, header.length_bytes)?;
        match header.answer.get() {
            answer::INFO => facts.push(data),
            answer::ACK => return assemble(&facts).map(Some),
            answer::UNSUPPORTED => return Ok(None),
            refused @ answer::ERROR.. => {
                // The refusal matters more than whether the server hears us leave.
                let _ = send_option(stream, option::ABORT, &[]);
                return Err(refusal(refused, name, &data));
            }
            _ => break,
        }
    }
    Err(nbd::protocol_error("the server broke off NBD's handshake"))
}

fn refusal(answer: u32, name: &str, message: &[u8]) -> io::Error {
    let said = Escaped(&message[..message.len().min(200)]);
    let name = Escaped(name.as_bytes());
    let (kind, why) = match answer {
        answer::POLICY if message.starts_with(info::LOCKED.as_bytes()) => {
            (ResourceBusy, format!("{said}; unmount it or stop that program first"))
        }
        answer::POLICY if !message.is_empty() => (PermissionDenied, format!("the server refused: {said}")),
        answer::UNKNOWN_EXPORT => {
            (NotFound, format!("the server has no export \"{name}\"; `nbdinfo --list` shows its names"))
        }
        answer::TLS_REQUIRED => (Unsupported, "the server insists on TLS; reach it through a tunnel".into()),
        _ => (PermissionDenied, format!("the server refused with error {}: {said}", answer - answer::ERROR)),
    };
    io::Error::new(kind, why)
}

/// Builds the offer from the `INFO` answers to `GO`, and checks that they agree.
fn assemble(facts: &[Vec<u8>]) -> io::Result<Offer> {
    let fact = |kind: u16| facts.iter().find_map(|fact| fact.strip_prefix(&kind.to_be_bytes()));
    let numbers = |kind| Some(<[U32; 3]>::read_from_bytes(fact(kind)?).ok()?.map(U32::get));
    let export = fact(info::EXPORT).and_then(|bytes| Export::read_from_bytes(bytes).ok());
    let export = export.ok_or_else(|| nbd::protocol_error("the server did not give the export's size"))?;
    let mut offer = Offer::new(export.total_bytes.get(), export.flags.get());
    offer.orders_flushes = fact(info::ORDERED_FLUSH).is_some();
    offer.lock_token = fact(info::LOCK).and_then(|bytes| bytes.try_into().ok());
    if let Some([least, _, most]) = numbers(info::BLOCK_SIZE) {
        if !least.is_power_of_two() || least > PAGE_BYTES || most < PAGE_BYTES {
            let why = format!("the server takes requests of {least} to {most} bytes, not of 4096");
            return Err(nbd::protocol_error(why));
        }
        offer.alignment_bytes = least;
        offer.payload_limit_bytes = most.min(nbd::PAYLOAD_LIMIT_BYTES) / PAGE_BYTES * PAGE_BYTES;
    }
    if let Some([cylinders, sectors, sector_bytes]) = numbers(info::GEOMETRY) {
        let geometry = Geometry::new(cylinders, sectors, sector_bytes)?;
        if geometry.total_bytes() != offer.total_bytes {
            let why = format!("the server's {geometry} are not its {} bytes", offer.total_bytes);
            return Err(nbd::protocol_error(why));
        }
        offer.geometry = Some(geometry);
    }
    Ok(offer)
}
