//! The server's side of NBD's fixed newstyle handshake. There is one export, and any name finds it.

use std::io::{self, Read, Write};
use std::ops::Range;

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, IntoBytes};

use super::Permission;
use super::replies::ALLOCATION_ID;
use super::shared::DiskClient;
use crate::disk::remote::nbd::{self, AnswerHeader, Export, LockKind, OptionHeader, WHOLE_DISK};
use crate::disk::remote::nbd::{answer, export_flag, handshake_flag, info, magic, option};

/// A client that is still negotiating after this many options is dropped.
const OPTION_LIMIT: usize = 64;
const ALLOCATION: &[u8] = b"base:allocation";
const PREFERRED_BLOCK_BYTES: u32 = 4096;

/// What a client has asked for so far.
#[derive(Default)]
pub struct Terms {
    is_padded: bool,
    /// What its lock is to cover.
    bytes: Range<u64>,
    pub is_structured: bool,
    /// It may send `BLOCK_STATUS`.
    pub wants_holes: bool,
}

/// `None` means that the client chose to leave.
pub fn negotiate(
    input: &mut impl Read,
    output: &mut impl Write,
    client: &DiskClient,
) -> io::Result<Option<Terms>> {
    let greeting = [&magic::GREETING[..], &magic::OPTION, &handshake_flag::KNOWN.to_be_bytes()].concat();
    output.write_all(&greeting)?;
    let flags = nbd::receive::<U32>(input)?.get();
    if flags & !u32::from(handshake_flag::KNOWN) != 0 {
        return Err(nbd::protocol_error(format!("unknown NBD client flags {flags:#x}")));
    }
    let mut terms = Terms {
        is_padded: flags & u32::from(handshake_flag::NO_ZEROES) == 0,
        bytes: WHOLE_DISK,
        ..Terms::default()
    };
    for _ in 0..OPTION_LIMIT {
        let header: OptionHeader = nbd::receive(input)?;
        if header.magic != magic::OPTION {
            return Err(nbd::protocol_error("not an NBD option"));
        }
        let data = nbd::receive_data(input, header.length_bytes)?;
        let mut answers = Answers { option: header.option, bytes: Vec::new() };
        let outcome = answers.consider(&data, client, &mut terms);
        output.write_all(&answers.bytes)?;
        if let Some(transmit) = outcome {
            return Ok(transmit.then_some(terms));
        }
    }
    Err(nbd::protocol_error("too many NBD options"))
}

fn export(client: &DiskClient) -> Export {
    use export_flag::*;
    let access = if client.is_writable() { SEND_TRIM | SEND_WRITE_ZEROES } else { READ_ONLY };
    let flags = HAS_FLAGS | SEND_FLUSH | SEND_FORCE_UNIT_ACCESS | MANY_CONNECTIONS | access;
    Export { total_bytes: client.geometry().total_bytes().into(), flags: flags.into() }
}

/// A string with its length before it, and what follows.
fn split_string(data: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length_bytes, rest) = U32::read_from_prefix(data).ok()?;
    rest.split_at_checked(length_bytes.get() as usize)
}

/// The names of the contexts that an option asks about, after the export's name.
fn queries(data: &[u8]) -> Option<Vec<&[u8]>> {
    let (count, mut rest) = U32::read_from_prefix(split_string(data)?.1).ok()?;
    let mut queries = Vec::new();
    for _ in 0..count.get() {
        let query;
        (query, rest) = split_string(rest)?;
        queries.push(query);
    }
    rest.is_empty().then_some(queries)
}

/// The kinds of information that `INFO` or `GO` asks for, after the export's name.
fn requested(data: &[u8]) -> Option<&[U16]> {
    let (count, rest) = U16::read_from_prefix(split_string(data)?.1).ok()?;
    <[U16]>::ref_from_bytes_with_elems(rest, count.get().into()).ok()
}

/// What one option is answered with.
struct Answers {
    option: U32,
    bytes: Vec<u8>,
}

impl Answers {
    fn push(&mut self, answer: u32, data: &[u8]) {
        let header = AnswerHeader {
            magic: magic::OPTION_REPLY.into(),
            option: self.option,
            answer: answer.into(),
            length_bytes: (data.len() as u32).into(),
        };
        self.bytes.extend([header.as_bytes(), data].concat());
    }

    fn push_info(&mut self, kind: u16, data: &[u8]) {
        self.push(answer::INFO, &[&kind.to_be_bytes(), data].concat());
    }

