//! A tar as a target.
//!
//! The headers are GNU's, with a pax header before them for times, xattrs, ACLs and flags. A long name gets a GNU
//! header and no pax record, since a record must be UTF-8 and bsdtar converts it to its locale.

use std::io::{self, BufWriter, Write};
use std::time::SystemTime;

use rustc_hash::FxHashMap;
use tar::{EntryType, GnuExtSparseHeader, GnuSparseHeader, Header};

use super::{BLOCK_BYTES, NAME_BYTES, acl, pax};
use crate::fs::Acl;
use crate::fs::archive::salvage::Salvage;
use crate::fs::archive::tree::{CHUNK_BYTES, Identity, Member, Step, Tree, walk};
use crate::fs::format::FileKind;
use crate::text::Escaped;

/// Programs read a tar in records of this size.
const RECORD_BYTES: u64 = 20 * BLOCK_BYTES as u64;
/// The last second that a header's eleven octal digits hold.
const MAX_SECONDS: u64 = (1 << 33) - 1;

pub fn write(tree: &mut dyn Tree, stream: &mut dyn Write, salvage: &Salvage) -> io::Result<()> {
    let mut tar = Writer { stream: BufWriter::with_capacity(CHUNK_BYTES, stream), written_bytes: 0 };
    let (mut first_paths, mut buffer) = (FxHashMap::<Identity, Vec<u8>>::default(), vec![0; CHUNK_BYTES]);
    walk(tree, |path, step| {
        match step {
            Step::Lost(error) => salvage.lose(path, error),
            Step::Leave => {}
            Step::Enter(member) => tar.headers(&[path, b"/"].concat(), &member, None)?,
            Step::File(member) if member.attributes.kind == FileKind::Socket => salvage
                .meter
                .warn(format!("{}: a tar cannot hold a socket, so it is left out", Escaped(path))),
            Step::File(member) => {
                let first = member
                    .identity
                    .map(|identity| &first_paths.entry(identity).or_insert_with(|| path.into())[..]);
                let first = first.filter(|&first| first != path);
                tar.headers(path, &member, first)?;
                if first.is_none() {
                    salvage.copy(path, &member, &mut buffer, |_, bytes| tar.put(bytes))?;
                    tar.pad_to(BLOCK_BYTES as u64)?;
                }
            }
        }
        Ok(())
    })?;
    tar.put(&[0; 2 * BLOCK_BYTES])?;
    tar.pad_to(RECORD_BYTES)?;
    tar.stream.flush()
}

struct Writer<'a> {
    stream: BufWriter<&'a mut dyn Write>,
    written_bytes: u64,
}

