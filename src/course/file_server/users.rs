//! The user table: a file that has no name, so that neither front end can read it.
//!
//! It is empty, or the line `platterfs users 1` and then a line `UID HASH NAME` for each user. The
//! administrator's has uid 0. A line that cannot be read is kept, and skipped. A line `retired UID`
//! has the highest uid of a deleted user, whose files no new user may inherit. Each edit is one `replace_range`,
//! so a crash leaves the old table or the new one.

use std::ops::Range;

use super::protocol::refusal::{Outcome, Refusal};
use super::protocol::words::is_digits;
use crate::fs::format::MAX_NAME_BYTES;
use crate::fs::{FileSystem, User};
use crate::text::Escaped;

pub const ADMINISTRATOR: &str = "root";
const HEADER: &str = "platterfs users 1\n";
const RETIRED: &str = "retired ";
pub const MAX_USERS: usize = 10_000;
/// Room for the most users, with the longest names.
const MAX_TABLE_BYTES: u64 = 4 << 20;

pub struct Account {
    pub uid: u32,
    pub name: String,
    pub hash: String,
    /// Where its line lies in the file.
    line: Range<u64>,
}

impl Account {
    fn parse(line: &[u8], start: u64) -> Option<Self> {
        let mut fields = str::from_utf8(line).ok()?.strip_suffix('\n')?.splitn(3, ' ');
        let (uid, hash, name) = (fields.next()?.parse().ok()?, fields.next()?, fields.next()?);
        let is_valid = if uid == 0 { name == ADMINISTRATOR } else { check_name(name.as_bytes()).is_ok() };
        let line = start..start + line.len() as u64;
        is_valid.then(|| Self { uid, name: name.into(), hash: hash.into(), line })
    }
}

/// The table as it was read at one moment.
#[derive(Default)]
pub struct UserTable {
    pub accounts: Vec<Account>,
    pub retired: u32,
    text: Vec<u8>,
    size_bytes: u64,
    /// The last line has no newline.
    lacks_newline: bool,
}

impl UserTable {
    pub fn read(file_system: &FileSystem) -> Outcome<Self> {
        let Some(file) = file_system.user_table()? else { return Ok(Self::default()) };
        let snapshot = file_system.snapshot(&User::ROOT, file.inode())?;
        let bytes = snapshot.read(0, MAX_TABLE_BYTES as usize)?;
        if snapshot.size() > MAX_TABLE_BYTES || !(bytes.is_empty() || bytes.starts_with(HEADER.as_bytes())) {
            return Err(Refusal::because("the user table is damaged, or needs a newer platterfs"));
        }
        let mut table = Self::default();
        for line in bytes.split_inclusive(|&byte| byte == b'\n') {
            table.accounts.extend(Account::parse(line, table.size_bytes));
            table.retired = table.retired.max(retired_in(line).unwrap_or(0));
            table.size_bytes += line.len() as u64;
            table.lacks_newline = !line.ends_with(b"\n");
        }
        Ok(Self { text: bytes.to_vec(), ..table })
    }

    pub fn by_name(&self, name: &[u8]) -> Option<&Account> {
        self.accounts.iter().find(|account| account.name.as_bytes() == name)
    }

    /// Never the administrator, whose uid comes from the server's settings.
    pub fn by_uid(&self, uid: u32) -> Option<&Account> {
        self.accounts.iter().find(|account| account.uid == uid && uid != 0)
    }

    /// Writes a user's line, in place of the one that has the same name, and makes it durable.
    pub fn store(&self, file_system: &FileSystem, uid: u32, name: &str, hash: &str) -> Outcome {
        let (place, before) = match self.by_name(name.as_bytes()) {
            Some(account) => (account.line.clone(), ""),
            None if self.accounts.len() >= MAX_USERS => {
                return Err(Refusal::because(format!("the disk has {MAX_USERS} users, which is the limit")));
            }
            None if self.size_bytes == 0 => (0..0, HEADER),
            None => (self.size_bytes..self.size_bytes, if self.lacks_newline { "\n" } else { "" }),
        };
        replace_range(file_system, place, format!("{before}{uid} {hash} {name}\n").as_bytes())
    }

    /// Removes a user's line, retires their uid, and makes that durable.
    pub fn delete(&self, file_system: &FileSystem, account: &Account) -> Outcome {
        let (before, after) =
            (&self.text[HEADER.len()..account.line.start as usize], &self.text[account.line.end as usize..]);
        let lines = [before, after].into_iter().flat_map(|part| part.split_inclusive(|&byte| byte == b'\n'));
        let mut text = format!("{HEADER}{RETIRED}{}\n", self.retired.max(account.uid)).into_bytes();
        text.extend(lines.filter(|line| retired_in(line).is_none()).flatten());
        replace_range(file_system, 0..self.size_bytes, &text)
    }

    /// Takes back the lines added since this was read. It needs no free space.
    pub fn take_back_additions(&self, file_system: &FileSystem) -> Outcome {
        replace_range(file_system, self.size_bytes..u64::MAX, b"")
    }
}

fn retired_in(line: &[u8]) -> Option<u32> {
    str::from_utf8(line).ok()?.strip_prefix(RETIRED)?.trim_end().parse().ok()
}

fn replace_range(file_system: &FileSystem, place: Range<u64>, text: &[u8]) -> Outcome {
    let file = file_system.ensure_user_table()?;
    let removed_bytes = place.end - place.start;
    file_system.replace_range(&User::ROOT, file.inode(), place.start, removed_bytes, text)?;
    Ok(file_system.fsync(&User::ROOT, file.inode())?)
}

/// A new user's name, which is also their home's, and one word in a listing.
pub fn check_name(name: &[u8]) -> Outcome<&str> {
    let text = str::from_utf8(name).unwrap_or_default();
    let is_plain = Escaped(name).to_string() == text && !text.contains(char::is_whitespace);
    Err(Refusal::misuse(match text {
        ADMINISTRATOR => "root is the administrator's name",
        _ if is_digits(name.strip_prefix(b"-").unwrap_or(name)) => "a user's name cannot be a number",
        _ if name.len() > MAX_NAME_BYTES => "name too long",
        _ if !is_plain || text.contains('/') => "a user's name cannot hold slashes, spaces or control bytes",
        "" | "." | ".." => "a user's name cannot be empty, . or ..",
        _ => return Ok(text),
    }))
}
