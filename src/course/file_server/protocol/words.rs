//! Cutting a request into words, and writing any name as one word.
//!
//! Spaces and tabs separate words. A quote opens only at the start of a word or after a slash, so `it's` is a
//! plain name. Between single quotes every byte is itself; between double quotes a backslash starts one of
//! the escapes that replies use. A `#` that stands alone starts a comment.

use crate::text::Escaped;

/// A quote that is never closed.
#[derive(Debug, PartialEq, Eq)]
pub struct OpenQuote(pub u8);

pub struct Words<'a> {
    line: &'a [u8],
    /// Where the latest word starts and ends.
    pub start: usize,
    pub end: usize,
}

impl<'a> Words<'a> {
    pub fn new(line: &'a [u8]) -> Self {
        Self { line, start: 0, end: 0 }
    }

    fn read_word(&mut self) -> Result<Vec<u8>, OpenQuote> {
        let mut word = Vec::new();
        while let Some(&byte) = self.line.get(self.end).filter(|byte| !byte.is_ascii_whitespace()) {
            let may_open = self.end == self.start || self.line[self.end - 1] == b'/';
            self.end += 1;
            match byte {
                b'"' | b'\'' if may_open => self.read_quoted(byte, &mut word)?,
                _ => word.push(byte),
            }
        }
        Ok(word)
    }

    fn read_quoted(&mut self, quote: u8, word: &mut Vec<u8>) -> Result<(), OpenQuote> {
        while let Some(&byte) = self.line.get(self.end) {
            let escape = if quote == b'"' { escape_at(&self.line[self.end..]) } else { None };
            let (meant, length) = escape.unwrap_or((byte, 1));
            self.end += length;
            if byte == quote {
                return Ok(());
            }
            word.push(meant);
        }
        Err(OpenQuote(quote))
    }
}

impl Iterator for Words<'_> {
    type Item = Result<Vec<u8>, OpenQuote>;

    fn next(&mut self) -> Option<Self::Item> {
        let rest = self.line[self.end..].trim_ascii_start();
        if matches!(rest, [] | [b'#'] | [b'#', b' ' | b'\t', ..]) {
            return None;
        }
        self.start = self.line.len() - rest.len();
        self.end = self.start;
        Some(self.read_word())
    }
}

/// The byte that the escape at the start of `text` stands for, and the escape's length.
fn escape_at(text: &[u8]) -> Option<(u8, usize)> {
    match text {
        [b'\\', b'n', ..] => Some((b'\n', 2)),
        [b'\\', b'r', ..] => Some((b'\r', 2)),
        [b'\\', b't', ..] => Some((b'\t', 2)),
        [b'\\', byte @ (b'\\' | b'"'), ..] => Some((*byte, 2)),
        [b'\\', b'x', high, low, ..] => Some((hex::decode([*high, *low]).ok()?[0], 4)),
        _ => None,
    }
}

/// The bytes of a name that a reply shows escaped.
pub fn unescape(mut text: &[u8]) -> Vec<u8> {
    let mut name = Vec::new();
    while let Some(&first) = text.first() {
        let (byte, length) = escape_at(text).unwrap_or((first, 1));
        name.push(byte);
        text = &text[length..];
    }
    name
}

/// One word that means exactly `name`.
pub fn quote(name: &[u8]) -> String {
    format!("\"{}\"", Escaped(name).to_string().replace('"', "\\\""))
}

/// Whether `name` would be misread without quotes.
pub fn needs_quotes(name: &[u8]) -> bool {
    Escaped(name).to_string().as_bytes() != name || Words::new(name).next() != Some(Ok(name.to_vec()))
}

/// `name` as one word, with quotes only if it needs them: other servers do not know quotes.
pub fn as_word(name: &[u8]) -> String {
    if needs_quotes(name) { quote(name) } else { Escaped(name).to_string() }
}

/// Whether a line of a script holds no request.
pub fn is_blank_or_comment(line: &[u8]) -> bool {
    matches!(line.trim_ascii_start(), [] | [b'#', ..])
}

pub fn is_digits(word: &[u8]) -> bool {
    !word.is_empty() && word.iter().all(u8::is_ascii_digit)
}

/// A word as a refusal repeats it: escaped, and cut short if long.
pub fn shown(word: &[u8]) -> String {
    const SHOWN_BYTES: usize = 80;
    match word.get(..SHOWN_BYTES).filter(|_| word.len() > SHOWN_BYTES) {
        Some(start) => format!("{}...", Escaped(start)),
        None if word.is_empty() => "\"\"".into(),
        None => Escaped(word).to_string(),
    }
}
