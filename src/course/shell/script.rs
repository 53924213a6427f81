//! Commands from a pipe or a file, as editors save them: with CRLF, a byte-order mark or comments.

use std::io::{self, BufRead, Read};

use crate::course::file_server::protocol::MAX_REQUEST_BYTES;
use crate::saved_text::{self, WIDE_TEXT};

/// The longest request with its CRLF, and one byte that shows a line to be longer.
const READ_LIMIT_BYTES: u64 = MAX_REQUEST_BYTES as u64 + 3;

/// Passes each line of standard input to `run_line`, until that returns false.
pub fn read_script(mut run_line: impl FnMut(&[u8]) -> io::Result<bool>) -> io::Result<()> {
    let mut input = saved_text::decode(io::stdin().lock())?;
    for number in 1_u64.. {
        let mut line = Vec::new();
        if (&mut input).take(READ_LIMIT_BYTES).read_until(b'\n', &mut line)? == 0 {
            break;
        }
        if number == 1 && saved_text::is_wide(&line) {
            return Err(io::Error::other(WIDE_TEXT));
        }
        if line.len() as u64 == READ_LIMIT_BYTES && !line.ends_with(b"\n") {
            let why = format!("line {number} is longer than 64 MiB, which no request is");
            return Err(io::Error::other(why));
        }
        let request = saved_text::bare(&line);
        let is_whole_script = number == 1 && !line.ends_with(b"\n");
        if is_whole_script && request.contains(&b'\r') {
            return Err(io::Error::other("the script's lines end in CR alone; save it with LF or CRLF"));
        }
        if !run_line(request)? {
            break;
        }
    }
    Ok(())
}
