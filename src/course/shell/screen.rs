//! Showing replies. A pipe gets their exact bytes. A terminal gets text, with control bytes escaped.

use std::io::{self, IsTerminal, Write};

use crate::course::file_server::protocol::listing::ListingLine;
use crate::text::Escaped;

const DIRECTORY_COLOUR: &str = "\x1b[1;34m";
const PLAIN: &str = "\x1b[0m";

pub struct Screen {
    is_terminal: bool,
    has_colour: bool,
    is_amid_line: bool,
    /// The start of a character whose end is in the next piece.
    held_back: Vec<u8>,
}

/// Bytes as text that cannot steer a terminal. Newlines, tabs and backslashes stay as they are.
pub fn escape_controls(bytes: &[u8]) -> String {
    let mut text = String::new();
    for part in bytes.split_inclusive(|byte| b"\n\t\\".contains(byte)) {
        let kept = part.last().filter(|byte| b"\n\t\\".contains(byte));
        text += &Escaped(&part[..part.len() - kept.iter().count()]).to_string();
        text.extend(kept.map(|&byte| char::from(byte)));
    }
    text
}

impl Screen {
    pub fn new() -> Self {
        let is_terminal = io::stdout().is_terminal();
        let is_declined = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty())
            || std::env::var_os("TERM").is_some_and(|name| name == "dumb");
        let has_colour = is_terminal && !is_declined;
        Self { is_terminal, has_colour, is_amid_line: false, held_back: Vec::new() }
    }

    /// A whole reply, on a line of its own even if the one before was broken off.
    pub fn line(&mut self, reply: &[u8]) -> io::Result<()> {
        if self.is_amid_line {
            self.end_line()?;
        }
        self.piece(reply)?;
        self.end_line()
    }

    pub fn piece(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.is_amid_line = true;
        if !self.is_terminal {
            return io::stdout().write_all(bytes);
        }
        let mut bytes = [&self.held_back, bytes].concat();
        let unfinished_bytes = bytes.utf8_chunks().last().map_or(0, |chunk| chunk.invalid().len());
        self.held_back = bytes.split_off(bytes.len() - unfinished_bytes);
        io::stdout().write_all(escape_controls(&bytes).as_bytes())
    }

    pub fn end_line(&mut self) -> io::Result<()> {
        self.is_amid_line = false;
        writeln!(io::stdout(), "{}", escape_controls(&std::mem::take(&mut self.held_back)))
    }

    /// The reply to `ls`: at a terminal, in columns and with directories coloured.
    pub fn listing(&mut self, reply: &[u8]) -> io::Result<()> {
        let text = if self.is_terminal { escape_controls(reply) } else { String::new() };
        let Some(lines) = ListingLine::all_in(&text) else { return self.line(reply) };
        let widest = |field: fn(&ListingLine) -> usize| lines.iter().map(field).max().unwrap_or(0).min(255);
        let (owner_width, size_width) =
            (widest(|line| line.owner.chars().count()), widest(|line| line.size.len()));
        lines.iter().try_for_each(|line| {
            let ListingLine { mode, owner, size, time, name } = line;
            let (on, off) =
                if self.has_colour && line.is_directory() { (DIRECTORY_COLOUR, PLAIN) } else { ("", "") };
            writeln!(io::stdout(), "{mode} {owner:<owner_width$} {size:>size_width$} {time} {on}{name}{off}")
        })
    }
}
