//! Reading one entry of a tar: its header, and the headers before it that say more.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::SystemTime;

use tar::Header;

use super::sparse::{self, Map};
use super::{BLOCK_BYTES, NAME_BYTES, acl, damaged, number, pax};
use crate::fs::archive::tree::{Member, Xattrs, at, is_zeros};
use crate::fs::format::{FileKind, InodeFlags, MAX_FILE_BYTES};
use crate::fs::{ACCESS_ACL, Acl, Attributes, Times};

/// The most that the headers before one entry may hold.
const MAX_EXTENSION_BYTES: u64 = 16 << 20;
const MAX_PATH_BYTES: usize = 1 << 20;
/// The records of a global header that are heeded.
const GLOBAL_KEYS: [&[u8]; 4] = [b"uid", b"gid", b"mtime", b"atime"];

pub type Globals = BTreeMap<Vec<u8>, Vec<u8>>;

pub struct Entry {
    pub path: Vec<u8>,
    pub body: Body,
}

pub enum Body {
    File(Box<Member>),
    /// Another name for the file with this path.
    HardLink(Vec<u8>),
}

/// A place in a tar.
pub struct Cursor<'a> {
    pub tar: &'a Arc<File>,
    pub offset: u64,
    pub globals: Globals,
    /// When the files count as made.
    pub now: SystemTime,
}

/// Whether a block is a header with the right checksum, of unsigned bytes or, from old programs, of signed ones.
pub fn is_header(block: &[u8]) -> bool {
    let Some(block) = block.get(..BLOCK_BYTES) else { return false };
    let bytes = || block[..148].iter().chain(b"        ").chain(&block[156..]);
    Header::from_byte_slice(block).cksum().is_ok_and(|sum| {
        sum == bytes().map(|&byte| u32::from(byte)).sum::<u32>()
            || i64::from(sum) == bytes().map(|&byte| i64::from(byte as i8)).sum::<i64>()
    })
}

/// What the headers before an entry say.
#[derive(Default)]
struct Extensions {
    long_path: Option<Vec<u8>>,
    long_link: Option<Vec<u8>>,
    records: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Extensions {
    /// The last value of a key. An empty one takes back those before it.
    fn get(&self, key: &[u8]) -> Option<&[u8]> {
        self.records
            .iter()
            .rfind(|(known, _)| known == key)
            .map(|(_, value)| &value[..])
            .filter(|value| !value.is_empty())
    }

    /// A sparse file may have two. GNU tar makes `path` up, and may cut it to a header's length. bsdtar gives the
    /// true `path`, and cuts a long `GNU.sparse.name` short.
    fn path(&self) -> Option<&[u8]> {
        let is_made_up = |path: &[u8]| {
            path.len() == NAME_BYTES
                || path.split(|&byte| byte == b'/').any(|name| name.starts_with(b"GNUSparseFile."))
        };
        match (self.get(b"path"), self.get(b"GNU.sparse.name")) {
            (Some(path), Some(name)) if path.len() <= name.len() || is_made_up(path) => Some(name),
            (path, name) => path.or(name).or(self.long_path.as_deref()),
        }
    }

    fn number(&self, key: &[u8], otherwise: io::Result<u64>) -> io::Result<u64> {
        self.get(key).map_or(otherwise, number)
    }

    fn xattrs(&self) -> io::Result<Xattrs> {
        let mut xattrs = BTreeMap::new();
        for (key, value) in &self.records {
            xattrs.extend(pax::parse_xattr(key, value)?);
        }
        for (key, name) in acl::KEYS {
            // The xattr itself has ids, where the text may have names.
            if let Some(text) = self.get(key).filter(|_| !xattrs.contains_key(name)) {
                xattrs.insert(name.into(), acl::parse(text)?);
            }
        }
        // GNU tar stores an ACL that says no more than the mode, too.
        xattrs.retain(|name, value| {
            name != ACCESS_ACL || Acl::parse(value).is_none_or(|acl| acl.is_extended())
        });
        Ok(xattrs.into_iter().collect())
    }

    /// The map of the pax formats 0.0 and 0.1.
    fn sparse_map(&self) -> io::Result<Map> {
        let keys: [&[u8]; 3] = [b"GNU.sparse.offset", b"GNU.sparse.numbytes", b"GNU.sparse.map"];
        let values = self.records.iter().filter(|(key, _)| keys.contains(&&key[..]));
        values.flat_map(|(_, value)| value.split(|&byte| byte == b',')).map(number).collect()
    }
}

impl Cursor<'_> {
    /// Reads the next entry, and moves past it. At the block of zeros that ends a tar, it stays where it is.
    pub fn next(&mut self) -> io::Result<Option<Entry>> {
        let (start, mut more) = (self.offset, Extensions::default());
        loop {
            let mut header = Header::new_old();
            self.tar.read_exact_at(header.as_mut_bytes(), self.offset)?;
            if is_zeros(header.as_bytes()) && more.records.is_empty() && more.long_path.is_none() {
                return Ok(None);
            }
            if !is_header(header.as_bytes()) {
                return Err(damaged(format!("the header at byte {} of the tar is damaged", self.offset)));
            }
            self.offset += BLOCK_BYTES as u64;
            let until_nul = |text: Vec<u8>| text.split(|&byte| byte == 0).next().map(Vec::from);
            match header.entry_type().as_byte() {
                b'L' => more.long_path = until_nul(self.extension(&header, start)?),
                b'K' => more.long_link = until_nul(self.extension(&header, start)?),
                b'x' | b'X' => more.records.extend(pax::parse(&self.extension(&header, start)?)?),
                b'g' => {
                    let records = pax::parse(&self.extension(&header, start)?)?.into_iter();
                    self.globals.extend(
                        records.filter(|(key, value)| GLOBAL_KEYS.contains(&&key[..]) && value.len() < 64),
                    );
                }
                // The label of a volume.
                b'V' => {}
                _ => {
                    more.records.splice(..0, self.globals.clone());
                    let path = more.path().map_or_else(|| header.path_bytes().into(), Vec::from);
                    if path.len() > MAX_PATH_BYTES {
                        return Err(damaged(format!(
                            "a path has {} bytes, and the limit is {MAX_PATH_BYTES}",
                            path.len()
                        )));
                    }
                    let body = self.body(&header, &more, &path).map_err(at(&path))?;
                    return Ok(Some(Entry { path, body }));
                }
            }
        }
    }

