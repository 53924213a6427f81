//! The `-o` options of every command that takes them.
//!
//! To add an option, give it an arm in `take_value` (for `key=value`) or `take_switch` (for a plain word),
//! below the guard of the first [`Scope`] that has it, and a line in the help of `mount`. The options of
//! the drive are in `attach/options.rs`.

use std::path::PathBuf;

use anyhow::{Context, bail};
use nix::mount::MsFlags;
use nix::unistd::{Group, User};

use super::{WrongUsage, shown};
use crate::fs::attach::{DriveOptions, OpenMode};
use crate::fs::cache::CachePolicy;
use crate::fs::{self, AccessTimes};
use crate::fuse::{self, Audience, MS_NOSYMFOLLOW};
use crate::units::{BareNumber, parse_duration, parse_size};

/// Options that mount(8) passes along from an fstab, though they are meant for itself or for other programs.
const FOR_OTHERS: &str = "defaults auto noauto user nouser users owner noowner group nogroup nofail _netdev \
    comment subtype helper uhelper";
/// Options of other file systems that are accepted and change nothing here.
const WITHOUT_EFFECT: &str = "silent loud lazytime nolazytime iversion noiversion nomand acl user_xattr \
    default_permissions nonempty";
/// ext4's options that ask for what always holds here, allow less than that, or only tune ext4. A final `=` takes any value.
const MET_FOR_EXT4: &str = "errors=remount-ro data=ordered data=writeback data_err=ignore barrier barrier= nobarrier \
    delalloc auto_da_alloc auto_da_alloc= noauto_da_alloc journal_checksum nojournal_checksum journal_async_commit \
    block_validity noblock_validity noquota nogrpid sysvgroups bsddf dax=never i_version dioread_lock dioread_nolock \
    nodioread_nolock init_itable init_itable= noinit_itable inode_readahead_blks= stripe= max_batch_time= \
    min_batch_time= journal_ioprio= resuid= resgid= nombcache no_mbcache mb_optimize_scan= prefetch_block_bitmaps \
    no_prefetch_block_bitmaps";
/// The names of ext4's other options, which ask for what platterfs does not do.
const UNMET_FOR_EXT4: &str = "errors data data_err nodelalloc noacl nouser_xattr quota usrquota grpquota prjquota \
    usrjquota grpjquota jqfmt grpid bsdgroups minixdf dax noload norecovery journal_dev journal_path sb nouid32 \
    max_dir_size_kb inlinecrypt mand";

/// Options that a remount can change.
const CHANGEABLE: &str = "ro rw sync dirsync async atime noatime relatime norelatime strictatime nostrictatime \
    diratime nodiratime suid nosuid dev nodev exec noexec symfollow nosymfollow commit discard nodiscard";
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
    pub auto_unmount: bool,
    /// `nosyncfs`.
    declines_syncs: bool,
    /// `commit=` was given.
    has_commit_interval: bool,
}

impl OptionSet {
    /// Takes one option in each word. A failure is wrong usage.
    pub fn parse(words: &[String], scope: Scope) -> anyhow::Result<Self> {
        let mut options = Self::default();
        for word in words.iter().map(|word| word.trim()).filter(|word| !word.is_empty()) {
            options.take(word, scope).map_err(|error| WrongUsage(format!("{error:#}")))?;
            options.words.push(word.into());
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
            } else if !is_repeated && !is_in(OF_THE_KERNEL) && !is_ignored(key) && !is_met(word) {
                Self::default().take(word, Scope::Mount)?;
                bail!("option {}: a remount cannot change it; unmount, and mount again", shown(key));
            }
        }
        Ok(new)
    }

    pub fn access(&self) -> OpenMode {
        if self.files.read_only { OpenMode::ReadOnly } else { OpenMode::ReadWrite }
    }

    /// Whether sync(2) is to reach the mount, if the kernel can tell it.
    pub fn wants_syncs(&self) -> bool {
        !self.files.volatile && !self.declines_syncs
    }

    /// Whether an idle mount is to commit, if it hears of no sync.
    pub fn wants_idle_commits(&self) -> bool {
        !self.has_commit_interval
    }

    /// The flags for mount(2).
    pub fn mount_flags(&self) -> MsFlags {
        let mut flags = self.kernel.flags
            | match self.files.access_times {
                AccessTimes::Never => MsFlags::MS_NOATIME,
                AccessTimes::Relative => MsFlags::MS_RELATIME,
                AccessTimes::Always => MsFlags::MS_STRICTATIME,
            };
        flags.set(MsFlags::MS_NODIRATIME, !self.files.directory_access_times);
        flags.set(MsFlags::MS_RDONLY, self.files.read_only);
        flags.set(MsFlags::MS_SYNCHRONOUS, self.files.synchronous);
        flags
    }

    fn take(&mut self, word: &str, scope: Scope) -> anyhow::Result<()> {
        let (key, value) = word.split_once('=').unwrap_or((word, ""));
        let is_known = self.drive.set(key, value)?
            || self.take_value(key, value, scope).with_context(|| format!("option {}", shown(key)))?
            || self.take_switch(word, scope);
        match key {
            _ if is_known => Ok(()),
            _ if scope == Scope::SloppyMount => Ok(()),
            _ if scope == Scope::Mount && UNMET_FOR_EXT4.split(' ').any(|name| name == key) => {
                bail!("option {}: ext4 has it, but platterfs cannot honour it; leave it out", shown(word))
            }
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
            "commit" => {
                // As in ext4, 0 means the default.
                let given = Some(parse_duration(value, BareNumber::Seconds)?).filter(|it| !it.is_zero());
                self.has_commit_interval = given.is_some();
                self.files.commit_interval = given.unwrap_or(fs::Options::default().commit_interval);
            }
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
            "idmap" => self.kernel.allows_idmap = true,
            "auto_unmount" => self.auto_unmount = true,
            "syncfs" | "nosyncfs" => self.declines_syncs = !is_on,
            "suid" | "nosuid" => self.kernel.flags.set(MsFlags::MS_NOSUID, !is_on),
            "dev" | "nodev" => self.kernel.flags.set(MsFlags::MS_NODEV, !is_on),
            "exec" | "noexec" => self.kernel.flags.set(MsFlags::MS_NOEXEC, !is_on),
            "symfollow" | "nosymfollow" => self.kernel.flags.set(MS_NOSYMFOLLOW, !is_on),
            _ => return is_met(word),
        }
        true
    }
}

/// A user's or a group's number, or its name. To the kernel the largest number means no id.
fn parse_id(value: &str, look_up: impl FnOnce(&str) -> Option<u32>) -> anyhow::Result<u32> {
    let id = value.parse().ok().or_else(|| look_up(value)).filter(|&id| id != u32::MAX);
    id.with_context(|| {
        format!("\"{}\" is neither a number below {} nor a known name", shown(value), u32::MAX)
    })
}

fn is_met(word: &str) -> bool {
    MET_FOR_EXT4.split(' ').any(|known| known == word || (known.ends_with('=') && word.starts_with(known)))
}

fn is_ignored(key: &str) -> bool {
    let mut known = FOR_OTHERS.split(' ').chain(WITHOUT_EFFECT.split(' '));
    known.any(|name| name == key) || key.starts_with("x-") || key.starts_with("X-")
}
