//! A tar as a source. Its entries may come in any order, so it is first read to its end, for a tree of names.
//!
//! That tree holds only where each entry starts. As when a tar is unpacked, a later entry replaces an earlier one,
//! and a hard link is to the file that had the name at that point.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::entry::{Body, Cursor, Entry, Globals, is_header};
use super::stream::{MAX_PADDING_BYTES, cut_short, spool};
use super::{BLOCK_BYTES, damaged};
use crate::fs::Attributes;
use crate::fs::archive::Meter;
use crate::fs::archive::host::Stamp;
use crate::fs::archive::tree::{Key, Member, Tree, at, is_zeros};
use crate::fs::format::{FileKind, MAX_NAME_BYTES};
use crate::text::Escaped;

/// How many hard links may lead to one another before their file has come.
const MAX_HOPS: usize = 40;

/// What a name stands for.
#[derive(Clone, Copy)]
enum Node {
    /// The offset of its entry.
    File(u64),
    /// An index in `directories`.
    Directory(usize),
    /// A hard link that came before its file: an index in `early_links`.
    EarlyLink(usize),
}

#[derive(Default)]
struct Directory {
    /// The offset of its entry, if it has one.
    entry: Option<u64>,
    children: BTreeMap<Box<[u8]>, Node>,
}

pub struct TarTree {
    tar: Arc<File>,
    stamp: Stamp,
    implied: Attributes,
    /// The top comes first.
    directories: Vec<Directory>,
    /// The file that each hard link which came too early names, and later its entry.
    early_links: Vec<(Vec<u8>, u64)>,
    /// The entries to which there is a hard link.
    linked: FxHashSet<u64>,
    /// The global records that hold for the entries from each offset on.
    globals: Vec<(u64, Globals)>,
    /// The indexes of the directories that the walk is in.
    entered: Vec<usize>,
}

impl TarTree {
    /// A directory that has no entry is like `implied`.
    pub fn from_file(file: File, implied: Attributes, meter: &dyn Meter) -> io::Result<Self> {
        let mut start = [0; BLOCK_BYTES];
        let is_plain =
            file.metadata()?.is_file() && file.read_exact_at(&mut start, 0).is_ok() && is_header(&start);
        if is_plain { Self::read(file, implied, meter) } else { Self::from_stream(file, implied, meter) }
    }

    pub fn from_stream(stream: impl Read, implied: Attributes, meter: &dyn Meter) -> io::Result<Self> {
        Self::read(spool(stream, meter)?, implied, meter)
    }

    fn read(file: File, implied: Attributes, meter: &dyn Meter) -> io::Result<Self> {
        let (metadata, tar) = (file.metadata()?, Arc::new(file));
        let mut cursor = Cursor { tar: &tar, offset: 0, globals: Globals::new(), now: implied.times.born };
        let (stamp, directories, globals) =
            (Stamp::of(&metadata), vec![Directory::default()], vec![(0, Globals::new())]);
        let (early_links, linked, entered) = Default::default();
        let mut tree =
            Self { tar: tar.clone(), stamp, implied, directories, early_links, linked, globals, entered };
        meter.begin("listing", metadata.len());
        loop {
            let start = cursor.offset;
            let next = cursor
                .next()
                .map_err(|error| if error.kind() == ErrorKind::UnexpectedEof { cut_short() } else { error });
            let Some(Entry { path, body }) = next? else { break };
            tree.add(&path, body, start).map_err(at(&path))?;
            if tree.globals.last().is_some_and(|(_, last)| *last != cursor.globals) {
                tree.globals.push((start, cursor.globals.clone()));
            }
            meter.advance(cursor.offset - start);
        }
        check_end(&tar, cursor.offset, metadata.len())?;
        tree.resolve_early_links()?;
        Ok(tree)
    }

    fn add(&mut self, path: &[u8], body: Body, offset: u64) -> io::Result<()> {
        let mut names = names_in(path)?;
        let (last, mut parent) = (names.pop(), 0);
        for name in names {
            parent = match self.directories[parent].children.get(name) {
                Some(&Node::Directory(index)) => index,
                Some(_) => {
                    return Err(damaged(format!(
                        "it lies under {}, which is a link or a file",
                        Escaped(name)
                    )));
                }
                None => self.add_directory(parent, name),
            };
        }
        let old = last
            .map_or(Some(Node::Directory(0)), |name| self.directories[parent].children.get(name).copied());
        let new = match (body, old) {
            (Body::File(member), _) if member.attributes.kind == FileKind::Directory => {
                let index = match old {
                    Some(Node::Directory(index)) => index,
                    _ => self.add_directory(parent, last.unwrap_or_default()),
                };
                self.directories[index].entry = Some(offset);
                return Ok(());
            }
            (_, Some(Node::Directory(index)))
                if index == 0 || !self.directories[index].children.is_empty() =>
            {
                return Err(damaged("it would replace a directory that has files"));
            }
            (Body::File(_), _) => Node::File(offset),
            (Body::HardLink(target), _) => match self.find(&target)? {
                Some(Node::File(entry)) => {
                    self.linked.insert(entry);
                    Node::File(entry)
                }
                Some(Node::Directory(_)) => return Err(damaged("it is a hard link to a directory")),
                Some(early) => early,
                None => {
                    self.early_links.push((target, 0));
                    Node::EarlyLink(self.early_links.len() - 1)
                }
            },
        };
        self.directories[parent].children.insert(last.unwrap_or_default().into(), new);
        Ok(())
    }

