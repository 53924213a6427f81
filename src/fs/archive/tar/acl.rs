//! ACLs as text, in pax records.
//!
//! GNU tar writes lines such as `user:bob:rw-`. bsdtar separates them by commas, and adds the id: `user:bob:rw-:1001`.

use std::io;

use nix::unistd::{Group, User};

use super::damaged;
use crate::fs::{ACCESS_ACL, Acl, AclTag, DEFAULT_ACL};

/// Each record's key, and the xattr that it stands for.
pub const KEYS: [(&[u8], &[u8]); 2] =
    [(b"SCHILY.acl.access", ACCESS_ACL), (b"SCHILY.acl.default", DEFAULT_ACL)];
const LETTERS: [(char, u16); 3] = [('r', 4), ('w', 2), ('x', 1)];

/// The xattr's value.
pub fn parse(text: &[u8]) -> io::Result<Vec<u8>> {
    let text = String::from_utf8_lossy(text);
    let lines = text.split([',', '\n']).map(|line| line.split('#').next().unwrap_or(line).trim());
    let entries = lines.filter(|line| !line.is_empty()).map(parse_entry).collect::<io::Result<Vec<_>>>()?;
    Ok(Acl::of(entries).ok_or_else(malformed)?.to_value())
}

fn malformed() -> io::Error {
    damaged("its ACL is malformed")
}

fn parse_entry(line: &str) -> io::Result<(AclTag, u16)> {
    let (tag, name, letters, id) = match Vec::from_iter(line.trim_start_matches("default:").split(':'))[..] {
        [tag, letters] => (tag, "", letters, None),
        [tag, name, letters] => (tag, name, letters, None),
        [tag, name, letters, id] => (tag, name, letters, Some(id)),
        _ => return Err(malformed()),
    };
    let id = id.unwrap_or(name).parse().ok();
    let unknown = || {
        let name = crate::text::Escaped(name.as_bytes());
        damaged(format!(
            "its ACL names the {tag} {name}, who is unknown here; make the tar with --xattrs too"
        ))
    };
    let tag = match (tag, name) {
        ("user" | "u", "") => AclTag::Owner,
        ("user" | "u", _) => {
            AclTag::User(id.or_else(|| Some(User::from_name(name).ok()??.uid.as_raw())).ok_or_else(unknown)?)
        }
        ("group" | "g", "") => AclTag::OwningGroup,
        ("group" | "g", _) => AclTag::Group(
            id.or_else(|| Some(Group::from_name(name).ok()??.gid.as_raw())).ok_or_else(unknown)?,
        ),
        ("mask" | "m", "") => AclTag::Mask,
        ("other" | "o", "") => AclTag::Others,
        _ => return Err(malformed()),
    };
    Ok((tag, LETTERS.iter().filter(|(letter, _)| letters.contains(*letter)).map(|(_, bit)| bit).sum()))
}

/// With numbers for names, which both programs read.
pub fn text(acl: &Acl) -> String {
    let line = |(tag, bits): (AclTag, u16)| {
        let letters =
            String::from_iter(LETTERS.map(|(letter, bit)| if bits & bit != 0 { letter } else { '-' }));
        match tag {
            AclTag::Owner => format!("user::{letters}"),
            AclTag::User(uid) => format!("user:{uid}:{letters}"),
            AclTag::OwningGroup => format!("group::{letters}"),
            AclTag::Group(gid) => format!("group:{gid}:{letters}"),
            AclTag::Mask => format!("mask::{letters}"),
            AclTag::Others => format!("other::{letters}"),
        }
    };
    Vec::from_iter(acl.entries().map(line)).join(",")
}
