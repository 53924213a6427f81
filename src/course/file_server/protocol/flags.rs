//! How `chattr` and `lsattr` spell a file's flags: with the letters of chattr(1).

use crate::fs::format::InodeFlags;

/// As in `+i`, `-ia` or `=d`.
#[derive(Clone, Copy)]
pub struct FlagChange {
    cleared: InodeFlags,
    set: InodeFlags,
}

impl FlagChange {
    pub fn parse(word: &[u8]) -> Option<Self> {
        let (sign, letters) = word.split_first()?;
        let flags =
            letters.iter().map(|&letter| InodeFlags::from_letter(letter.into())).collect::<Option<_>>()?;
        match sign {
            b'=' => Some(Self { cleared: InodeFlags::all(), set: flags }),
            _ if letters.is_empty() => None,
            b'+' => Some(Self { cleared: InodeFlags::empty(), set: flags }),
            b'-' => Some(Self { cleared: flags, set: InodeFlags::empty() }),
            _ => None,
        }
    }

    pub fn applied_to(self, old: InodeFlags) -> InodeFlags {
        (old - self.cleared) | self.set
    }
}

pub fn shown(flags: InodeFlags) -> String {
    if flags.is_empty() { "-".into() } else { flags.letters() }
}
