//! Scripts and traces, as editors and shells save them.
//!
//! A byte-order mark says what the encoding is, and UTF-16 becomes UTF-8. All other bytes pass through, UTF-8 or
//! not, since names and data may be any bytes. A line ends in LF or CRLF.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, ErrorKind, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8};

pub const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
/// What to say of text that [`is_wide`].
pub const WIDE_TEXT: &str = "the script is in UTF-16 or UTF-32; save it as UTF-8";

/// Whether a first line shows UTF-16 or UTF-32 that has not been decoded.
pub fn is_wide(line: &[u8]) -> bool {
    matches!(line, [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, ..] | [_, 0, ..])
}

/// A line without its end, and without the mark that each of several joined files may start with.
pub fn bare(line: &[u8]) -> &[u8] {
    let line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line);
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    line.strip_suffix(b"\r").unwrap_or(line)
}

/// A whole text, decoded, with LF between its lines.
pub fn clean(raw: &[u8]) -> io::Result<Vec<u8>> {
    let mut text = Vec::new();
    decode(raw)?.read_to_end(&mut text)?;
    Ok(Vec::from_iter(text.split(|&byte| byte == b'\n').map(bare)).join(&b'\n'))
}

/// Decodes a text as it is read.
pub struct Decoded<R> {
    input: R,
    /// `None` if there is nothing to decode, or nothing more.
    decoder: Option<Decoder>,
    /// Decoded and not yet read.
    ready: VecDeque<u8>,
}

pub fn decode<R: BufRead>(mut input: R) -> io::Result<BufReader<Decoded<R>>> {
    let wide = Encoding::for_bom(input.fill_buf()?).filter(|(encoding, _)| *encoding != UTF_8);
    let decoder = wide.map(|(encoding, _)| encoding.new_decoder_with_bom_removal());
    Ok(BufReader::new(Decoded { input, decoder, ready: VecDeque::new() }))
}

impl<R: BufRead> Read for Decoded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(decoder) = self.decoder.as_mut().filter(|_| self.ready.is_empty()) {
            let (raw, mut piece) = (self.input.fill_buf()?, [0; 4096]);
            let is_last = raw.is_empty();
            let (outcome, taken, length) =
                decoder.decode_to_utf8_without_replacement(raw, &mut piece, is_last);
            self.input.consume(taken);
            self.decoder.take_if(|_| is_last);
            if let DecoderResult::Malformed(..) = outcome {
                return Err(io::Error::new(ErrorKind::InvalidData, "not valid UTF-16; save it as UTF-8"));
            }
            self.ready.extend(&piece[..length]);
        }
        if self.ready.is_empty() { self.input.read(buffer) } else { self.ready.read(buffer) }
    }
}

#[cfg(test)]
mod tests {
    use super::clean;

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let text = "a\né😀\n".repeat(5000);
        let saved = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let wide = |order: fn(u16) -> [u8; 2]| Vec::from_iter(saved.encode_utf16().flat_map(order));
        for raw in [text.as_bytes(), saved.as_bytes(), &wide(u16::to_le_bytes), &wide(u16::to_be_bytes)] {
            assert_eq!(clean(raw).unwrap(), text.as_bytes());
        }
    }

    #[test]
    fn other_bytes_pass_through_and_broken_utf16_does_not() {
        assert_eq!(clean(b"\xef\xbb\xbfa\xff\r\xe9\r\n").unwrap(), b"a\xff\r\xe9\n");
        assert!(clean(b"\xff\xfea\0b").is_err() && clean(b"\xff\xfe\0\xd8a\0").is_err());
    }
}
