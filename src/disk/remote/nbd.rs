//! The messages of the Network Block Device protocol, as its specification lays them out.
//!
//! Our additions are kinds of information that a client asks for with `GO`, which other servers ignore, options that
//! they refuse, and commands that are sent only to a server that has granted a lock.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::ops::Range;

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// The port assigned to NBD.
pub const PORT: u16 = 10809;
/// The largest read or write that a peer must accept, unless it says otherwise.
pub const PAYLOAD_LIMIT_BYTES: u32 = 32 << 20;
/// The most that we take in one option or option reply. A name has at most 4096 bytes.
pub const OPTION_LIMIT_BYTES: u32 = 16 << 10;
/// The zeros that end a handshake of the older kinds.
pub const PADDING_BYTES: usize = 124;

/// The secret with which a client that has lost its connection reclaims its lock.
pub type LockToken = [u8; 16];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockKind {
    /// Keeps writers out.
    Shared,
    /// Keeps everybody out.
    Exclusive,
}

/// What a lock covers, unless its client has named a range.
pub const WHOLE_DISK: Range<u64> = 0..u64::MAX;

pub mod magic {
    pub const GREETING: [u8; 8] = *b"NBDMAGIC";
    pub const OPTION: [u8; 8] = *b"IHAVEOPT";
    pub const OLD_STYLE: [u8; 8] = 0x4202_8186_1253_u64.to_be_bytes();
    pub const OPTION_REPLY: u64 = 0x3_e889_0455_65a9;
    pub const REQUEST: u32 = 0x2560_9513;
    pub const REPLY: u32 = 0x6744_6698;
    pub const CHUNK: u32 = 0x668e_33ef;
}

pub mod handshake_flag {
    pub const FIXED_NEW_STYLE: u16 = 1 << 0;
    pub const NO_ZEROES: u16 = 1 << 1;
    pub const KNOWN: u16 = FIXED_NEW_STYLE | NO_ZEROES;
}

pub mod option {
    pub const EXPORT_NAME: u32 = 1;
    pub const ABORT: u32 = 2;
    pub const LIST: u32 = 3;
    pub const INFO: u32 = 6;
    pub const GO: u32 = 7;
    pub const STRUCTURED_REPLY: u32 = 8;
    pub const LIST_CONTEXTS: u32 = 9;
    pub const SET_CONTEXTS: u32 = 10;
    /// Ours: move the lock that has this token to this connection, and fence the one that had it.
    pub const RECLAIM: u32 = u32::from_be_bytes(*b"PHRE");
    /// Ours: the start and the end of the bytes that the lock is to cover.
    pub const RANGE: u32 = u32::from_be_bytes(*b"PHRA");
}

pub mod answer {
    pub const ACK: u32 = 1;
    pub const SERVER: u32 = 2;
    pub const INFO: u32 = 3;
    pub const CONTEXT: u32 = 4;
    pub const ERROR: u32 = 1 << 31;
    pub const UNSUPPORTED: u32 = ERROR + 1;
    pub const POLICY: u32 = ERROR + 2;
    pub const INVALID: u32 = ERROR + 3;
    pub const TLS_REQUIRED: u32 = ERROR + 5;
    pub const UNKNOWN_EXPORT: u32 = ERROR + 6;
}

pub mod info {
    pub const EXPORT: u16 = 0;
    pub const BLOCK_SIZE: u16 = 3;
    /// Ours: the drive's cylinders, sectors and sector size.
    pub const GEOMETRY: u16 = u16::from_be_bytes(*b"PG");
    /// Ours: lock the disk until this connection ends. The answer is the lock's token.
    pub const LOCK: u16 = u16::from_be_bytes(*b"PH");
    /// Ours: the same for a shared lock. The answer is of the kind `LOCK`.
    pub const SHARE: u16 = u16::from_be_bytes(*b"PS");
    /// Ours: the server's flush also covers the writes that it has received and not yet answered.
    pub const ORDERED_FLUSH: u16 = u16::from_be_bytes(*b"PO");
    /// How the `POLICY` answer starts when another client has the lock.
    pub const LOCKED: &str = "the disk is in use";
}

