//! The three ways to write a mode for `chmod`, and the way a mode is shown.

use super::words::is_digits;
use crate::fs::format::FileKind;

const OWNER_AND_SPECIAL_BITS: u16 = 0o7700;
const SPECIAL_BITS: u16 = 0o7000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Octal(u16),
    /// What all but the owner may do: 0 nothing, 1 read, 2 read and write.
    Sharing(u16),
    /// The owner's rwx in the low three bits, and everyone else's in the next three.
    Mask(u16),
}

impl Mode {
    pub fn parse(word: &[u8]) -> Option<Self> {
        let digits = str::from_utf8(word).ok().filter(|_| is_digits(word))?;
        match (digits.len(), digits.parse().ok()?) {
            (3 | 4, _) => u16::from_str_radix(digits, 8).ok().map(Self::Octal),
            (1 | 2, level @ 0..=2) => Some(Self::Sharing(level)),
            (1 | 2, mask @ 3..=63) => Some(Self::Mask(mask)),
            _ => None,
        }
    }

    /// The permissions that a file gets. "Everyone else" is both the group and the others.
    pub fn applied_to(self, kind: FileKind, permissions: u16) -> u16 {
        let everyone_else = |rwx: u16| rwx << 3 | rwx;
        match self {
            Self::Octal(permissions) => permissions,
            Self::Sharing(level) => {
                let choices = if kind == FileKind::Directory { [0, 5, 7] } else { [0, 4, 6] };
                permissions & OWNER_AND_SPECIAL_BITS | everyone_else(choices[usize::from(level)])
            }
            Self::Mask(mask) => permissions & SPECIAL_BITS | (mask & 7) << 6 | everyone_else(mask >> 3),
        }
    }
}

/// The type and permissions as `ls -l` shows them: `drwxr-xr-x`.
pub fn letters(kind: FileKind, permissions: u16) -> String {
    let mut letters = String::from(match kind {
        FileKind::File => '-',
        FileKind::Directory => 'd',
        FileKind::Symlink => 'l',
        FileKind::Fifo => 'p',
        FileKind::Socket => 's',
        FileKind::CharacterDevice => 'c',
        FileKind::BlockDevice => 'b',
    });
    for (shift, special_bit, special) in [(6, 0o4000, 's'), (3, 0o2000, 's'), (0, 0o1000, 't')] {
        let has = |bit: u16| permissions >> shift & bit != 0;
        letters.push(if has(4) { 'r' } else { '-' });
        letters.push(if has(2) { 'w' } else { '-' });
        letters.push(match (has(1), permissions & special_bit != 0) {
            (true, true) => special,
            (false, true) => special.to_ascii_uppercase(),
            (true, false) => 'x',
            (false, false) => '-',
        });
    }
    letters
}
