//! An ordered list of named values. Both the text and the JSON of a view are written from it, so they agree.

use std::fmt::{self, Display};
use std::io::{self, Write};

use serde::{Serialize, Serializer};

use super::Style;
use crate::fs::format::{BlockNo, FileBlock, InodeNo, Layout};
use crate::text::Escaped;

#[derive(Serialize)]
#[serde(untagged)]
pub enum SheetValue {
    Nothing,
    Flag(bool),
    Number(u64),
    /// Whatever came from the disk has been escaped.
    Text(String),
    Numbers(Vec<u64>),
    /// Rows with the same names.
    Table(Vec<Sheet>),
    #[serde(serialize_with = "as_hex")]
    Bytes(Vec<u8>),
}

fn as_hex<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&hex::encode(bytes))
}

macro_rules! values_from {
    ($($source:ty => $convert:expr),* $(,)?) => {$(
        impl From<$source> for SheetValue {
            fn from(value: $source) -> Self {
                $convert(value)
            }
        }
    )*};
}
values_from! {
    bool => Self::Flag,
    u64 => Self::Number,
    u32 => |number: u32| Self::Number(number.into()),
    usize => |number| Self::Number(number as u64),
    BlockNo => |BlockNo(number)| Self::Number(number),
    FileBlock => |FileBlock(number)| Self::Number(number),
    InodeNo => |InodeNo(number)| Self::Number(number),
    String => Self::Text,
    Escaped<'_> => |bytes: Escaped| Self::Text(bytes.to_string()),
    &str => |text: &str| Self::Text(text.into()),
}

impl<T: Into<SheetValue>> From<Option<T>> for SheetValue {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Nothing, Into::into)
    }
}

impl Display for SheetValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nothing | Self::Table(_) | Self::Bytes(_) => f.write_str("-"),
            Self::Flag(flag) => f.write_str(if *flag { "yes" } else { "no" }),
            Self::Number(number) => number.fmt(f),
            Self::Text(text) => f.write_str(text),
            Self::Numbers(numbers) => {
                f.write_str(&Vec::from_iter(numbers.iter().map(u64::to_string)).join(" "))
            }
        }
    }
}

#[derive(Default)]
pub struct Sheet(Vec<(&'static str, SheetValue)>);

impl Serialize for Sheet {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}

impl Sheet {
    /// Starts with a block's number, and the cylinder and sector at which it begins.
    pub fn at(layout: &Layout, block: BlockNo) -> Self {
        Self::default().with_place(layout, block)
    }

    pub fn with_place(self, layout: &Layout, block: BlockNo) -> Self {
        let (cylinder, sector) = layout.geometry().locate(layout.sector_of(block));
        self.with("block", block).with("cylinder", cylinder).with("sector", sector)
    }

    pub fn with(mut self, name: &'static str, value: impl Into<SheetValue>) -> Self {
        self.0.push((name, value.into()));
        self
    }

    /// Says what is wrong, or that nothing is.
    pub fn with_damage(self, damage: Option<impl ToString>) -> Self {
        self.with("damage", damage.map(|damage| damage.to_string()))
    }

    pub fn with_table(self, name: &'static str, rows: impl IntoIterator<Item = Self>) -> Self {
        self.with(name, SheetValue::Table(rows.into_iter().collect()))
    }

    pub fn write(&self, style: Style, out: &mut dyn Write) -> io::Result<()> {
        if style == Style::Json {
            serde_json::to_writer(&mut *out, self)?;
            return writeln!(out);
        }
        let width = self.0.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
        for (name, value) in &self.0 {
            if !matches!(value, SheetValue::Table(_) | SheetValue::Bytes(_)) {
                writeln!(out, "{:width$}  {value}", name.replace('_', " "))?;
            }
        }
        self.0.iter().try_for_each(|(name, value)| match value {
            SheetValue::Table(rows) if !rows.is_empty() => write_table(name, rows, out),
            SheetValue::Bytes(bytes) => write_dump(name, bytes, out),
            _ => Ok(()),
        })
    }
}

fn write_table(name: &str, rows: &[Sheet], out: &mut dyn Write) -> io::Result<()> {
    let heading = rows[0].0.iter().map(|(name, _)| name.replace('_', " ")).collect();
    let cells = rows.iter().map(|row| row.0.iter().map(|(_, value)| value.to_string()).collect());
    let lines: Vec<Vec<String>> = [heading].into_iter().chain(cells).collect();
    let width_of = |column: usize| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
    // A cell that is wider than this only pushes its own row out of line.
    let widths: Vec<_> = (0..lines[0].len()).map(|column| width_of(column).min(40)).collect();
    writeln!(out, "\n{}:", name.replace('_', " "))?;
    for line in &lines {
        let padded: String =
            line.iter().zip(&widths).map(|(cell, width)| format!("  {cell:width$}")).collect();
        writeln!(out, "{}", padded.trim_end())?;
    }
    Ok(())
}

/// Sixteen bytes a line. A star stands for lines that repeat the one above.
fn write_dump(name: &str, bytes: &[u8], out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "\n{name}:")?;
    let lines: Vec<_> = bytes.chunks(16).enumerate().collect();
    for alike in lines.chunk_by(|a, b| a.1 == b.1) {
        let (index, line) = alike[0];
        let digits: String = line.iter().map(|byte| format!(" {byte:02x}")).collect();
        let shown = |&byte: &u8| if byte.is_ascii_graphic() || byte == b' ' { byte as char } else { '.' };
        writeln!(out, "  {:04x} {digits}  |{}|", index * 16, String::from_iter(line.iter().map(shown)))?;
        if alike.len() > 1 {
            writeln!(out, "  *")?;
        }
    }
    Ok(())
}