pub mod export_flag {
    pub const HAS_FLAGS: u16 = 1 << 0;
    pub const READ_ONLY: u16 = 1 << 1;
    pub const SEND_FLUSH: u16 = 1 << 2;
    pub const SEND_FORCE_UNIT_ACCESS: u16 = 1 << 3;
    pub const SEND_TRIM: u16 = 1 << 5;
    pub const SEND_WRITE_ZEROES: u16 = 1 << 6;
    pub const MANY_CONNECTIONS: u16 = 1 << 8;
}

pub mod command {
    pub const READ: u16 = 0;
    pub const WRITE: u16 = 1;
    pub const DISCONNECT: u16 = 2;
    pub const FLUSH: u16 = 3;
    pub const TRIM: u16 = 4;
    pub const WRITE_ZEROES: u16 = 6;
    pub const BLOCK_STATUS: u16 = 7;
    /// Ours: make the connection's lock exclusive, or shared.
    pub const LOCK: u16 = super::info::LOCK;
    pub const SHARE: u16 = super::info::SHARE;
    /// A flag: the write is durable once it is answered.
    pub const FORCE_UNIT_ACCESS: u16 = 1 << 0;
    /// A flag of `WRITE_ZEROES`: the bytes are to stay allocated.
    pub const NO_HOLE: u16 = 1 << 1;
    /// A flag of `BLOCK_STATUS`: only the first stretch is wanted.
    pub const ONLY_ONE: u16 = 1 << 3;
}

/// The parts of a structured reply.
pub mod chunk {
    pub const NONE: u16 = 0;
    pub const DATA: u16 = 1;
    pub const BLOCK_STATUS: u16 = 5;
    pub const ERROR: u16 = (1 << 15) + 1;
    /// A flag: the reply ends with this chunk.
    pub const LAST: u16 = 1 << 0;
    /// A state in `base:allocation`.
    pub const HOLE_OF_ZEROS: u32 = 0b11;
}

pub mod error {
    pub const NOT_PERMITTED: u32 = 1;
    pub const INPUT_OUTPUT: u32 = 5;
    pub const INVALID: u32 = 22;
    pub const NO_SPACE: u32 = 28;
    pub const SHUTTING_DOWN: u32 = 108;
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct OptionHeader {
    pub magic: [u8; 8],
    pub option: U32,
    pub length_bytes: U32,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct AnswerHeader {
    pub magic: U64,
    pub option: U32,
    pub answer: U32,
    pub length_bytes: U32,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Export {
    pub total_bytes: U64,
    pub flags: U16,
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct RequestHeader {
    pub magic: U32,
    pub flags: U16,
    pub command: U16,
    pub cookie: U64,
    pub offset: U64,
    pub length_bytes: U32,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SimpleReply {
    pub magic: U32,
    pub error: U32,
    pub cookie: U64,
}

#[derive(IntoBytes, Immutable)]
#[repr(C)]
pub struct ChunkHeader {
    pub magic: U32,
    pub flags: U16,
    pub kind: U16,
    pub cookie: U64,
    pub length_bytes: U32,
}

const _: () = assert!(size_of::<OptionHeader>() == 16 && size_of::<AnswerHeader>() == 20);
const _: () =
    assert!(size_of::<Export>() == 10 && size_of::<RequestHeader>() == 28 && size_of::<SimpleReply>() == 16);

/// The peer broke the protocol.
pub fn protocol_error(why: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, why.into())
}

/// Reads one message of a fixed size.
pub fn receive<T: FromBytes + IntoBytes>(input: &mut impl Read) -> io::Result<T> {
    let mut message = T::new_zeroed();
    input.read_exact(message.as_mut_bytes())?;
    Ok(message)
}

/// Reads the data of an option, or of the answer to one.
pub fn receive_data(input: &mut impl Read, length_bytes: U32) -> io::Result<Vec<u8>> {
    if length_bytes > OPTION_LIMIT_BYTES {
        return Err(protocol_error(format!("an NBD option of {length_bytes} bytes is past the limit")));
    }
    let mut data = vec![0; length_bytes.get() as usize];
    input.read_exact(&mut data)?;
    Ok(data)
}

/// Writes a header and its payload together, without copying either.
pub fn send(output: &mut impl Write, header: &[u8], payload: &[u8]) -> io::Result<()> {
    let mut parts = &mut [IoSlice::new(header), IoSlice::new(payload)][..];
    while !parts.is_empty() {
        match output.write_vectored(parts) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(count) => IoSlice::advance_slices(&mut parts, count),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
