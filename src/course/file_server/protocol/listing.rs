//! One line of `ls`, as the server writes it and the shell reads it.

use std::time::{Duration, SystemTime};

use super::mode;
use crate::fs::Metadata;
use crate::fs::format::Timestamp;
use crate::text::Escaped;

/// The start of the year 10000, in seconds.
const END_OF_DATES: u64 = 253_402_300_800;

/// `metadata` is missing for a file whose inode is damaged or unreadable.
pub fn line(name: &[u8], metadata: Option<&Metadata>, owner: impl FnOnce(u32) -> String) -> String {
    let name = Escaped(name);
    let Some(file) = metadata else { return format!("?????????? ? ? ? {name}") };
    let mode = mode::letters(file.kind, file.permissions);
    format!("{mode} {} {} {} {name}", owner(file.uid), file.size, time(file.modified))
}

/// One word: the date and time in UTC or, before 1970 and after 9999, `@` and the seconds.
fn time(time: SystemTime) -> String {
    if (SystemTime::UNIX_EPOCH..SystemTime::UNIX_EPOCH + Duration::from_secs(END_OF_DATES)).contains(&time) {
        humantime::format_rfc3339_seconds(time).to_string()
    } else {
        format!("@{}", Timestamp::from(time).seconds)
    }
}

pub struct ListingLine<'a> {
    pub mode: &'a str,
    pub owner: &'a str,
    pub size: &'a str,
    pub time: &'a str,
    /// Still escaped.
    pub name: &'a str,
}

impl<'a> ListingLine<'a> {
    /// The entries in a reply to `ls`. `None` means that it is not a listing.
    pub fn all_in(reply: &'a str) -> Option<Vec<Self>> {
        reply.strip_prefix("Yes ")?.split('\n').map(Self::parse).collect()
    }

    fn parse(line: &'a str) -> Option<Self> {
        let mut fields = line.splitn(5, ' ');
        let mut next = || fields.next();
        Some(Self { mode: next()?, owner: next()?, size: next()?, time: next()?, name: next()? })
    }

    pub fn is_directory(&self) -> bool {
        self.mode.starts_with('d')
    }
}
