//! The requests of the sector protocol, from bytes to checked values. No I/O.
//!
//! A refusal carries its reason. The server logs it, and the disk shell shows it beside the `No`.

use super::framing::{Counted, Incoming};
use crate::disk::{Geometry, Sector};
use crate::text::Escaped;

/// The port of the disk server.
pub const PORT: u16 = 10356;

/// The ways in which course servers differ.
#[derive(Clone, Copy, Debug, Default)]
pub struct Dialect {
    /// `R` answers in hex, and data without a count is always hex.
    pub hex: bool,
    /// `W` takes an index in place of a cylinder and a sector.
    pub linear: bool,
    /// The reply to `I` starts with `Yes`.
    pub yes_geometry: bool,
}

/// A request that is valid on this disk. A `Write` has one whole sector. `Leave` is `E` or `Q`, and has the
/// reply that it gets in line framing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SectorCommand {
    Geometry,
    Read { sector: Sector, hex: bool },
    Write { sector: Sector, bytes: Vec<u8> },
    Leave(&'static str),
    Nbd,
}

/// The longest request: a sector in hex, and a few KiB to spare.
pub fn limit_bytes(geometry: Geometry) -> usize {
    2 * geometry.sector_bytes() + 4096
}

/// The next word of `rest`, which is left at the blank after it.
fn word<'a>(rest: &mut &'a [u8]) -> &'a [u8] {
    let text = rest.trim_ascii_start();
    let (word, after) = text.split_at(text.iter().position(u8::is_ascii_whitespace).unwrap_or(text.len()));
    *rest = after;
    word
}

/// Decimal digits and nothing else. A number too large to hold saturates.
fn decimal(word: &[u8]) -> Option<u64> {
    let push = |value: u64, digit: u32| value.saturating_mul(10).saturating_add(digit.into());
    word.first()?;
    word.iter().try_fold(0, |value, &byte| Some(push(value, char::from(byte).to_digit(10)?)))
}

/// A word as a reason shows it: quoted, and cut short if it is long.
fn quoted(word: &[u8]) -> String {
    const SHOWN_BYTES: usize = 24;
    let ellipsis = if word.len() > SHOWN_BYTES { "..." } else { "" };
    format!("\"{}{ellipsis}\"", Escaped(&word[..word.len().min(SHOWN_BYTES)]))
}

fn number_below(limit: u64, what: &str, word: &[u8]) -> Result<u64, String> {
    match decimal(word) {
        Some(number) if number < limit => Ok(number),
        Some(_) => Err(format!("{what} {} is out of range: the last is {}", quoted(word), limit - 1)),
        None if word.is_empty() => Err(format!("the {what} is missing")),
        None if is_negative(word) => Err(format!("{what} {} is negative", quoted(word))),
        None => Err(format!("{what} {} is not a number", quoted(word))),
    }
}

fn is_negative(word: &[u8]) -> bool {
    word.strip_prefix(b"-").and_then(decimal).is_some()
}

/// Reads requests for one disk.
#[derive(Clone, Copy)]
pub struct Parser {
    pub geometry: Geometry,
    pub dialect: Dialect,
}

impl Parser {
    /// Where the data of `W c s l data` starts. The place need not be valid: the data is skipped anyway.
    pub fn find_counted(self, head: &[u8]) -> Option<Counted> {
        let mut rest = head;
        if word(&mut rest) != b"W" {
            return None;
        }
        word(&mut rest);
        if !self.dialect.linear {
            word(&mut rest);
        }
        let count = word(&mut rest);
        let length_bytes = decimal(count).filter(|_| !self.is_whole_sector_in_hex(count))?;
        rest.strip_prefix(b" ").map(|data| Counted { start: head.len() - data.len(), length_bytes })
    }

    /// What a client asked for, or why it gets `No`.
    pub fn parse(self, incoming: &Incoming) -> Result<SectorCommand, String> {
        let request = match incoming {
            Incoming::Request(request) => request,
            Incoming::Short { announced_bytes, received_bytes, .. } => {
                let why = format!("the count is {announced_bytes}, but only {received_bytes} bytes follow");
                return Err(why);
            }
            _ => return Err(format!("a request holds at most {} bytes", limit_bytes(self.geometry))),
        };
        let mut rest = request.head();
        let command = match word(&mut rest) {
            b"W" => return self.write(rest, request.data()),
            b"I" => SectorCommand::Geometry,
            name @ (b"R" | b"X") => {
                let linear = !rest.trim_ascii().iter().any(u8::is_ascii_whitespace) && !rest.is_empty();
                let sector = self.place(&mut rest, linear)?;
                SectorCommand::Read { sector, hex: self.dialect.hex || name == b"X" }
            }
            b"E" => SectorCommand::Leave("Goodbye!"),
            b"Q" => SectorCommand::Leave("Goodbye."),
            b"NBD" => SectorCommand::Nbd,
            name => return Err(format!("{} is not a request: there are I, R, X, W and E", quoted(name))),
        };
        match word(&mut rest) {
            b"" => Ok(command),
            extra => Err(format!("{} is one word too many", quoted(extra))),
        }
    }

    fn place(self, rest: &mut &[u8], linear: bool) -> Result<Sector, String> {
        if linear {
            return number_below(self.geometry.total_sectors(), "index", word(rest)).map(Sector);
        }
        let per_cylinder = self.geometry.sectors_per_cylinder().into();
        let cylinder = number_below(self.geometry.cylinders().into(), "cylinder", word(rest))?;
        Ok(Sector(cylinder * per_cylinder + number_below(per_cylinder, "sector", word(rest))?))
    }

    fn write(self, mut rest: &[u8], counted: Option<&[u8]>) -> Result<SectorCommand, String> {
        let sector = self.place(&mut rest, self.dialect.linear)?;
        let mut bytes = counted.map_or_else(|| self.uncounted(rest), |data| Ok(data.to_vec()))?;
        let sector_bytes = self.geometry.sector_bytes();
        if bytes.len() > sector_bytes {
            return Err(format!("{} bytes do not fit a sector of {sector_bytes}", bytes.len()));
        }
        bytes.resize(sector_bytes, 0);
        Ok(SectorCommand::Write { sector, bytes })
    }

    /// The data of a `W` that has no count. `rest` starts at the blank before it.
    fn uncounted(self, rest: &[u8]) -> Result<Vec<u8>, String> {
        let line = rest.split(|&byte| byte == b'\n').next().unwrap_or(rest);
        let text = line.strip_suffix(b"\r").unwrap_or(line).get(1..).unwrap_or_default();
        let (trimmed, first) = (text.trim_ascii(), word(&mut { text }));
        let is_hex = !self.dialect.linear && (self.dialect.hex || self.is_whole_sector_in_hex(trimmed));
        match decimal(trimmed) {
            _ if trimmed.is_empty() => Err("the count and the data are missing".into()),
            _ if is_negative(first) => Err(format!("count {} is negative", quoted(first))),
            _ if is_hex && trimmed != b"0" => {
                hex::decode(trimmed).map_err(|_| format!("{} is not pairs of hex digits", quoted(trimmed)))
            }
            Some(0) => Ok(Vec::new()),
            Some(_) => Err(format!("the count is {}, but no data follows", quoted(trimmed))),
            None if self.dialect.linear => Err(format!("count {} is not a number", quoted(first))),
            None => Ok(text.to_vec()),
        }
    }

    fn is_whole_sector_in_hex(self, word: &[u8]) -> bool {
        word.len() == 2 * self.geometry.sector_bytes() && word.iter().all(u8::is_ascii_hexdigit)
    }
}
