//! The values that steps take, each with a spelling that is one word of plain ASCII and can be read back.

use std::any::Any;
use std::fmt::{self, Display, Write};
use std::str::FromStr;

use anyhow::{Context, Error, Result, ensure};

use super::path::Inside;
use crate::text::Escaped;

/// Something that a call may change, and that is therefore looked at before and after it.
#[derive(Clone, PartialEq)]
pub enum Object {
    Path(Inside),
    File(FileSlot),
}

impl Object {
    /// What an argument names, if it is a path or an open file.
    pub fn named_by(argument: &dyn Any) -> Option<Self> {
        let path = argument.downcast_ref::<Inside>().cloned().map(Self::Path);
        path.or(argument.downcast_ref::<FileSlot>().copied().map(Self::File))
    }
}

/// A number below `LIMIT`.
#[derive(Clone, Copy, PartialEq)]
pub struct Below<const LIMIT: usize>(pub usize);

pub const SLOTS: usize = 6;
/// One of the places in which open files are kept.
pub type FileSlot = Below<SLOTS>;

/// Unlike [`SLOTS`], which makes the two kinds of slot two types.
pub const HANDLE_SLOTS: usize = 8;
/// One of the places in which file handles are kept.
pub type HandleSlot = Below<HANDLE_SLOTS>;

pub const LENGTH_LIMIT: usize = 4 << 20;
/// A number of bytes to transfer.
pub type Length = Below<LENGTH_LIMIT>;

impl<const LIMIT: usize> FromStr for Below<LIMIT> {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let number = text.parse()?;
        ensure!(number < LIMIT, "must be below {LIMIT}");
        Ok(Self(number))
    }
}

impl<const LIMIT: usize> Display for Below<LIMIT> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Permission bits.
#[derive(Clone, Copy)]
pub struct Octal(pub u32);

impl FromStr for Octal {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let bits = u32::from_str_radix(text, 8)?;
        ensure!(bits <= 0o7777, "must be at most 7777");
        Ok(Self(bits))
    }
}

impl Display for Octal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:o}", self.0)
    }
}

/// Any bytes. `%ff` is a byte in hexadecimal, and `n{255}` is 255 times `n`.
#[derive(Clone, PartialEq)]
pub struct Bytes(pub Vec<u8>);

impl Bytes {
    const LIMIT: usize = 1 << 17;
    const SHORTEST_RUN: usize = 6;
}

impl FromStr for Bytes {
    type Err = Error;

    fn from_str(mut text: &str) -> Result<Self> {
        let mut bytes = Vec::new();
        while let Some(first) = text.chars().next() {
            text = &text[first.len_utf8()..];
            if first == '%' {
                let (digits, rest) = text.split_at_checked(2).context("`%` needs two hexadecimal digits")?;
                bytes.push(u8::from_str_radix(digits, 16)?);
                text = rest;
            } else if first == '{' {
                let (count, rest) = text.split_once('}').context("`{` is not closed")?;
                let byte = bytes.pop().context("`{` needs a byte before it")?;
                let length = bytes.len().saturating_add(count.parse()?);
                ensure!(length <= Self::LIMIT, "longer than {} bytes", Self::LIMIT);
                bytes.resize(length, byte);
                text = rest;
            } else {
                bytes.extend(first.encode_utf8(&mut [0; 4]).bytes());
            }
        }
        Ok(Self(bytes))
    }
}

impl Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for run in self.0.chunk_by(|left, right| left == right) {
            let abridged = run.len() >= Self::SHORTEST_RUN;
            for &byte in if abridged { &run[..1] } else { run } {
                if byte.is_ascii_alphanumeric() || b"./_-:,".contains(&byte) {
                    f.write_char(byte.into())?;
                } else {
                    write!(f, "%{byte:02x}")?;
                }
            }
            if abridged {
                write!(f, "{{{}}}", run.len())?;
            }
        }
        Ok(())
    }
}

/// Constants by their C names, as in `O_RDWR|O_CREAT`.
#[derive(Clone)]
pub struct Flags {
    names: String,
    pub bits: u32,
}

macro_rules! constants {
    ($($name:ident)*) => { &[("0", 0), $((stringify!($name), libc::$name as i64)),*] };
}

pub const CONSTANTS: &[(&str, i64)] = constants!(
    O_RDONLY O_WRONLY O_RDWR O_CREAT O_EXCL O_TRUNC O_APPEND O_DIRECT O_SYNC O_DSYNC O_NOFOLLOW O_DIRECTORY
    O_NOATIME O_TMPFILE FALLOC_FL_KEEP_SIZE FALLOC_FL_PUNCH_HOLE FALLOC_FL_ZERO_RANGE SEEK_DATA SEEK_HOLE SEEK_END
    RENAME_NOREPLACE RENAME_EXCHANGE RENAME_WHITEOUT AT_SYMLINK_NOFOLLOW AT_SYMLINK_FOLLOW XATTR_CREATE XATTR_REPLACE
    LOCK_SH LOCK_EX LOCK_UN F_RDLCK F_WRLCK F_UNLCK R_OK W_OK X_OK S_IFREG S_IFIFO S_IFSOCK S_IFCHR S_IFBLK
);

impl FromStr for Flags {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut bits = 0;
        for name in text.split('|') {
            let constant = CONSTANTS.iter().find(|(known, _)| *known == name);
            bits |= constant.with_context(|| format!("unknown constant `{}`", Escaped(name.as_bytes())))?.1
                as u32;
        }
        Ok(Self { names: text.into(), bits })
    }
}

impl Display for Flags {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.names.fmt(f)
    }
}
