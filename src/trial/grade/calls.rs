//! The steps of a check on a mount. Each makes as few system calls as it can, and answers as a server would:
//! with `Yes` and any data, or with `No` and the error.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, PosixFadviseAdvice, posix_fadvise};
use nix::sys::stat::{Mode, umask, utimes};
use nix::sys::time::TimeVal;
use nix::unistd::{self, Gid, Uid};

use crate::trial::compare::status::{file_type, statx};

/// The reply of a `stranger` whom the mount does not let in at all.
pub const NO_STRANGERS: &[u8] = b"No other user may enter";
const NOBODY: u32 = 65534;
const MAX_READ_BYTES: u64 = 16 << 20;
const MAX_NAMES: usize = 1_000_000;
const FIELDS: [&str; 5] = ["type", "size", "mode", "links", "mtime"];

/// Capitals are numbers, and `data` is the rest of the line.
const USAGES: [&str; 20] = [
    "create path",
    "write path OFFSET data",
    "append path data",
    "replace path data",
    "read path",
    "pread path OFFSET LENGTH",
    "truncate path SIZE",
    "fsync path",
    "stat path field",
    "ls path",
    "mkdir path",
    "rmdir path",
    "unlink path",
    "rename from to",
    "link from to",
    "symlink target path",
    "readlink path",
    "chmod path MODE",
    "utime path SECONDS",
    "sh data",
];

pub struct Call<'a> {
    /// It is made without root's rights.
    is_strangers: bool,
    name: &'static str,
    words: Vec<&'a [u8]>,
    numbers: Vec<u64>,
}

impl<'a> Call<'a> {
    pub fn parse(request: &'a [u8]) -> Result<Self> {
        let own = request.strip_prefix(b"stranger ");
        let (name, mut rest) = first_word(own.unwrap_or(request));
        let name_of = |usage: &'static str| usage.split(' ').next().unwrap_or(usage);
        let usage = USAGES.into_iter().find(|usage| name_of(usage).as_bytes() == name);
        let usage = usage.with_context(|| format!("the calls are {}", USAGES.map(name_of).join(", ")))?;
        let (words, numbers) = Default::default();
        let mut call = Self { is_strangers: own.is_some(), name: name_of(usage), words, numbers };
        for argument in usage.split(' ').skip(1) {
            let word;
            (word, rest) = if argument == "data" { (rest, &b""[..]) } else { first_word(rest) };
            let text = String::from_utf8_lossy(word);
            ensure!(argument == "data" || !word.is_empty(), "write `{usage}`");
            ensure!(argument != "field" || FIELDS.contains(&&*text), "the fields are {}", FIELDS.join(", "));
            if argument.starts_with(char::is_uppercase) {
                let number = u64::from_str_radix(&text, if argument == "MODE" { 8 } else { 10 });
                call.numbers.push(number.ok().with_context(|| format!("write `{usage}`, with a number"))?);
            } else {
                call.words.push(word);
            }
        }
        ensure!(rest.is_empty(), "write `{usage}`");
        Ok(call)
    }

    /// Makes the call on paths in `directory`. It changes the process, so it is for a child.
    pub fn reply(&self, directory: &Path) -> Vec<u8> {
        umask(Mode::from_bits_truncate(0o022));
        let is_let_in = !self.is_strangers || become_stranger(directory).is_ok();
        match is_let_in.then(|| self.make(if self.is_strangers { Path::new(".") } else { directory })) {
            None => NO_STRANGERS.into(),
            Some(Ok(data)) if data.is_empty() => b"Yes".into(),
            Some(Ok(data)) => [b"Yes ", &data[..]].concat(),
            Some(Err(error)) => match error.raw_os_error() {
                Some(code) => format!("No {}", Errno::from_raw(code)).into(),
                None => format!("No {error}").into(),
            },
        }
    }

