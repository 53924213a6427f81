//! The `-o` options of every command that takes them.
//!
//! To add an option, give it an arm in `take_value` (for `key=value`) or `take_switch` (for a plain word),
//! below the guard of the first [`Scope`] that has it, and a line in the help of `mount`. The options of
//! the drive are in `attach/options.rs`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail};
use nix::unistd::{Group, User};

use super::{WrongUsage, shown};
use crate::fs::attach::{DriveOptions, OpenMode};
use crate::fs::cache::CachePolicy;
use crate::fs::{self, AccessTimes};
use crate::fuse::{self, Audience, Flag};
use crate::units::{BareNumber, parse_duration, parse_size};

/// Options that mount(8) passes along from an fstab, though they are meant for itself or for other programs.
const FOR_OTHERS: &str = "defaults auto noauto user nouser users owner noowner group nogroup nofail _netdev \
    comment subtype helper uhelper";
/// Options of other file systems that are accepted and change nothing here.
const WITHOUT_EFFECT: &str = "silent loud lazytime nolazytime iversion noiversion nomand acl user_xattr \
    default_permissions nonempty";

/// Options that a remount can change.
const CHANGEABLE: &str = "ro rw sync dirsync async atime noatime relatime norelatime strictatime nostrictatime \
    diratime nodiratime suid nosuid dev nodev exec noexec commit discard nodiscard";
/// Options of the mount table that only the kernel uses. mount(8) repeats them in a remount.
const OF_THE_KERNEL: &str = "remount user_id group_id max_read blksize seclabel";

/// Which layers a command runs, and so which options it takes. Each includes those before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    Drive,
    Files,
    Mount,
    /// A mount that passes over unknown options.
    SloppyMount,
}

/// Of two options that contradict each other, the later wins.
#[derive(Clone, Default)]
pub struct OptionSet {
    /// The words that it was parsed from.
    words: Vec<String>,
    pub drive: DriveOptions,
    pub files: fs::Options,
    pub kernel: fuse::KernelOptions,
    pub log: Option<PathBuf>,
}

impl OptionSet {
    /// Takes one option in each word. A failure is wrong usage.
    pub fn parse(words: &[String], scope: Scope) -> anyhow::Result<Self> {
        let mut options = Self::default();
        for word in words.iter().map(|word| word.trim()).filter(|word| !word.is_empty()) {
            options.take(word, scope).map_err(|error| WrongUsage(format!("{error:#}")))?;
            options.words.push(word.into());
        }
        if options.kernel.flags.contains(&Flag::AutoUnmount) && options.kernel.audience == Audience::Owner {
            bail!(WrongUsage("option auto_unmount: it needs allow_other or allow_root as well".into()));
        }
        if options.kernel.allows_idmap && options.kernel.audience != Audience::All {
            bail!(WrongUsage("option idmap: it needs allow_other as well".into()));
        }
        Ok(options)
    }

    /// These options after a remount with `words`, which may repeat those that cannot change.
    pub fn remounted(&self, words: &[String]) -> anyhow::Result<Self> {
        let mut new = self.clone();
        for word in words.iter().map(|word| word.trim()).filter(|word| !word.is_empty()) {
            let key = word.split_once('=').map_or(word, |(key, _)| key);
            let is_in = |list: &str| list.split(' ').any(|name| name == key);
            // The mount table shows `allow_root` as `allow_other`.
            let is_repeated = self.words.iter().any(|old| old == word)
                || (word == "allow_other" && self.kernel.audience != Audience::Owner);
            if is_in(CHANGEABLE) {
                new.take(word, Scope::Mount)?;
            } else if !is_repeated && !is_in(OF_THE_KERNEL) && !is_ignored(key) {
                Self::default().take(word, Scope::Mount)?;
                bail!("option {}: a remount cannot change it; unmount, and mount again", shown(key));
            }
        }
        Ok(new)
    }

    pub fn access(&self) -> OpenMode {
        if self.files.read_only { OpenMode::ReadOnly } else { OpenMode::ReadWrite }
    }

    fn take(&mut self, word: &str, scope: Scope) -> anyhow::Result<()> {
        let (key, value) = word.split_once('=').unwrap_or((word, ""));
        let is_known = self.drive.set(key, value)?
            || self.take_value(key, value, scope).with_context(|| format!("option {}", shown(key)))?
            || self.take_switch(word, scope);
        match key {
            _ if is_known => Ok(()),
            _ if scope == Scope::SloppyMount => Ok(()),
            _ => bail!("unknown option \"{}\"; `--help` lists those of this command", shown(word)),
        }
    }

