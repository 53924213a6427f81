//! A command line as clap reads it, and as a hint writes it.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use clap::{ArgMatches, CommandFactory};

use crate::cli::CommandLine;
use crate::fuse::control_socket::MountPoint;
use crate::text::shown;

/// The ids that commands give to an argument that names a disk.
const DISK_IDS: [&str; 3] = ["disk", "place", "image"];

/// A command line that parses.
pub struct Invocation {
    pub words: Vec<OsString>,
    /// `mount`, or `disk serve`.
    pub command: String,
    matches: ArgMatches,
}

impl Invocation {
    pub fn parse(words: &[OsString]) -> Option<Self> {
        let line = [OsString::from("platterfs")].into_iter().chain(words.iter().cloned());
        let matches = CommandLine::command().try_get_matches_from(line).ok()?;
        let (command, matches) = match matches.subcommand()? {
            ("disk", disk) => disk.subcommand().map(|(name, matches)| (format!("disk {name}"), matches))?,
            (name, matches) => (name.into(), matches),
        };
        Some(Self { words: words.to_vec(), command, matches: matches.clone() })
    }

    /// The words given for the argument `id`, of this command or of its subcommand.
    pub fn values(&self, id: &str) -> impl Iterator<Item = &OsStr> {
        let levels = [&self.matches].into_iter().chain(self.matches.subcommand().map(|(_, matches)| matches));
        levels.filter_map(move |matches| matches.try_get_raw(id).ok().flatten()).flatten()
    }

    pub fn value(&self, id: &str) -> Option<&OsStr> {
        self.values(id).next()
    }

    pub fn disk(&self) -> Option<&OsStr> {
        DISK_IDS.iter().find_map(|id| self.value(id))
    }

    /// Whether each disk and directory is one, so that the command is worth suggesting.
    pub fn is_plausible(&self) -> bool {
        let is_disk = |word: &OsStr| match Path::new(word).metadata() {
            Ok(metadata) => !metadata.is_dir() || self.command == "shell",
            Err(_) => {
                word.to_string_lossy().contains("://") || matches!(&*self.command, "mkfs" | "disk serve")
            }
        };
        self.disk().is_none_or(is_disk)
            && self.value("directory").is_none_or(|word| is_mount_point(word) || Path::new(word).is_dir())
    }

    /// This command, with `new` in place of `old`.
    pub fn with(&self, old: &OsStr, new: impl AsRef<OsStr>) -> String {
        let mut words: Vec<&OsStr> = self.words.iter().map(OsString::as_os_str).collect();
        if let Some(word) = words.iter_mut().skip(1).find(|word| **word == old) {
            *word = new.as_ref();
        }
        command(&words)
    }
}

/// A word as a shell needs it typed.
pub fn typed(word: impl AsRef<OsStr>) -> String {
    let text = shown(&word).to_string();
    let is_plain = |letter: char| letter.is_alphanumeric() || "-_./:=,+@%".contains(letter);
    if !text.is_empty() && text.chars().all(is_plain) {
        text
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}

/// A whole command, between backticks.
pub fn command(words: &[impl AsRef<OsStr>]) -> String {
    format!("`platterfs {}`", words.iter().map(typed).collect::<Vec<_>>().join(" "))
}

/// Ask this before stat(2), which would wait for a mount whose daemon is stopped.
pub fn is_mount_point(word: &OsStr) -> bool {
    MountPoint::at(word.as_ref()).is_ok()
}

pub fn is_number(word: &str) -> bool {
    !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_digit())
}
