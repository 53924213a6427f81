//! Printing a report, and commands in it that the reader can paste into a shell.

use std::io::{self, Write};

use crate::text::Escaped;

/// Prints a line of the report. A closed pipe is ignored, since the exit status still gives the result.
pub fn say(line: impl std::fmt::Display) {
    let _ = writeln!(io::stdout(), "{line}");
}

/// `bytes` as one word for the shell.
pub fn quoted(bytes: &[u8]) -> String {
    let word = printable(bytes).and_then(|text| shlex::try_quote(text).ok());
    word.map_or_else(|| format!("\"$({})\"", printf(bytes)), String::from)
}

/// `bytes` as text, unless some of them would act on a terminal.
pub fn printable(bytes: &[u8]) -> Option<&str> {
    let text = str::from_utf8(bytes).ok()?;
    text.split(['\n', '\t', '\\']).all(|part| Escaped(part.as_bytes()).to_string() == part).then_some(text)
}

/// A command that prints exactly `bytes`.
pub fn printf(bytes: &[u8]) -> String {
    let plain = |byte: u8| (b' '..=b'~').contains(&byte) && !b"'\\%-".contains(&byte);
    let escape =
        |&byte: &u8| if plain(byte) { char::from(byte).to_string() } else { format!("\\{byte:03o}") };
    format!("printf '{}'", bytes.iter().map(escape).collect::<String>())
}