    fn make(&self, directory: &Path) -> io::Result<Vec<u8>> {
        let word = |at: usize| OsStr::from_bytes(self.words[at]);
        let (path, other, number) =
            (directory.join(word(0)), || directory.join(word(1)), |at| self.numbers[at]);
        let mut options = File::options();
        let writing = options.write(true);
        match self.name {
            "create" => write(writing.create(true).open(path)?, b"")?,
            "write" => write(at(writing.open(path)?, number(0))?, self.words[1])?,
            "append" => write(writing.append(true).open(path)?, self.words[1])?,
            "replace" => write(writing.truncate(true).open(path)?, self.words[1])?,
            "read" => return read(&path, 0, MAX_READ_BYTES),
            "pread" => return read(&path, number(0), number(1).min(MAX_READ_BYTES)),
            "truncate" => unistd::truncate(&path, number(0) as i64)?,
            "fsync" => writing.open(path)?.sync_all()?,
            "stat" => return field(&path, self.words[1]).map(Vec::from),
            "ls" => return list(&path),
            "mkdir" => fs::create_dir(path)?,
            "rmdir" => fs::remove_dir(path)?,
            "unlink" => fs::remove_file(path)?,
            "rename" => fs::rename(path, other())?,
            "link" => fs::hard_link(path, other())?,
            "symlink" => symlink(word(0), other())?,
            "readlink" => return Ok(fs::read_link(path)?.into_os_string().into_vec()),
            "chmod" => fs::set_permissions(path, Permissions::from_mode(number(0) as u32))?,
            "utime" => utimes(&path, &TimeVal::new(number(0) as _, 0), &TimeVal::new(number(0) as _, 0))?,
            _ => return shell(word(0), directory),
        }
        Ok(Vec::new())
    }
}

fn first_word(text: &[u8]) -> (&[u8], &[u8]) {
    let text = text.trim_ascii_start();
    text.iter()
        .position(|byte| b" \t".contains(byte))
        .map_or((text, b""), |at| (&text[..at], &text[at + 1..]))
}

/// Root may do anything, so it becomes nobody. Any other user is refused by a file's mode already.
fn become_stranger(directory: &Path) -> io::Result<()> {
    std::env::set_current_dir(directory)?;
    if unistd::geteuid().is_root() {
        unistd::setgroups(&[])?;
        unistd::setgid(Gid::from_raw(NOBODY))?;
        unistd::setuid(Uid::from_raw(NOBODY))?;
    }
    fs::metadata(".").map(drop)
}

fn at(mut file: File, offset: u64) -> io::Result<File> {
    file.seek(SeekFrom::Start(offset)).map(|_| file)
}

/// A file system may report a failed write only at the close.
fn write(mut file: File, data: &[u8]) -> io::Result<()> {
    file.write_all(data)?;
    Ok(unistd::close(OwnedFd::from(file))?)
}

fn read(path: &Path, offset: u64, length_bytes: u64) -> io::Result<Vec<u8>> {
    let (file, mut data) = (at(File::open(path)?, offset)?, Vec::new());
    // The kernel's cache must not answer for the file system.
    let _ = posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
    file.take(length_bytes).read_to_end(&mut data).map(|_| data)
}

pub fn field(path: &Path, name: &[u8]) -> io::Result<String> {
    let flags = AtFlags::AT_SYMLINK_NOFOLLOW | AtFlags::from_bits_retain(libc::AT_STATX_FORCE_SYNC);
    let status = statx(AT_FDCWD, path, flags, libc::STATX_BASIC_STATS)?;
    Ok(match (name, file_type(&status)) {
        (b"size", _) => status.stx_size.to_string(),
        (b"mode", _) => format!("{:o}", status.stx_mode & 0o7777),
        (b"links", _) => status.stx_nlink.to_string(),
        (b"mtime", _) => status.stx_mtime.tv_sec.to_string(),
        (_, libc::S_IFREG) => "file".into(),
        (_, libc::S_IFDIR) => "directory".into(),
        (_, libc::S_IFLNK) => "symlink".into(),
        _ => "other".into(),
    })
}

fn list(path: &Path) -> io::Result<Vec<u8>> {
    let names = fs::read_dir(path)?.take(MAX_NAMES).map(|entry| Ok(entry?.file_name().into_vec()));
    Ok(names.collect::<io::Result<Vec<_>>>()?.join(&b' '))
}

fn shell(script: &OsStr, directory: &Path) -> io::Result<Vec<u8>> {
    let output =
        Command::new("sh").arg("-c").arg(script).current_dir(directory).env("LC_ALL", "C").output()?;
    match output.status.success() {
        true => Ok(output.stdout.strip_suffix(b"\n").unwrap_or(&output.stdout).into()),
        false => Err(io::Error::other(String::from_utf8_lossy(output.stderr.trim_ascii()))),
    }
}

/// Removes as many of the paths as it can, each before its parent. It needs no listing if they are all there is.
pub fn remove_all<'a>(sorted: impl DoubleEndedIterator<Item = &'a PathBuf>) -> bool {
    let remove = |path: &PathBuf| match fs::symlink_metadata(path) {
        Ok(status) if status.is_dir() => fs::remove_dir(path).or_else(|_| fs::remove_dir_all(path)).is_ok(),
        Ok(_) => fs::remove_file(path).is_ok(),
        Err(_) => true,
    };
    sorted.rev().filter(|path| !remove(path)).count() == 0
}