impl Writer<'_> {
    fn put(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.written_bytes += bytes.len() as u64;
        self.stream.write_all(bytes)
    }

    fn pad_to(&mut self, unit_bytes: u64) -> io::Result<()> {
        let missing = self.written_bytes.next_multiple_of(unit_bytes) - self.written_bytes;
        self.put(&[0; RECORD_BYTES as usize][..missing as usize])
    }

    /// All that comes before a file's data. With `first`, the entry is a hard link to that path.
    fn headers(&mut self, path: &[u8], member: &Member, first: Option<&[u8]>) -> io::Result<()> {
        let (attributes, records) = (&member.attributes, records(member));
        if !records.is_empty() {
            self.extension(Header::new_ustar(), EntryType::XHeader, b"./PaxHeader", &records)?;
        }
        let link = first.unwrap_or(&attributes.target);
        for (kind, text) in [(EntryType::GNULongLink, link), (EntryType::GNULongName, path)] {
            if text.len() > NAME_BYTES {
                self.extension(Header::new_gnu(), kind, b"././@LongLink", &[text, b"\0"].concat())?;
            }
        }
        let mut header = Header::new_gnu();
        set_text(&mut header.as_old_mut().name, path);
        set_text(&mut header.as_old_mut().linkname, link);
        header.set_mode(attributes.permissions.into());
        header.set_uid(attributes.uid.into());
        header.set_gid(attributes.gid.into());
        header.set_mtime(whole_seconds(attributes.times.modified));
        header.set_size(if first.is_some() { 0 } else { member.data_bytes() });
        header.set_device_major(libc::major(attributes.device.into()))?;
        header.set_device_minor(libc::minor(attributes.device.into()))?;
        header.set_entry_type(match attributes.kind {
            _ if first.is_some() => EntryType::Link,
            FileKind::File if member.data_bytes() < attributes.size => {
                return self.sparse_header(header, member);
            }
            FileKind::File | FileKind::Socket => EntryType::Regular,
            FileKind::Directory => EntryType::Directory,
            FileKind::Symlink => EntryType::Symlink,
            FileKind::CharacterDevice => EntryType::Char,
            FileKind::BlockDevice => EntryType::Block,
            FileKind::Fifo => EntryType::Fifo,
        });
        self.header(header)
    }

    fn header(&mut self, mut header: Header) -> io::Result<()> {
        header.set_cksum();
        self.put(header.as_bytes())
    }

    fn extension(&mut self, mut header: Header, kind: EntryType, name: &[u8], data: &[u8]) -> io::Result<()> {
        set_text(&mut header.as_old_mut().name, name);
        header.set_entry_type(kind);
        header.set_mode(0o644);
        header.set_uid(0);
        header.set_gid(0);
        header.set_size(data.len() as u64);
        self.header(header)?;
        self.put(data)?;
        self.pad_to(BLOCK_BYTES as u64)
    }

    /// The map ends with an empty part at the file's end, from which GNU tar takes the size.
    fn sparse_header(&mut self, mut header: Header, member: &Member) -> io::Result<()> {
        let size = member.attributes.size;
        let mut parts = member.data.iter().cloned().chain(std::iter::once(size..size)).peekable();
        // Returns whether any parts are left.
        let mut fill = |slots: &mut [GnuSparseHeader]| {
            for (slot, part) in slots.iter_mut().zip(&mut parts) {
                slot.set_offset(part.start);
                slot.set_length(part.end - part.start);
            }
            parts.peek().is_some()
        };
        header.set_entry_type(EntryType::GNUSparse);
        let gnu = header.as_gnu_mut().expect("the header is GNU's");
        let mut goes_on = fill(&mut gnu.sparse);
        gnu.set_real_size(size);
        gnu.set_is_extended(goes_on);
        self.header(header)?;
        while goes_on {
            let mut block = GnuExtSparseHeader::new();
            goes_on = fill(block.sparse_mut());
            block.set_is_extended(goes_on);
            self.put(block.as_bytes())?;
        }
        Ok(())
    }
}

fn set_text(field: &mut [u8; NAME_BYTES], text: &[u8]) {
    field.iter_mut().zip(text).for_each(|(to, from)| *to = *from);
}

/// As near as a header can say it.
fn whole_seconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs().min(MAX_SECONDS)
}

/// What a header cannot say.
fn records(Member { attributes, xattrs, .. }: &Member) -> Vec<u8> {
    let (mut data, times) = (Vec::new(), attributes.times);
    let mut add = |key: &[u8], value: &[u8]| pax::append(&mut data, key, value);
    if times.modified
        != SystemTime::UNIX_EPOCH + std::time::Duration::from_secs(whole_seconds(times.modified))
    {
        add(b"mtime", pax::time_text(times.modified).as_bytes());
    }
    if times.accessed != times.modified {
        add(b"atime", pax::time_text(times.accessed).as_bytes());
    }
    if !attributes.flags.is_empty() {
        add(pax::FLAGS, pax::flags_text(attributes.flags).as_bytes());
    }
    for (name, value) in xattrs {
        let key = acl::KEYS.into_iter().find(|(_, xattr)| xattr == name);
        if let Some(((key, _), acl)) = key.and_then(|key| Some((key, Acl::parse(value)?))) {
            add(key, acl::text(&acl).as_bytes());
        }
        add(&pax::xattr_key(name), value);
    }
    data
}