    /// Answers the option. `Some` ends the handshake, and says whether transmission begins.
    fn consider(&mut self, data: &[u8], client: &DiskClient, terms: &mut Terms) -> Option<bool> {
        if let Err(refusal) = client.check_permission(Permission::Read) {
            log::info!("{}: NBD: No: {refusal}", client.peer);
            // These two have no answer that refuses.
            if matches!(self.option.get(), option::EXPORT_NAME | option::ABORT) {
                return Some(false);
            }
            self.push(answer::POLICY, refusal.to_string().as_bytes());
            return None;
        }
        match (self.option.get(), requested(data)) {
            (option::EXPORT_NAME, _) => {
                self.bytes.extend(export(client).as_bytes());
                self.bytes
                    .extend(&[0; nbd::PADDING_BYTES][..if terms.is_padded { nbd::PADDING_BYTES } else { 0 }]);
                return Some(true);
            }
            (option::ABORT, _) => {
                self.push(answer::ACK, &[]);
                return Some(false);
            }
            (option::LIST, _) if data.is_empty() => {
                self.push(answer::SERVER, &0_u32.to_be_bytes());
                self.push(answer::ACK, &[]);
            }
            (option::STRUCTURED_REPLY, _) if data.is_empty() => {
                terms.is_structured = true;
                self.push(answer::ACK, &[]);
            }
            (option::LIST_CONTEXTS, _) if let Some(queries) = queries(data) => {
                let is_wanted =
                    queries.is_empty() || queries.iter().any(|&it| it == b"base:" || it == ALLOCATION);
                self.offer_holes(is_wanted.then_some(0));
            }
            (option::SET_CONTEXTS, _)
                if let Some(queries) = queries(data).filter(|_| terms.is_structured) =>
            {
                terms.wants_holes = queries.contains(&ALLOCATION);
                self.offer_holes(terms.wants_holes.then_some(ALLOCATION_ID));
            }
            (option::RECLAIM, _) => {
                client.reclaim(data);
                self.push(answer::ACK, &[]);
            }
            (option::RANGE, _) if let Ok([start, end]) = <[U64; 2]>::read_from_bytes(data) => {
                terms.bytes = start.get()..end.get();
                self.push(answer::ACK, &[]);
            }
            (option::INFO, Some(requested)) => self.describe(client, requested),
            (option::GO, Some(requested)) => return self.go(client, requested, terms).then_some(true),
            (option::LIST | option::INFO..=option::SET_CONTEXTS | option::RANGE, _) => {
                self.push(answer::INVALID, b"malformed option")
            }
            _ => self.push(answer::UNSUPPORTED, &[]),
        }
        None
    }

    fn offer_holes(&mut self, id: Option<u32>) {
        if let Some(id) = id {
            self.push(answer::CONTEXT, &[&id.to_be_bytes(), ALLOCATION].concat());
        }
        self.push(answer::ACK, &[]);
    }

    fn go(&mut self, client: &DiskClient, requested: &[U16], terms: &Terms) -> bool {
        let kinds = [(info::LOCK, LockKind::Exclusive), (info::SHARE, LockKind::Shared)];
        if let Some((_, kind)) = kinds.into_iter().find(|&(info, _)| requested.contains(&info.into())) {
            match client.lock(kind, terms.bytes.clone()) {
                Ok(token) => self.push_info(info::LOCK, &token),
                Err(refusal) => {
                    log::info!("{}: lock: No: {refusal}", client.peer);
                    self.push(answer::POLICY, refusal.to_string().as_bytes());
                    return false;
                }
            }
            log::info!("{}: lock: Yes", client.peer);
        }
        self.describe(client, requested);
        true
    }

    fn describe(&mut self, client: &DiskClient, requested: &[U16]) {
        self.push_info(info::EXPORT, export(client).as_bytes());
        let block_sizes = [1, PREFERRED_BLOCK_BYTES, nbd::PAYLOAD_LIMIT_BYTES];
        self.push_info(info::BLOCK_SIZE, block_sizes.map(U32::new).as_bytes());
        if requested.contains(&info::ORDERED_FLUSH.into()) {
            self.push_info(info::ORDERED_FLUSH, &[]);
        }
        if requested.contains(&info::GEOMETRY.into()) {
            let geometry = client.geometry();
            let numbers =
                [geometry.cylinders(), geometry.sectors_per_cylinder(), geometry.sector_bytes() as u32];
            self.push_info(info::GEOMETRY, numbers.map(U32::new).as_bytes());
        }
        self.push(answer::ACK, &[]);
    }
}
