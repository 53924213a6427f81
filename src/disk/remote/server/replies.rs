//! The two forms of a reply to an NBD request: simple, and structured in chunks for a client that has asked for that.

use zerocopy::IntoBytes;
use zerocopy::big_endian::{U32, U64};

use crate::disk::remote::nbd::{ChunkHeader, SimpleReply, chunk, magic};

/// The number by which a client knows `base:allocation`, our only context of metadata.
pub const ALLOCATION_ID: u32 = 1;

#[derive(Clone, Copy)]
pub struct Replier {
    pub cookie: U64,
    pub is_structured: bool,
}

impl Replier {
    /// A whole reply without data, or the end of a structured one. `error` is 0 for success.
    pub fn outcome(self, error: u32) -> Vec<u8> {
        match error {
            _ if !self.is_structured => {
                SimpleReply { magic: magic::REPLY.into(), error: error.into(), cookie: self.cookie }
                    .as_bytes()
                    .into()
            }
            0 => self.chunk(chunk::NONE, true, &[], 0),
            // The error, and a message of no bytes.
            _ => self.chunk(chunk::ERROR, true, &[&error.to_be_bytes()[..], &[0; 2]].concat(), 0),
        }
    }

    /// What goes before a piece of a structured read.
    pub fn before_data(self, offset: u64, length_bytes: usize, is_last: bool) -> Vec<u8> {
        self.chunk(chunk::DATA, is_last, &offset.to_be_bytes(), length_bytes)
    }

    /// The reply to `BLOCK_STATUS`, from the length of each stretch and whether it is a hole.
    pub fn stretches(self, stretches: &[(u32, bool)]) -> Vec<u8> {
        let describe =
            |&(length_bytes, is_hole)| [length_bytes, if is_hole { chunk::HOLE_OF_ZEROS } else { 0 }];
        let numbers = [ALLOCATION_ID].into_iter().chain(stretches.iter().flat_map(describe));
        self.chunk(chunk::BLOCK_STATUS, true, Vec::from_iter(numbers.map(U32::new)).as_bytes(), 0)
    }

    /// A chunk whose payload is `start`, and then `more_bytes` that the caller sends.
    fn chunk(self, kind: u16, is_last: bool, start: &[u8], more_bytes: usize) -> Vec<u8> {
        let header = ChunkHeader {
            magic: magic::CHUNK.into(),
            flags: if is_last { chunk::LAST } else { 0 }.into(),
            kind: kind.into(),
            cookie: self.cookie,
            length_bytes: ((start.len() + more_bytes) as u32).into(),
        };
        [header.as_bytes(), start].concat()
    }
}
