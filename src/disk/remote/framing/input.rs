//! The bytes that have arrived and are not yet part of a request.

use std::io::{self, ErrorKind, Read};
use std::time::Duration;

use crate::disk::remote::net::Wire;

/// One read asks for as much as has come of the request so far, within these bounds.
const MIN_READ_BYTES: usize = 4 << 10;
const MAX_READ_BYTES: usize = 256 << 10;

pub(super) struct Input<W> {
    wire: W,
    bytes: Vec<u8>,
    ended: bool,
}

impl<W: Wire> Input<W> {
    pub fn new(wire: W) -> Self {
        Self { wire, bytes: Vec::new(), ended: false }
    }

    pub fn wire(&mut self) -> &mut W {
        &mut self.wire
    }

    pub fn pending(&self) -> &[u8] {
        &self.bytes
    }

    /// Waits for more. False means that the stream has ended, or was silent for `timeout`.
    pub fn fill(&mut self, timeout: Option<Duration>) -> io::Result<bool> {
        if self.ended || !timeout.map_or(Ok(true), |timeout| self.wire.wait(timeout))? {
            return Ok(false);
        }
        let known = self.bytes.len();
        self.bytes.resize(known + known.clamp(MIN_READ_BYTES, MAX_READ_BYTES), 0);
        let outcome = loop {
            match self.wire.read(&mut self.bytes[known..]) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                outcome => break outcome,
            }
        };
        self.bytes.truncate(known + outcome.as_ref().unwrap_or(&0));
        let count = outcome?;
        // If this side cut the input, the last line may be incomplete. It must not run: the first half of
        // `rmdir -r a/b` removes all of `a`.
        if count == 0 && !self.bytes.is_empty() && self.wire.is_cut_off() {
            return Err(io::Error::new(ErrorKind::ConnectionAborted, "closed in the middle of a request"));
        }
        self.ended = count == 0;
        Ok(!self.ended)
    }

    /// Waits until `length_bytes` are here. False is as for [`Input::fill`].
    pub fn fill_to(&mut self, length_bytes: usize, timeout: Option<Duration>) -> io::Result<bool> {
        while self.bytes.len() < length_bytes {
            if !self.fill(timeout)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn skip(&mut self, length_bytes: usize) {
        self.bytes.drain(..length_bytes);
    }

    /// Hands over the first bytes with the buffer they are in, so a large request is never copied.
    pub fn take_front(&mut self, length_bytes: usize) -> Vec<u8> {
        let rest = self.bytes.split_off(length_bytes);
        std::mem::replace(&mut self.bytes, rest)
    }
}

impl<W: Wire> Read for Input<W> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.bytes.is_empty() {
            return self.wire.read(buffer);
        }
        let count = self.bytes.as_slice().read(buffer)?;
        self.skip(count);
        Ok(count)
    }
}
