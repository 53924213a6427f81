//! The names under which mount(8), umount(8), mkfs(8) and fsck(8) call this program, through links.
//! Each has its own conventions, which are translated to those of a command.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::bail;

use crate::disk::remote::Address;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Alias {
    Mount,
    Umount,
    Mkfs,
    Fsck,
}

impl Alias {
    /// Recognises `mount.platterfs`, `umount.fuseblk.platterfs` and the like.
    pub fn of(program: &OsStr) -> Option<Self> {
        let tool = Path::new(program).file_name()?.to_str()?.strip_suffix(".platterfs")?;
        match tool.strip_suffix(".fuse").or(tool.strip_suffix(".fuseblk")).unwrap_or(tool) {
            "mount" => Some(Self::Mount),
            "umount" => Some(Self::Umount),
            "mkfs" => Some(Self::Mkfs),
            "fsck" => Some(Self::Fsck),
            _ => None,
        }
    }

    /// The exit code by which mount(8) and umount(8) say that they failed.
    pub fn failure_code(self) -> Option<u8> {
        matches!(self, Self::Mount | Self::Umount).then_some(32)
    }

    /// The command, with its arguments. `None` if the caller asks that nothing be done.
    pub fn translate(self, arguments: Vec<OsString>) -> anyhow::Result<Option<Vec<OsString>>> {
        let mut words = vec![OsString::from(match self {
            Self::Mount => "mount",
            Self::Umount => "unmount",
            Self::Mkfs => "mkfs",
            Self::Fsck => "fsck",
        })];
        if matches!(self, Self::Mkfs | Self::Fsck) {
            return Ok(Some([words, arguments].concat()));
        }
        let mut arguments = arguments.into_iter();
        while let Some(argument) = arguments.next() {
            let mut letters = match argument.as_bytes() {
                [b'-', letters @ ..] if letters.first().is_some_and(|&first| first != b'-') => letters,
                _ => {
                    words.push(argument);
                    continue;
                }
            };
            // Short flags may be joined, as in `-nvo ro` or `-oro`.
            while let Some((&letter, rest)) = letters.split_first() {
                letters = rest;
                let mut value = || match std::mem::take(&mut letters) {
                    [] => arguments.next(),
                    joined => Some(OsStr::from_bytes(joined).into()),
                };
                match (self, letter) {
                    (Self::Mount, b'f') => return Ok(None),
                    (Self::Mount, b'o') => words.extend(["-o".into()].into_iter().chain(value())),
                    (Self::Mount, b's') => words.push("--sloppy".into()),
                    (Self::Mount, b'r') => words.push("-oro".into()),
                    (Self::Umount, b'r') => words.push("--or-read-only".into()),
                    (Self::Mount | Self::Umount, b't') => drop(value()),
                    (Self::Mount | Self::Umount, b'N') => bail!("-N is not supported; use nsenter"),
                    (Self::Mount, b'n' | b'v' | b'w') | (Self::Umount, b'c' | b'n' | b'v') => {}
                    _ => words.push(OsStr::from_bytes(&[b'-', letter]).into()),
                }
            }
        }
        if self == Self::Mount {
            // They go first, so that the options that were given win.
            words.insert(1, implied_options(&words).into());
            words.push("--helper".into());
        }
        Ok(Some(words))
    }
}

/// The `-o` that mount(8) means by a call of its helper, and does not pass on.
fn implied_options(words: &[OsString]) -> String {
    let lists = words.windows(2).filter(|pair| pair[0] == "-o").map(|pair| pair[1].as_bytes());
    let options = lists.flat_map(|list| list.split(|&byte| byte == b','));
    let keys: Vec<_> = options.filter_map(|option| option.split(|&byte| byte == b'=').next()).collect();
    let has = |key: &str| keys.contains(&key.as_bytes());
    // These are its defaults, which a remount has to restore.
    let mut implied = String::from("-orw,async,exec,symfollow,diratime");
    // So are these, but only root can have them, and not from an fstab line that lets users mount.
    if nix::unistd::geteuid().is_root() && !["user", "users", "owner", "group"].into_iter().any(has) {
        implied += ",suid,dev";
    }
    // `mount -a` skips a line only if the mount table spells its source in the same way.
    if let Some(disk) = words.get(1).and_then(|disk| disk.to_str())
        && Address::parse(disk).is_some()
        && !disk.contains(',')
        && !has("remount")
    {
        implied += &format!(",fsname={disk}");
    }
    implied
}
