//! Reading `/proc`. A *process* here is a process id, a thread id or `"self"`.
//!
//! The `procfs` crate parses what it can. Its `status` and its mount table fail whole on one name that is not UTF-8,
//! and a request's path cannot afford to parse sixty fields for the sake of three, so those two are read here.

use std::ffi::OsString;
use std::fmt::Display;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::{fs, io};

use procfs::FromRead;
use procfs::process::Stat;

pub fn path(process: impl Display, file: impl Display) -> PathBuf {
    format!("/proc/{process}/{file}").into()
}

/// A path that leads to what this process has open as `descriptor`.
pub fn path_of(descriptor: &impl AsRawFd) -> PathBuf {
    path("self", format_args!("fd/{}", descriptor.as_raw_fd()))
}

/// A file's text. The names in it may be any bytes, and those that are not UTF-8 are replaced.
pub fn text(process: impl Display, file: impl Display) -> Option<String> {
    Some(String::from_utf8_lossy(&fs::read(path(process, file)).ok()?).into_owned())
}

/// The value in the line `name: value` of a `status` or an `fdinfo`.
pub fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines().find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim()))
}

/// The ids in a field of a `status`, such as `Groups`.
pub fn ids(status: &str, name: &str) -> impl Iterator<Item = u32> {
    field(status, name).unwrap_or_default().split_whitespace().filter_map(|id| id.parse().ok())
}

/// The figures of one thread, without the cost of adding up its process's.
pub fn thread(id: impl Display) -> Option<Stat> {
    Stat::from_file(path(&id, format_args!("task/{id}/stat"))).ok()
}

/// The numbers that this process lists in `fd` or `task`.
pub fn own_numbers(directory: &str) -> io::Result<Vec<i32>> {
    let entries = fs::read_dir(path("self", directory))?;
    Ok(entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()).collect())
}

pub fn hexadecimal(text: &str) -> Option<u64> {
    u64::from_str_radix(text.trim_start_matches("0x"), 16).ok()
}

/// The `syscall` of a thread that sleeps.
pub struct BlockedCall {
    pub number: libc::c_long,
    pub arguments: [u64; 6],
    pub stack_pointer: u64,
    pub program_counter: u64,
}

impl BlockedCall {
    /// `None` if the thread is in no system call.
    pub fn parse(line: &str) -> Option<Self> {
        let (number, registers) = line.split_once(' ')?;
        let registers = Vec::from_iter(registers.split_whitespace().map_while(hexadecimal));
        let (&arguments, &[stack_pointer, program_counter]) = registers.split_first_chunk()? else {
            return None;
        };
        let call = Self { number: number.parse().ok()?, arguments, stack_pointer, program_counter };
        // A worker of io_uring has no stack, and shows whichever call its parent was in when it started.
        (stack_pointer != 0).then_some(call)
    }
}

/// A line of the mount table.
pub struct Mount {
    pub id: u64,
    /// `MAJOR:MINOR`.
    pub device: String,
    pub directory: PathBuf,
    pub kind: String,
    pub source: OsString,
    /// The options of the file system, which all its mounts share.
    pub options: String,
}

/// The mounts that this thread sees, oldest first.
pub fn mounts() -> io::Result<Vec<Mount>> {
    let table = fs::read(path("thread-self", "mountinfo"))?;
    Ok(table.split(|&byte| byte == b'\n').filter_map(Mount::parse).collect())
}

impl Mount {
    fn parse(line: &[u8]) -> Option<Self> {
        let fields = Vec::from_iter(line.split(|&byte| byte == b' '));
        let [id, _parent, device, _root, directory, ref rest @ ..] = fields[..] else { return None };
        let [_, kind, source, options, ..] = rest[rest.iter().position(|field| field == b"-")?..] else {
            return None;
        };
        let text = |field| String::from_utf8_lossy(field).into_owned();
        Some(Self {
            id: text(id).parse().ok()?,
            device: text(device),
            directory: unescape(directory).into(),
            kind: text(kind),
            source: unescape(source),
            options: text(options),
        })
    }
}

/// Undoes the mount table's `\040` for a space, and the like.
fn unescape(mut field: &[u8]) -> OsString {
    let mut bytes = Vec::new();
    loop {
        let (byte, rest) = match *field {
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', ref rest @ ..] => {
                ((high - b'0') << 6 | (middle - b'0') << 3 | (low - b'0'), rest)
            }
            [byte, ref rest @ ..] => (byte, rest),
            [] => return OsString::from_vec(bytes),
        };
        bytes.push(byte);
        field = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_may_have_any_bytes_in_its_names() {
        let mount = Mount::parse(b"7 1 0:9 / /a\\040\xff\\134 rw shared:1 - fuse.x - rw,odd= \xfe").unwrap();
        assert_eq!(mount.directory.into_os_string().into_vec(), b"/a \xff\\");
        assert_eq!((mount.id, &*mount.device, &*mount.kind), (7, "0:9", "fuse.x"));
        assert_eq!(mount.source, "-");
        assert!(Mount::parse(b"7 1 0:9 / /a rw").is_none());
    }

    #[test]
    fn a_thread_may_have_any_bytes_in_its_name() {
        let read = || {
            nix::sys::prctl::set_name(c"\xff) S\nTgid: 1").unwrap();
            let id = nix::unistd::gettid();
            assert_eq!(thread(id).unwrap().state, 'R');
            assert_eq!(Vec::from_iter(ids(&text(id, "status").unwrap(), "Tgid")), [std::process::id()]);
        };
        std::thread::spawn(read).join().unwrap();
    }
}