    /// Moves past some data, and returns where it lies.
    fn pass(&mut self, length_bytes: u64) -> io::Result<Range<u64>> {
        if length_bytes > MAX_FILE_BYTES {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let start = self.offset;
        self.offset += length_bytes.next_multiple_of(BLOCK_BYTES as u64);
        Ok(start..start + length_bytes)
    }

    fn extension(&mut self, header: &Header, entry_start: u64) -> io::Result<Vec<u8>> {
        let place = self.pass(header.entry_size()?)?;
        if place.end - entry_start > MAX_EXTENSION_BYTES {
            return Err(damaged(format!(
                "the headers at byte {entry_start} are over the limit of {MAX_EXTENSION_BYTES} bytes"
            )));
        }
        let mut data = vec![0; (place.end - place.start) as usize];
        self.tar.read_exact_at(&mut data, place.start).map(|()| data)
    }

    fn body(&mut self, header: &Header, more: &Extensions, path: &[u8]) -> io::Result<Body> {
        let (code, link) =
            (header.entry_type().as_byte(), more.get(b"linkpath").or(more.long_link.as_deref()));
        let link = link.map_or_else(|| header.link_name_bytes().unwrap_or_default().into(), Vec::from);
        let gnu = header.as_gnu().filter(|_| code == b'S');
        let gnu_map = gnu.map(|gnu| sparse::read_gnu_map(self.tar, gnu, &mut self.offset)).transpose()?;
        // Some programs give a link or a directory a size, though no data follows.
        let in_header = if matches!(code, b'1' | b'5') { Ok(0) } else { header.entry_size() };
        let mut stored = self.pass(more.number(b"size", in_header)?)?;
        let kind = match code {
            b'1' => return Ok(Body::HardLink(link)),
            b'0' | b'7' if path.ends_with(b"/") => FileKind::Directory,
            b'0' | b'7' => FileKind::File,
            b'S' if gnu.is_some() => FileKind::File,
            b'2' => FileKind::Symlink,
            b'3' => FileKind::CharacterDevice,
            b'4' => FileKind::BlockDevice,
            b'5' | b'D' => FileKind::Directory,
            b'6' => FileKind::Fifo,
            _ => return Err(damaged(format!("its type `{}` is not supported", code.escape_ascii()))),
        };
        let target = if kind == FileKind::Symlink { link } else { Vec::new() };
        let mut member = Member::new(Attributes { target, ..self.attributes(header, more, kind)? });
        member.xattrs = more.xattrs()?;
        if kind == FileKind::File {
            let real_size = more.get(b"GNU.sparse.realsize").or(more.get(b"GNU.sparse.size"));
            let (size, map) = match (gnu.zip(gnu_map), real_size) {
                (Some((gnu, map)), _) => (gnu.real_size()?, map),
                (None, Some(size)) if more.get(b"GNU.sparse.major") == Some(b"1") => {
                    (number(size)?, sparse::read_leading_map(self.tar, &mut stored)?)
                }
                (None, Some(size)) => (number(size)?, more.sparse_map()?),
                (None, None) => (stored.end - stored.start, vec![0, stored.end - stored.start]),
            };
            member.attributes.size =
                Some(size).filter(|&size| size <= MAX_FILE_BYTES).ok_or(io::ErrorKind::FileTooLarge)?;
            sparse::attach(&mut member, self.tar, &map, stored)?;
        }
        Ok(Body::File(member.into()))
    }

    fn attributes(&self, header: &Header, more: &Extensions, kind: FileKind) -> io::Result<Attributes> {
        let id = |key, in_header| {
            let id = u32::try_from(more.number(key, in_header)?).ok().filter(|&id| id != u32::MAX);
            id.ok_or_else(|| damaged("its owner or its group is out of range"))
        };
        let modified = match more.get(b"mtime") {
            Some(text) => pax::parse_time(text)?,
            // GNU tar writes a time before 1970 in two's complement.
            None => pax::parse_time((header.mtime()? as i64).to_string().as_bytes())?,
        };
        let accessed = more.get(b"atime").map_or(Ok(modified), pax::parse_time)?;
        Ok(Attributes {
            kind,
            permissions: (header.mode()? & 0o7777) as u16,
            uid: id(b"uid", header.uid())?,
            gid: id(b"gid", header.gid())?,
            device: if kind.is_device() { device(header)? } else { 0 },
            flags: more.get(pax::FLAGS).map(pax::parse_flags).unwrap_or_default()
                & InodeFlags::possible_for(kind),
            size: 0,
            target: Vec::new(),
            times: Times { accessed, modified, ..Times::all(self.now) },
        })
    }
}

fn device(header: &Header) -> io::Result<u32> {
    let number =
        header.device_major()?.zip(header.device_minor()?).map(|(major, minor)| libc::makedev(major, minor));
    number
        .and_then(|number| number.try_into().ok())
        .ok_or_else(|| damaged("its device number is out of range"))
}
