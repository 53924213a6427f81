//! A peer that follows a script, so that tests and fuzzers need neither sockets nor clocks.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::time::Duration;

use crate::disk::remote::net::Wire;

/// Sends its parts one read at a time, then ends. An empty part is a silence that outlasts any wait.
pub struct ScriptedPeer {
    parts: VecDeque<VecDeque<u8>>,
    /// Each piece that was written to it.
    pub heard: Vec<Vec<u8>>,
}

impl ScriptedPeer {
    /// A peer that will send `parts`.
    pub fn new(parts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        let parts = parts.into_iter().map(|part| part.as_ref().to_vec().into()).collect();
        Self { parts, heard: Vec::new() }
    }
}

impl Read for ScriptedPeer {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.parts.pop_front_if(|part| part.is_empty()).is_some() {}
        let Some(part) = self.parts.front_mut() else { return Ok(0) };
        let count = part.read(buffer)?;
        self.parts.pop_front_if(|part| part.is_empty());
        Ok(count)
    }
}

impl Write for ScriptedPeer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.heard.push(bytes.to_vec());
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Wire for &mut ScriptedPeer {
    fn wait(&mut self, _: Duration) -> io::Result<bool> {
        Ok(self.parts.pop_front_if(|part| part.is_empty()).is_none())
    }
}
