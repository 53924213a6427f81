//! A description of a whole tree that leaves out what depends on layout or on the clock.
//!
//! Reading it may chmod files that their owner cannot read, so it is the last thing done to a tree.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::unistd::geteuid;
use serde::{Deserialize, Serialize};

use super::status::{RunClock, describe_status, error_name, file_type, statx};
use super::{contents, focus, inode_flags, interrupt, shown};
use crate::proc;
use crate::text::Escaped;

/// Each level keeps a descriptor open, and the usual RLIMIT_NOFILE is 1,024.
const DEPTH_LIMIT: usize = 900;

/// Values by the name of the property.
pub type Properties = BTreeMap<String, String>;

/// Paths are escaped, and start with `.`.
#[derive(Default, Serialize, Deserialize)]
pub struct TreeListing {
    /// A file with several names is described under the first. The others have only their status.
    pub paths: BTreeMap<String, Properties>,
    /// For each of those others, the first name.
    pub links: BTreeMap<String, String>,
    /// What went wrong with the tree as a whole, in which case there are no paths.
    pub trouble: Option<String>,
}

impl TreeListing {
    pub fn read(root: &Path, clock: RunClock) -> Result<Self> {
        let mut reader = TreeReader { tree: Self::default(), clock, first_names: HashMap::new() };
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

struct TreeReader {
    tree: TreeListing,
    clock: RunClock,
    /// By inode number: hard links are described by the first name of their file.
    first_names: HashMap<u64, PathBuf>,
}

impl TreeReader {
    /// Describes as `name` the object that is found at `place`, and all below it.
    fn visit(&mut self, place: &Path, name: &Path, depth: usize) -> Result<()> {
        interrupt::check()?;
        ensure!(depth <= DEPTH_LIMIT, "cannot compare a tree more than {DEPTH_LIMIT} directories deep");
        match self.describe(place, name) {
            Ok(None) => {}
            Ok(Some((directory, entries))) => {
                // Going through the descriptor keeps paths short, however deep the tree.
                let here = proc::path_of(&directory);
                for entry in entries {
                    self.visit(&here.join(&entry), &name.join(&entry), depth + 1)?;
                }
            }
            Err(error) => self.tree.set(name, "error", error_name(error)),
        }
        Ok(())
    }

    /// Describes one file. If it is a directory, returns it open, with its entries sorted.
    fn describe(&mut self, place: &Path, name: &Path) -> io::Result<Option<(File, Vec<PathBuf>)>> {
        let wanted = libc::STATX_BASIC_STATS | libc::STATX_BTIME;
        let status = statx(AT_FDCWD, place, AtFlags::AT_SYMLINK_NOFOLLOW, wanted)?;
        let first_name = self.first_names.entry(status.stx_ino).or_insert_with(|| name.into());
        self.tree.set(name, "status", describe_status(&status));
        if first_name != name && focus::has("links") {
            self.tree.links.insert(shown(name).to_string(), shown(first_name).to_string());
            return Ok(None);
        }
        if focus::has("birth") {
            self.tree.set(name, "birth time", self.clock.describe_birth(&status));
        }
        let times = [status.stx_atime, status.stx_mtime, status.stx_ctime];
        for (property, time) in
            ["atime", "mtime", "ctime"].into_iter().zip(times).filter(|(it, _)| focus::has(it))
        {
            self.tree.set(name, property, self.clock.describe(time));
        }
        let kind = file_type(&status);
        let needed_mode = if kind == libc::S_IFDIR { 0o500 } else { 0o400 };
        if status.stx_mode & needed_mode != needed_mode && kind != libc::S_IFLNK && !geteuid().is_root() {
            fs::set_permissions(place, Permissions::from_mode((status.stx_mode | needed_mode).into()))?;
        }
        if focus::has("xattrs")
            && let Err(error) = self.describe_xattrs(place, name)
        {
            self.tree.set(name, "attributes", error_name(error));
        }
        if focus::has("flags")
            && matches!(kind, libc::S_IFREG | libc::S_IFDIR)
            && let Ok(flags) = inode_flags::get(&File::open(place)?)
            && !flags.is_empty()
        {
            self.tree.set(name, "flags", flags.letters());
        }
        match kind {
            libc::S_IFREG if focus::has("contents") => {
                self.tree.set(name, "contents", contents::of_file(&File::open(place)?)?)
            }
            libc::S_IFLNK if focus::has("target") => {
                self.tree.set(name, "target", shown(&fs::read_link(place)?).to_string())
            }
            libc::S_IFDIR => {
                let entries = fs::read_dir(place)?.map(|entry| Ok(PathBuf::from(entry?.file_name())));
                let mut entries = entries.collect::<io::Result<Vec<_>>>()?;
                entries.sort();
                return Ok(Some((File::open(place)?, entries)));
            }
            _ => {}
        }
        Ok(None)
    }

    fn describe_xattrs(&mut self, place: &Path, name: &Path) -> io::Result<()> {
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