    fn take_value(&mut self, key: &str, value: &str, scope: Scope) -> anyhow::Result<bool> {
        match key {
            "log" if value.is_empty() => bail!("it needs a file, as in log=platterfs.log"),
            "log" => self.log = Some(value.into()),
            _ if scope < Scope::Files => return Ok(false),
            "cache" => self.files.cache_bytes = parse_size(value)?,
            "readahead" => self.files.read_ahead_bytes = Some(parse_size(value)?),
            "cache-policy" => self.files.cache_policy = CachePolicy::named(value)?,
            "commit" => match parse_duration(value, BareNumber::Seconds)? {
                // As in ext4, 0 means the default.
                Duration::ZERO => self.files.commit_interval = fs::Options::default().commit_interval,
                interval => self.files.commit_interval = interval,
            },
            _ if scope < Scope::Mount => return Ok(false),
            "fsname" => self.kernel.source = value.into(),
            "uid" => {
                self.kernel.owner.uid =
                    Some(parse_id(value, |name| Some(User::from_name(name).ok()??.uid.into()))?)
            }
            "gid" => {
                self.kernel.owner.gid =
                    Some(parse_id(value, |name| Some(Group::from_name(name).ok()??.gid.into()))?)
            }
            _ => return Ok(is_ignored(key)),
        }
        Ok(true)
    }

    fn take_switch(&mut self, word: &str, scope: Scope) -> bool {
        let (files, is_on) = (&mut self.files, !word.starts_with("no"));
        match word {
            "ro" | "rw" => files.read_only = word == "ro",
            _ if scope < Scope::Files => return false,
            "discard" | "nodiscard" => files.discard = is_on,
            "volatile" => files.volatile = true,
            "sync" | "dirsync" | "async" => files.synchronous = word != "async",
            "noatime" => files.access_times = AccessTimes::Never,
            "strictatime" | "norelatime" => files.access_times = AccessTimes::Always,
            "atime" | "relatime" | "nostrictatime" => files.access_times = AccessTimes::Relative,
            "diratime" | "nodiratime" => files.directory_access_times = is_on,
            _ if scope < Scope::Mount => return false,
            "allow_other" => self.kernel.audience = Audience::All,
            "allow_root" => self.kernel.audience = Audience::RootAndOwner,
            "writeback" | "nowriteback" => files.kernel_caches_writes = is_on,
            // ext4's name for what a failed disk always leads to here.
            "errors=remount-ro" => {}
            "idmap" => self.kernel.allows_idmap = true,
            "auto_unmount" => self.set_flag(Flag::AutoUnmount, true),
            "suid" | "nosuid" => self.set_flag(Flag::Suid, is_on),
            "dev" | "nodev" => self.set_flag(Flag::Dev, is_on),
            "exec" | "noexec" => self.set_flag(Flag::NoExec, !is_on),
            _ => return false,
        }
        // The kernel enforces the first, and shows all three in the mount table.
        self.set_flag(Flag::RO, self.files.read_only);
        self.set_flag(Flag::Sync, self.files.synchronous);
        self.set_flag(Flag::NoAtime, self.files.access_times == AccessTimes::Never);
        true
    }

    fn set_flag(&mut self, flag: Flag, is_on: bool) {
        self.kernel.flags.retain(|other| *other != flag);
        self.kernel.flags.extend(is_on.then_some(flag));
    }
}

/// A user's or a group's number, or its name. To the kernel the largest number means no id.
fn parse_id(value: &str, look_up: impl FnOnce(&str) -> Option<u32>) -> anyhow::Result<u32> {
    let id = value.parse().ok().or_else(|| look_up(value)).filter(|&id| id != u32::MAX);
    id.with_context(|| {
        format!("\"{}\" is neither a number below {} nor a known name", shown(value), u32::MAX)
    })
}

fn is_ignored(key: &str) -> bool {
    let mut known = FOR_OTHERS.split(' ').chain(WITHOUT_EFFECT.split(' '));
    known.any(|name| name == key) || key.starts_with("x-") || key.starts_with("X-")
}