    fn add_directory(&mut self, parent: usize, name: &[u8]) -> usize {
        let index = self.directories.len();
        self.directories.push(Directory::default());
        self.directories[parent].children.insert(name.into(), Node::Directory(index));
        index
    }

    fn find(&self, path: &[u8]) -> io::Result<Option<Node>> {
        Ok(names_in(path)?.into_iter().try_fold(Node::Directory(0), |node, name| match node {
            Node::Directory(index) => self.directories[index].children.get(name).copied(),
            _ => None,
        }))
    }

    fn resolve_early_links(&mut self) -> io::Result<()> {
        for index in 0..self.early_links.len() {
            let mut node = Some(Node::EarlyLink(index));
            for _ in 0..MAX_HOPS {
                let Some(Node::EarlyLink(next)) = node else { break };
                node = self.find(&self.early_links[next].0)?;
            }
            let Some(Node::File(entry)) = node else {
                let target = Escaped(&self.early_links[index].0);
                return Err(damaged(format!(
                    "it has a hard link to {target}, which is not one of its files"
                )));
            };
            self.early_links[index].1 = entry;
            self.linked.insert(entry);
        }
        Ok(())
    }

    fn member_at(&self, offset: u64) -> io::Result<Member> {
        let globals = self.globals[self.globals.partition_point(|&(from, _)| from <= offset) - 1].1.clone();
        match (Cursor { tar: &self.tar, offset, globals, now: self.implied.times.born }).next() {
            Ok(Some(Entry { body: Body::File(member), .. })) => Ok(*member),
            other => self.stamp.check(&self.tar).and(other).and(Err(ErrorKind::InvalidData.into())),
        }
    }

    fn open_node(&mut self, node: Node) -> io::Result<Member> {
        match node {
            Node::EarlyLink(index) => self.open_node(Node::File(self.early_links[index].1)),
            Node::File(entry) => {
                let identity = self.linked.contains(&entry).then_some((0, entry));
                self.of_kind(Member { identity, ..self.member_at(entry)? }, false)
            }
            Node::Directory(index) => {
                let Directory { entry, children } = &self.directories[index];
                let member = entry
                    .map_or_else(|| Ok(Member::new(self.implied.clone())), |entry| self.member_at(entry))?;
                let children = children.keys().map(|name| (name.clone(), 0)).collect();
                self.entered.push(index);
                self.of_kind(Member { children, ..member }, true)
            }
        }
    }

    /// An entry that has changed its kind would lead the walk astray, before the change is noticed at its end.
    fn of_kind(&self, member: Member, is_directory: bool) -> io::Result<Member> {
        if (member.attributes.kind == FileKind::Directory) == is_directory {
            return Ok(member);
        }
        self.stamp.check(&self.tar).and(Err(ErrorKind::InvalidData.into()))
    }
}

impl Tree for TarTree {
    fn top(&mut self) -> io::Result<Member> {
        self.entered.clear();
        self.open_node(Node::Directory(0))
    }

    fn open(&mut self, name: &[u8], _: Key) -> io::Result<Member> {
        let directory = *self.entered.last().expect("a directory was entered");
        self.open_node(self.directories[directory].children[name])
    }

    fn leave(&mut self) -> io::Result<()> {
        self.entered.pop();
        if self.entered.is_empty() { self.stamp.check(&self.tar) } else { Ok(()) }
    }
}

/// The names along a path. One that starts with a slash starts at the top too.
fn names_in(path: &[u8]) -> io::Result<Vec<&[u8]>> {
    let names = path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
    let checked = names.map(|name| match name {
        b".." => Err(damaged("a path with `..` could lead outside the image")),
        _ if name.len() > MAX_NAME_BYTES => {
            Err(damaged(format!("a name is longer than {MAX_NAME_BYTES} bytes")))
        }
        _ if name.contains(&0) => Err(damaged("a name holds a NUL")),
        _ => Ok(name),
    });
    checked.collect()
}

/// A header that damage has zeroed looks like the end, and so does the start of many a disk.
fn check_end(tar: &File, end: u64, size: u64) -> io::Result<()> {
    let mut rest = vec![0; size.saturating_sub(end).min(MAX_PADDING_BYTES) as usize];
    tar.read_exact_at(&mut rest, end)?;
    match end {
        _ if is_zeros(&rest) && size.saturating_sub(end) <= MAX_PADDING_BYTES => Ok(()),
        0 => Err(damaged("it starts with zeros, so it is neither a tar nor a sound platterfs disk")),
        _ => Err(damaged(format!(
            "more follows the tar's end at byte {end}; it is damaged, or two tars were joined"
        ))),
    }
}
