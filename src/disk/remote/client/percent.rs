//! Percent-encoding, as RFC 3986 defines it for the parts of a URI.

use std::fmt::{self, Write};

/// Turns each `%XX` into its byte. Any other `%` stands for itself.
pub fn decode(text: &str) -> Vec<u8> {
    let (mut rest, mut bytes) = (text.as_bytes(), Vec::new());
    while let Some(&first) = rest.split_off_first() {
        let digits = rest.get(..2).filter(|_| first == b'%');
        match digits.and_then(|digits| hex::decode(digits).ok()) {
            Some(byte) => {
                bytes.extend(byte);
                rest = &rest[2..];
            }
            None => bytes.push(first),
        }
    }
    bytes
}

/// Shows bytes so that they can stand in a URI's path or as a parameter's value.
pub struct Encoded<'a>(pub &'a [u8]);

impl fmt::Display for Encoded<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|&byte| {
            let is_plain = byte.is_ascii_alphanumeric() || b"-._~/:@!$'()*+,=".contains(&byte);
            if is_plain { f.write_char(byte.into()) } else { write!(f, "%{byte:02X}") }
        })
    }
}
