//! A reply on its way out: in one piece up to 64 KiB, streamed beyond that.

use std::io::{self, BufWriter, ErrorKind, Write};

const ONE_PIECE_BYTES: u64 = 64 << 10;
/// Room for a frame's length, or for a newline.
const FRAMING_BYTES: usize = 4;

/// Takes exactly the announced number of bytes. If it is not finished, the caller must close the connection.
#[must_use]
pub struct ReplyWriter<'a> {
    output: BufWriter<&'a mut dyn Write>,
    framed: bool,
    owed_bytes: u64,
}

fn misuse(why: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, why)
}

impl<'a> ReplyWriter<'a> {
    pub(super) fn begin(output: &'a mut dyn Write, framed: bool, length_bytes: u64) -> io::Result<Self> {
        let capacity_bytes = length_bytes.min(ONE_PIECE_BYTES) as usize + FRAMING_BYTES;
        let mut output = BufWriter::with_capacity(capacity_bytes, output);
        if framed {
            let length = u32::try_from(length_bytes).map_err(|_| misuse("more than a frame can hold"))?;
            output.write_all(&length.to_be_bytes())?;
        }
        Ok(Self { output, framed, owed_bytes: length_bytes })
    }

    /// Ends the reply, and sends what is left of it.
    pub fn finish(mut self) -> io::Result<()> {
        if self.owed_bytes > 0 {
            return Err(misuse("a reply fell short of its length"));
        }
        if !self.framed {
            self.output.write_all(b"\n")?;
        }
        self.output.flush()
    }
}

impl Write for ReplyWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if bytes.len() as u64 > self.owed_bytes {
            return Err(misuse("a reply ran past its length"));
        }
        let count = self.output.write(bytes)?;
        self.owed_bytes -= count as u64;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}
