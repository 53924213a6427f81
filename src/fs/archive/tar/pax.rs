//! The records of a pax header, and how times, xattrs and chattr's flags are spelt in them.

use std::io;
use std::time::{Duration, SystemTime};

use base64ct::{Base64Unpadded, Encoding};
use percent_encoding::percent_decode;

use super::{damaged, number};
use crate::fs::format::InodeFlags;

const XATTR: &[u8] = b"SCHILY.xattr.";
/// bsdtar's own spelling, with the value in base 64.
const ENCODED_XATTR: &[u8] = b"LIBARCHIVE.xattr.";
pub const FLAGS: &[u8] = b"SCHILY.fflags";
const FLAG_NAMES: [(&str, InodeFlags); 11] = [
    ("sappnd", InodeFlags::APPEND),
    ("schg", InodeFlags::IMMUTABLE),
    ("nodump", InodeFlags::NO_DUMP),
    ("undel", InodeFlags::UNDELETE),
    ("compress", InodeFlags::COMPRESS),
    ("noatime", InodeFlags::NO_ATIME),
    ("dirsync", InodeFlags::DIRECTORY_SYNC),
    ("secdel", InodeFlags::SECURE_DELETE),
    ("sync", InodeFlags::SYNC),
    ("notail", InodeFlags::NO_TAIL),
    ("topdir", InodeFlags::TOP_DIRECTORY),
];

/// Splits a header's data into keys and values. Each record is `LENGTH KEY=VALUE` and a newline.
pub fn parse(mut data: &[u8]) -> io::Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let mut records = Vec::new();
    while data.first().is_some_and(|&byte| byte != 0) {
        let mut next = || {
            let space = data.iter().position(|&byte| byte == b' ')?;
            let (record, rest) = data.split_at_checked(number(&data[..space]).ok()?)?;
            let record = record.get(space + 1..)?.strip_suffix(b"\n")?;
            let equals = record.iter().position(|&byte| byte == b'=')?;
            data = rest;
            Some((record[..equals].to_vec(), record[equals + 1..].to_vec()))
        };
        records.push(next().ok_or_else(|| damaged("a pax header is malformed"))?);
    }
    Ok(records)
}

pub fn append(data: &mut Vec<u8>, key: &[u8], value: &[u8]) {
    // The length counts its own digits.
    let rest = key.len() + value.len() + " =\n".len();
    let digits = |length: usize| length.ilog10() as usize + 1;
    let length = (rest + digits(rest + digits(rest))).to_string();
    data.extend([length.as_bytes(), b" ", key, b"=", value, b"\n"].concat());
}

/// Seconds since 1970, with a sign and a fraction.
pub fn parse_time(text: &[u8]) -> io::Result<SystemTime> {
    let unsigned = text.strip_prefix(b"-");
    let mut parts = unsigned.unwrap_or(text).splitn(2, |&byte| byte == b'.');
    let seconds: u64 = number(parts.next().unwrap_or_default())?;
    let fraction = Vec::from_iter(parts.next().unwrap_or_default().iter().chain(&[b'0'; 9]).take(9).copied());
    let (distance, epoch) = (Duration::new(seconds, number(&fraction)?), SystemTime::UNIX_EPOCH);
    let time = if unsigned.is_some() { epoch.checked_sub(distance) } else { epoch.checked_add(distance) };
    time.ok_or_else(|| damaged("a time is out of range"))
}

pub fn time_text(time: SystemTime) -> String {
    let (sign, distance) = match time.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(after) => ("", after),
        Err(before) => ("-", before.duration()),
    };
    format!("{sign}{}.{:09}", distance.as_secs(), distance.subsec_nanos())
}

/// The name and the value of the xattr that a record holds, if it holds one.
pub fn parse_xattr(key: &[u8], value: &[u8]) -> io::Result<Option<(Vec<u8>, Vec<u8>)>> {
    Ok(if let Some(name) = key.strip_prefix(XATTR) {
        Some((percent_decode(name).collect(), value.into()))
    } else if let Some(name) = key.strip_prefix(ENCODED_XATTR) {
        Some((
            percent_decode(name).collect(),
            from_base64(value).ok_or_else(|| damaged("an xattr is malformed"))?,
        ))
    } else {
        (key == b"RHT.security.selinux").then(|| (b"security.selinux".into(), [value, b"\0"].concat()))
    })
}

/// GNU tar decodes no other escapes than these two.
pub fn xattr_key(name: &[u8]) -> Vec<u8> {
    let escaped = name.iter().flat_map(|byte| match byte {
        b'%' => b"%25",
        b'=' => b"%3D",
        _ => std::slice::from_ref(byte),
    });
    XATTR.iter().chain(escaped).copied().collect()
}

fn from_base64(text: &[u8]) -> Option<Vec<u8>> {
    Base64Unpadded::decode_vec(str::from_utf8(text).ok()?.trim_end_matches('=')).ok()
}

/// Flags of other systems are ignored.
pub fn parse_flags(text: &[u8]) -> InodeFlags {
    let is_named = |name: &str| text.split(|&byte| byte == b',').any(|word| word == name.as_bytes());
    FLAG_NAMES.into_iter().filter(|(name, _)| is_named(name)).map(|(_, flag)| flag).collect()
}

pub fn flags_text(flags: InodeFlags) -> String {
    Vec::from_iter(FLAG_NAMES.into_iter().filter(|&(_, flag)| flags.contains(flag)).map(|(name, _)| name))
        .join(",")
}
