//! The `-o` options of every command that takes them, and the log that they ask for.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use log::LevelFilter;

use super::{WrongUsage, parse_size, shown, text_file};
use crate::attach::{Access, DriveOptions};
use crate::fs::{self, AccessTimes};
use crate::fuse::{self, Audience, Flag};

/// What mount(8) or an fstab passes along, and is either meant for others or always so.
const WITHOUT_EFFECT: &[&str] = &[
    "defaults",
    "auto",
    "noauto",
    "user",
    "nouser",
    "users",
    "owner",
    "noowner",
    "group",
    "nogroup",
    "nofail",
    "_netdev",
    "comment",
    "silent",
    "loud",
    "lazytime",
    "nolazytime",
    "iversion",
    "noiversion",
    "nomand",
    "acl",
    "user_xattr",
    "default_permissions",
    "nonempty",
    "subtype",
    "helper",
    "uhelper",
];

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
#[derive(Default)]
pub struct Options {
    pub drive: DriveOptions,
    pub files: fs::Options,
    pub kernel: fuse::Options,
    pub log: Option<PathBuf>,
}

impl Options {
    /// Takes one option in each word. A failure is wrong usage.
    pub fn parse(words: &[String], scope: Scope) -> anyhow::Result<Self> {
        let mut options = Self::default();
        for word in words.iter().map(|word| word.trim()).filter(|word| !word.is_empty()) {
            options.take(word, scope).map_err(|error| WrongUsage(format!("{error:#}")))?;
        }
        if options.kernel.flags.contains(&Flag::AutoUnmount) && options.kernel.audience == Audience::Owner {
            bail!(WrongUsage("option auto_unmount: it needs allow_other or allow_root as well".into()));
        }
        Ok(options)
    }

    pub fn access(&self) -> Access {
        if self.files.read_only { Access::ReadOnly } else { Access::ReadWrite }
    }

    /// Starts the log: in `log=FILE` a line for each operation, and otherwise warnings on standard error.
    /// `RUST_LOG` overrides how much is said.
    pub fn start_log(&self) -> anyhow::Result<()> {
        let mut builder = env_logger::Builder::new();
        builder.filter_level(if self.log.is_some() { LevelFilter::Info } else { LevelFilter::Warn });
        // fuser would repeat each request, and warn of those that are refused on purpose.
        builder.filter_module("fuser", LevelFilter::Error);
        builder.parse_default_env().format(|line, record| {
            let now = humantime::format_rfc3339_micros(std::time::SystemTime::now());
            // Later lines of a message are indented, so that none can pass for a message of its own.
            let message = record.args().to_string().replace('\n', "\n    ");
            writeln!(line, "[{now} {:<5}] {message}", record.level())
        });
        if let Some(path) = &self.log {
            let file = open_log(path).with_context(|| format!("log {}", shown(path)))?;
            builder.target(env_logger::Target::Pipe(Box::new(file)));
            let print_panic = std::panic::take_hook();
            std::panic::set_hook(Box::new(move |panic| {
                log::error!("{}", panic.to_string().escape_debug());
                print_panic(panic);
            }));
        }
        Ok(builder.try_init()?)
    }

    fn take(&mut self, word: &str, scope: Scope) -> anyhow::Result<()> {
        let (key, value) = word.split_once('=').unwrap_or((word, ""));
        let is_known = self.drive.set(key, value)?
            || self.take_value(key, value, scope).with_context(|| format!("option {}", shown(key)))?
            || self.take_switch(word, scope);
        match key {
            _ if is_known => Ok(()),
            "remount" => bail!("option remount: a daemon's options are fixed; unmount, and mount again"),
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
            "cache-policy" => self.files.cache_policy = value.parse().map_err(|error| anyhow!("{error}"))?,
            "commit" => self.files.commit_interval = parse_commit_interval(value)?,
            _ if scope < Scope::Mount => return Ok(false),
            "fsname" => self.kernel.source = value.into(),
            _ => return Ok(WITHOUT_EFFECT.contains(&key) || key.starts_with("x-") || key.starts_with("X-")),
        }
        Ok(true)
    }

    fn take_switch(&mut self, word: &str, scope: Scope) -> bool {
        let (files, is_on) = (&mut self.files, !word.starts_with("no"));
        match word {
            "ro" | "rw" => files.read_only = word == "ro",
            _ if scope < Scope::Files => return false,
            "volatile" => files.volatile = true,
            "sync" | "dirsync" | "async" => files.synchronous = word != "async",
            "noatime" => files.access_times = AccessTimes::Never,
            "strictatime" | "norelatime" => files.access_times = AccessTimes::Always,
            "atime" | "relatime" | "nostrictatime" => files.access_times = AccessTimes::Relative,
            "diratime" | "nodiratime" => files.directory_access_times = is_on,
            _ if scope < Scope::Mount => return false,
            "allow_other" => self.kernel.audience = Audience::All,
            "allow_root" => self.kernel.audience = Audience::RootAndOwner,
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

fn open_log(path: &Path) -> anyhow::Result<File> {
    text_file::check(path)?;
    Ok(File::options().append(true).create(true).mode(0o600).open(path)?)
}

/// As in ext4, 0 means the default.
fn parse_commit_interval(text: &str) -> anyhow::Result<Duration> {
    let bare = text.parse().ok().map(|seconds| Duration::try_from_secs_f64(seconds).ok());
    match bare.unwrap_or_else(|| humantime::parse_duration(text).ok()) {
        Some(Duration::ZERO) => Ok(fs::Options::default().commit_interval),
        Some(interval) => Ok(interval),
        None => bail!("{text:?} is not a number of seconds"),
    }
}
