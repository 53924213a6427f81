//! Names are arbitrary bytes. This is how they reach a terminal, a log or a page as plain text.

use std::ffi::OsStr;
use std::fmt::{self, Write};
use std::os::unix::ffi::OsStrExt;

/// Shows bytes as text, with control characters, backslashes and invalid UTF-8 escaped.
#[derive(Clone, Copy)]
pub struct Escaped<'a>(pub &'a [u8]);

/// Characters that reorder or break the text around them.
fn disturbs_layout(character: char) -> bool {
    matches!(character, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for character in chunk.valid().chars() {
                if character.is_control() || character == '\\' || disturbs_layout(character) {
                    write!(f, "{}", character.encode_utf8(&mut [0; 4]).as_bytes().escape_ascii())?;
                } else {
                    f.write_char(character)?;
                }
            }
            write!(f, "{}", chunk.invalid().escape_ascii())?;
        }
        Ok(())
    }
}

/// A path or a word of the user's, as it appears in a message.
pub fn shown(text: &(impl AsRef<OsStr> + ?Sized)) -> Escaped<'_> {
    Escaped(text.as_ref().as_bytes())
}

/// `1 step`, `2 steps`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::Escaped;

    #[test]
    fn only_what_could_mislead_is_escaped() {
        assert_eq!(Escaped("naïve 'x'".as_bytes()).to_string(), "naïve 'x'");
        assert_eq!(Escaped(b"a\n\x1b[2J\xff\\").to_string(), r"a\n\x1b[2J\xff\\");
        assert_eq!(Escaped("\u{202e}".as_bytes()).to_string(), r"\xe2\x80\xae");
    }
}
