//! A description of a whole tree that leaves out what depends on layout or on the clock.
//!
//! Reading it may open up modes that stand in the way, so it is the last thing done to a tree.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Result, ensure};
use rustix::fs::{AtFlags, CWD, FileType, Statx, StatxFlags, StatxTimestamp};
use serde::{Deserialize, Serialize};

use super::{contents, interrupt, shown};
use crate::text::Escaped;

/// Each level holds a descriptor open, and a process is sure of only 1,024.
const DEPTH_LIMIT: usize = 900;
pub const NOW: &str = "now";

/// Tells readings of the clock from dates that were set on purpose.
#[derive(Clone, Copy)]
pub struct Clock {
    start_seconds: i64,
}

impl Clock {
    /// Covers file systems that round times, and the lag of the kernel's coarse clock.
    const MARGIN_SECONDS: i64 = 2;

    pub fn start() -> Self {
        Self { start_seconds: Self::seconds() }
    }

    fn seconds() -> i64 {
        SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs() as i64)
    }

    pub fn describe_birth(self, status: &Statx) -> String {
        let known = status.stx_mask & StatxFlags::BTIME.bits() != 0;
        if known { self.describe(status.stx_btime) } else { "unknown".into() }
    }

    pub fn describe(self, time: StatxTimestamp) -> String {
        let run = self.start_seconds - Self::MARGIN_SECONDS..=Self::seconds() + Self::MARGIN_SECONDS;
        if run.contains(&time.tv_sec) { NOW.into() } else { format!("{}s+{}ns", time.tv_sec, time.tv_nsec) }
    }
}

/// The name of an error as C knows it, such as `ENOENT`.
pub fn error_name(error: impl Into<io::Error>) -> String {
    let error = error.into();
    error
        .raw_os_error()
        .map_or_else(|| error.to_string(), |code| format!("{:?}", nix::errno::Errno::from_raw(code)))
}

/// What `stat` says that does not depend on layout or time.
pub fn describe_status(status: &Statx) -> String {
    let kind = FileType::from_raw_mode(status.stx_mode.into());
    let (mode, links) = (status.stx_mode & 0o7777, status.stx_nlink);
    let common = format!("{kind:?} mode {mode:o} owner {}:{} links {links}", status.stx_uid, status.stx_gid);
    match kind {
        FileType::Directory => common,
        FileType::BlockDevice | FileType::CharacterDevice => {
            format!("{common} device {}:{}", status.stx_rdev_major, status.stx_rdev_minor)
        }
        _ => format!("{common} size {}", status.stx_size),
    }
}

/// Values by the name of the property.
pub type Properties = BTreeMap<String, String>;

/// Paths are escaped, and start with `.`.
#[derive(Default, Serialize, Deserialize)]
pub struct Tree {
    /// A file with several names is described under the first. The others have only their status.
    pub paths: BTreeMap<String, Properties>,
    /// For each of those others, the first name.
    pub links: BTreeMap<String, String>,
    /// What went wrong with the tree as a whole, in which case there are no paths.
    pub trouble: Option<String>,
}

impl Tree {
    pub fn read(root: &Path, clock: Clock) -> Result<Self> {
        let mut reader = Reader { tree: Self::default(), clock, first_names: HashMap::new() };
        reader.visit(root, Path::new("."), 0)?;
        Ok(reader.tree)
    }

    pub fn troubled(error: &anyhow::Error) -> Self {
        Self { trouble: Some(format!("{error:#}")), ..Self::default() }
    }

    fn set(&mut self, path: &Path, property: &str, value: String) {
        self.paths.entry(shown(path).to_string()).or_default().insert(property.into(), value);
    }

    /// The last component of every path.
    pub fn names(&self) -> BTreeSet<String> {
        self.paths.keys().filter_map(|path| Some(path.rsplit_once('/')?.1.into())).collect()
    }
}

struct Reader {
    tree: Tree,
    clock: Clock,
    /// By inode number: hard links are described by the first name of their file.
    first_names: HashMap<u64, PathBuf>,
}

impl Reader {
    /// Describes as `name` the object that is found at `place`, and all below it.
    fn visit(&mut self, place: &Path, name: &Path, depth: usize) -> Result<()> {
        interrupt::check()?;
        ensure!(depth <= DEPTH_LIMIT, "cannot compare a tree more than {DEPTH_LIMIT} directories deep");
        match self.describe(place, name) {
            Ok(None) => {}
            Ok(Some((directory, entries))) => {
                // Going through the descriptor keeps paths short, however deep the tree.
                let here = PathBuf::from(format!("/proc/self/fd/{}", directory.as_raw_fd()));
                for entry in entries {
                    self.visit(&here.join(&entry), &name.join(&entry), depth + 1)?;
                }
            }
            Err(error) => self.tree.set(name, "error", error_name(error)),
        }
        Ok(())
    }

    /// Returns a directory open, with its entries in order.
    fn describe(&mut self, place: &Path, name: &Path) -> io::Result<Option<(File, Vec<PathBuf>)>> {
        let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME;
        let status = rustix::fs::statx(CWD, place, AtFlags::SYMLINK_NOFOLLOW, wanted)?;
        let first_name = self.first_names.entry(status.stx_ino).or_insert_with(|| name.into());
        self.tree.set(name, "status", describe_status(&status));
        if first_name != name {
            self.tree.links.insert(shown(name).to_string(), shown(first_name).to_string());
            return Ok(None);
        }
        self.tree.set(name, "birth time", self.clock.describe_birth(&status));
        let times = [status.stx_atime, status.stx_mtime, status.stx_ctime];
        for (property, time) in ["atime", "mtime", "ctime"].into_iter().zip(times) {
            self.tree.set(name, property, self.clock.describe(time));
        }
        let kind = FileType::from_raw_mode(status.stx_mode.into());
        let needed_mode = if kind.is_dir() { 0o500 } else { 0o400 };
        if status.stx_mode & needed_mode != needed_mode
            && !kind.is_symlink()
            && !rustix::process::geteuid().is_root()
        {
            fs::set_permissions(place, Permissions::from_mode((status.stx_mode | needed_mode).into()))?;
        }
        if let Err(error) = self.describe_attributes(place, name) {
            self.tree.set(name, "attributes", error_name(error));
        }
        match kind {
            FileType::RegularFile => self.tree.set(name, "contents", contents::of_file(&File::open(place)?)?),
            FileType::Symlink => self.tree.set(name, "target", shown(&fs::read_link(place)?).to_string()),
            FileType::Directory => {
                let entries = fs::read_dir(place)?.map(|entry| Ok(PathBuf::from(entry?.file_name())));
                let mut entries = entries.collect::<io::Result<Vec<_>>>()?;
                entries.sort();
                return Ok(Some((File::open(place)?, entries)));
            }
            _ => {}
        }
        Ok(None)
    }

    fn describe_attributes(&mut self, place: &Path, name: &Path) -> io::Result<()> {
        for attribute in xattr::list(place)? {
            // The machine's security policy labels files by where they are mounted.
            if attribute != "security.selinux" {
                let value = xattr::get(place, &attribute)?
                    .map_or("unreadable".into(), |value| contents::of_bytes(&value));
                self.tree.set(name, &format!("attribute {}", Escaped(attribute.as_encoded_bytes())), value);
            }
        }
        Ok(())
    }
}
