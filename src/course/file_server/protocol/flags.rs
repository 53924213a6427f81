//! How `chattr` and `lsattr` spell a file's flags: with the letters of chattr(1).

use crate::fs::format::InodeFlags;

/// As in `+i`, `-ia` or `=d`.
#[derive(Clone, Copy)]
pub enum FlagChange {
    Add(InodeFlags),
    Remove(InodeFlags),
    Replace(InodeFlags),
}

impl FlagChange {
    pub fn parse(word: &[u8]) -> Option<Self> {
        let (sign, letters) = word.split_first()?;
        let flags =
            letters.iter().map(|&letter| InodeFlags::from_letter(letter.into())).collect::<Option<_>>()?;
        match sign {
            b'=' => Some(Self::Replace(flags)),
            _ if letters.is_empty() => None,
            b'+' => Some(Self::Add(flags)),
            b'-' => Some(Self::Remove(flags)),
            _ => None,
        }
    }

    pub fn applied_to(self, old: InodeFlags) -> InodeFlags {
        match self {
            Self::Add(flags) => old | flags,
            Self::Remove(flags) => old - flags,
            Self::Replace(flags) => flags,
        }
    }
}

pub fn shown(flags: InodeFlags) -> String {
    if flags.is_empty() { "-".into() } else { flags.letters() }
}
