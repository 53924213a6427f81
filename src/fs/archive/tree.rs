//! What every source of files looks like, and the one walk through it.

use std::io;
use std::ops::Range;

use crate::fs::Attributes;
use crate::fs::attach::prefixed;
use crate::fs::format::FileKind;
use crate::text::Escaped;

/// Holes are kept in units of this size, which is a whole number of blocks on every disk.
pub const PAGE_BYTES: usize = 4096;
/// Data is copied in pieces of at most this size, which end at its multiples.
pub const CHUNK_BYTES: usize = 256 << 10;

/// How a tree finds one file of a directory again.
pub type Key = u64;
pub type Children = Vec<(Box<[u8]>, Key)>;
pub type Xattrs = Vec<(Vec<u8>, Vec<u8>)>;
/// What the names of one file have in common.
pub type Identity = (u64, u64);

pub trait Tree: Send {
    /// Starts a walk, in the top directory.
    fn top(&mut self) -> io::Result<Member>;

    /// A child of the current directory. If it is a directory, it becomes the current one.
    fn open(&mut self, name: &[u8], key: Key) -> io::Result<Member>;

    /// Goes back up from the current directory.
    fn leave(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// The file server's users, which only a disk has.
    fn user_table(&mut self) -> io::Result<Option<Member>> {
        Ok(None)
    }
}

/// A regular file's bytes.
pub trait Contents: Send {
    /// Fills `buffer`, which ends within the file. Holes read as zeros.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// Comes after the last read, and fails if the file has changed since it was opened.
    fn check_unchanged(&self) -> io::Result<()> {
        Ok(())
    }
}

/// The contents of a file that has none.
impl Contents for () {
    fn read_at(&self, _: u64, _: &mut [u8]) -> io::Result<()> {
        Err(io::ErrorKind::UnexpectedEof.into())
    }
}

/// One file of a tree.
pub struct Member {
    pub attributes: Attributes,
    pub xattrs: Xattrs,
    /// `None` if it has only one name.
    pub identity: Option<Identity>,
    /// The parts that are not holes, in order. See [`Member::add_data`].
    pub data: Vec<Range<u64>>,
    pub contents: Box<dyn Contents>,
    pub children: Children,
    /// Why a part of all this is missing.
    pub flaws: Vec<io::Error>,
}

impl Member {
    pub fn new(attributes: Attributes) -> Self {
        let (xattrs, data, children, flaws) = Default::default();
        Self { attributes, xattrs, identity: None, data, contents: Box::new(()), children, flaws }
    }

    /// Notes data that lies after all that was noted before. It is widened to whole pages, within the file.
    pub fn add_data(&mut self, bytes: Range<u64>) {
        let (page, size) = (PAGE_BYTES as u64, self.attributes.size);
        let pages = bytes.start / page * page..bytes.end.min(size).next_multiple_of(page).min(size);
        match self.data.last_mut() {
            _ if bytes.is_empty() || pages.is_empty() => {}
            Some(last) if last.end >= pages.start => last.end = pages.end,
            _ => self.data.push(pages),
        }
    }

    pub fn data_bytes(&self) -> u64 {
        self.data.iter().map(|bytes| bytes.end - bytes.start).sum()
    }

    /// The offset and the length of each piece of its data.
    pub fn chunks(&self) -> impl Iterator<Item = (u64, usize)> {
        self.data.iter().cloned().flat_map(chunks_of)
    }
}

pub fn chunks_of(mut bytes: Range<u64>) -> impl Iterator<Item = (u64, usize)> {
    std::iter::from_fn(move || {
        let (start, end) =
            (bytes.start, (bytes.start + 1).next_multiple_of(CHUNK_BYTES as u64).min(bytes.end));
        bytes.start = end;
        (start < end).then(|| (start, (end - start) as usize))
    })
}

pub fn is_zeros(bytes: &[u8]) -> bool {
    bytes.chunks(PAGE_BYTES).all(|page| *page == [0; PAGE_BYTES][..page.len()])
}

/// The runs of pages in `bytes` that are not all zeros.
pub fn nonzero_runs(bytes: &[u8]) -> impl Iterator<Item = Range<usize>> {
    let mut pages = bytes.chunks(PAGE_BYTES).map(is_zeros).enumerate();
    std::iter::from_fn(move || {
        let (first, _) = pages.find(|&(_, is_zeros)| !is_zeros)?;
        let end = pages.find(|&(_, is_zeros)| is_zeros).map_or(bytes.len(), |(page, _)| page * PAGE_BYTES);
        Some(first * PAGE_BYTES..end)
    })
}

pub enum Step {
    /// A directory, whose files follow.
    Enter(Member),
    Leave,
    /// Any other file.
    File(Member),
    /// The file, or a part of it, could not be read.
    Lost(io::Error),
}

/// Shows `visit` every file with its path, which starts with `.`. A directory comes before its files, and those
/// come in the order of their names' bytes.
pub fn walk(tree: &mut dyn Tree, mut visit: impl FnMut(&[u8], Step) -> io::Result<()>) -> io::Result<()> {
    // Of each open directory: the length of its path, and the files to come.
    let mut open: Vec<(usize, std::vec::IntoIter<_>)> = Vec::new();
    let (mut path, mut found) = (b".".to_vec(), tree.top());
    loop {
        match found {
            Err(error) => visit(&path, Step::Lost(error))?,
            Ok(mut member) => {
                member.flaws.drain(..).try_for_each(|flaw| visit(&path, Step::Lost(flaw)))?;
                member.xattrs.sort_unstable();
                if member.attributes.kind == FileKind::Directory {
                    member.children.sort_unstable();
                    open.push((path.len(), std::mem::take(&mut member.children).into_iter()));
                    visit(&path, Step::Enter(member))?;
                } else {
                    visit(&path, Step::File(member))?;
                }
            }
        }
        let (name, key) = loop {
            let Some((path_bytes, children)) = open.last_mut() else { return Ok(()) };
            path.truncate(*path_bytes);
            if let Some(child) = children.next() {
                break child;
            }
            open.pop();
            tree.leave().or_else(|error| visit(&path, Step::Lost(error)))?;
            visit(&path, Step::Leave)?;
        };
        path.push(b'/');
        path.extend_from_slice(&name);
        found = tree.open(&name, key);
    }
}

pub fn last_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap_or(path)
}

/// Puts a file's path before an error.
pub fn at<E: Into<io::Error>>(path: &[u8]) -> impl Fn(E) -> io::Error {
    move |error| prefixed(Escaped(path), error.into())
}
