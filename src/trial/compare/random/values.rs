//! Chooses the numbers, flags and xattrs that steps take, leaning towards boundaries.

use nix::sys::stat::makedev;
use nix::sys::time::TimeSpec;
use nix::unistd::{getegid, geteuid, getgroups};

use super::argument::{Below, Bytes, Flags, HANDLE_SLOTS, HandleSlot, Length, Octal};
use super::choose::Chooser;
use super::data::LARGEST_FILE_BYTES;
use super::metadata::{AclArgument, FlagLetters, Time};
use super::user::{SHARED_GROUP, USERS};
use crate::trial::compare::status::DATE_LIMITS;

const BLOCK_BYTES: u64 = 4096;

impl Chooser {
    /// `boundary`, or the number on either side of it.
    fn around(&mut self, boundary: u64) -> u64 {
        boundary.saturating_add_signed(self.pick(&[-1, 0, 0, 1]))
    }

    pub fn offset(&mut self) -> u64 {
        let boundary = match self.random.u8(..100) {
            0 => {
                self.pick(&[1 << 31, 1 << 32, 1 << 40, LARGEST_FILE_BYTES - BLOCK_BYTES, LARGEST_FILE_BYTES])
            }
            1..15 => BLOCK_BYTES * self.random.u64(..600),
            15..45 => BLOCK_BYTES * self.random.u64(..12),
            45..65 => 0,
            65..80 => self.random.u64(..300),
            _ => self.random.u64(..50_000),
        };
        self.around(boundary)
    }

    pub fn length(&mut self) -> Length {
        let boundary = match self.random.u8(..200) {
            0 => 1 << 20,
            1..6 => self.pick(&[1 << 16, 1 << 17]),
            6..70 => BLOCK_BYTES * self.random.u64(..5),
            70..140 => self.random.u64(..200),
            _ => self.random.u64(..20_000),
        };
        Below(self.around(boundary) as usize)
    }

    pub fn pattern(&mut self) -> u8 {
        self.random.u8(..)
    }

    fn mode(&mut self, usual: &[u32]) -> Octal {
        Octal(if self.one_in(6) { self.random.u32(..=0o7777) } else { self.pick(usual) })
    }

    pub fn file_mode(&mut self) -> Octal {
        self.mode(&[0o666, 0o666, 0o777, 0o644, 0o660, 0o444, 0o4777, 0o2777, 0o2666, 0o6777])
    }

    pub fn directory_mode(&mut self) -> Octal {
        self.mode(&[0o777, 0o777, 0o777, 0o775, 0o755, 0o1777, 0o2777, 0o2777, 0o6777])
    }

    pub fn umask(&mut self) -> Octal {
        Octal(self.pick(&[0, 0, 0, 0o002, 0o022, 0o027, 0o333]))
    }

    /// A user or a group, or -1 for no change.
    pub fn owner(&mut self) -> i64 {
        let mut ids = vec![0, geteuid().as_raw(), getegid().as_raw()];
        if self.several_users {
            ids = USERS.iter().map(|user| user.id).chain([0, SHARED_GROUP]).collect();
        } else {
            ids.extend(getgroups().iter().flatten().map(|group| group.as_raw()));
        }
        if self.one_in(3) { -1 } else { self.pick(&ids).into() }
    }

    pub fn time(&mut self) -> Time {
        let [first, last] = DATE_LIMITS;
        let dates =
            [0, -1, 1, 1_000_000_000, (1 << 31) - 1, 1 << 31, 1 << 32, first, first - 1, last, last + 1];
        match self.random.u8(..4) {
            0 => Time::NOW,
            1 => Time::OMIT,
            _ => Time(TimeSpec::new(self.pick(&dates), self.pick(&[0, 1, 500_000_000, 999_999_999]))),
        }
    }

    /// No driver has these major numbers, though the nodes are never opened anyway.
    pub fn device(&mut self) -> u64 {
        let (major, minor) = self.pick(&[(0, 0), (60, 1), (60, 256), (4095, (1 << 20) - 1)]);
        makedev(major, minor)
    }

    /// One of `always`, and each of `sometimes` once in the number of times beside it.
    fn flags(&mut self, always: &[&str], sometimes: &[(&str, u32)]) -> Flags {
        let mut names = vec![self.pick(always)];
        names.extend(sometimes.iter().filter(|(_, times)| self.one_in(*times)).map(|(name, _)| name));
        names.join("|").parse().expect("only known constants are listed")
    }

    pub fn create_flags(&mut self) -> Flags {
        let sometimes =
            [("O_EXCL", 4), ("O_TRUNC", 4), ("O_APPEND", 10), ("O_NOFOLLOW", 10), ("O_DIRECT", 20)];
        self.flags(&["O_RDWR", "O_RDWR", "O_RDWR", "O_RDWR", "O_WRONLY", "O_RDONLY"], &sometimes)
    }

    pub fn open_flags(&mut self) -> Flags {
        let sometimes = [
            ("O_TRUNC", 8),
            ("O_APPEND", 8),
            ("O_DIRECT", 12),
            ("O_SYNC", 150),
            ("O_DSYNC", 150),
            ("O_NOFOLLOW", 10),
            ("O_NOATIME", 20),
            ("O_DIRECTORY", 30),
        ];
        self.flags(&["O_RDWR", "O_RDWR", "O_RDWR", "O_WRONLY", "O_RDONLY"], &sometimes)
    }

    pub fn tmpfile_flags(&mut self) -> Flags {
        self.flags(&["O_RDWR", "O_RDWR", "O_WRONLY"], &[("O_EXCL", 4)])
    }

    pub fn fallocate_flags(&mut self) -> Flags {
        self.flags(&["0", "0", "FALLOC_FL_ZERO_RANGE"], &[("FALLOC_FL_KEEP_SIZE", 2)])
    }

    pub fn whence(&mut self) -> Flags {
        self.flags(&["SEEK_DATA", "SEEK_DATA", "SEEK_HOLE", "SEEK_HOLE", "SEEK_END"], &[])
    }

    pub fn flock_kind(&mut self) -> Flags {
        self.flags(&["LOCK_SH", "LOCK_EX", "LOCK_UN"], &[])
    }

    pub fn lock_kind(&mut self) -> Flags {
        self.flags(&["F_RDLCK", "F_WRLCK", "F_UNLCK"], &[])
    }

    pub fn node_kind(&mut self) -> Flags {
        self.flags(&["S_IFREG", "S_IFIFO", "S_IFSOCK", "S_IFCHR", "S_IFBLK"], &[])
    }

    pub fn link_flags(&mut self) -> Flags {
        self.flags(&["0", "0", "AT_SYMLINK_FOLLOW"], &[])
    }

    pub fn rename_flags(&mut self) -> Flags {
        self.flags(&["0", "0", "0", "RENAME_NOREPLACE", "RENAME_EXCHANGE"], &[("RENAME_WHITEOUT", 30)])
    }

    pub fn follow(&mut self) -> Flags {
        self.flags(&["0", "AT_SYMLINK_NOFOLLOW"], &[])
    }

    pub fn access_mode(&mut self) -> Flags {
        self.flags(&["R_OK", "W_OK", "X_OK"], &[("W_OK", 4)])
    }

    pub fn attribute_flags(&mut self) -> Flags {
        self.flags(&["0", "0", "0", "XATTR_CREATE", "XATTR_REPLACE"], &[])
    }

    /// Flags that may stay on a file. `S` and `D` are rare, since they make every change wait for the disk.
    pub fn harmless_flags(&mut self) -> FlagLetters {
        let choices = if self.one_in(20) { &["S", "D"][..] } else { &["-", "d", "A", "dA", "suct", "dT"] };
        self.pick(choices).parse().expect("the letters above are known")
    }

    pub fn protecting_flags(&mut self) -> FlagLetters {
        self.pick(&["i", "a", "a", "ia"]).parse().expect("the letters above are known")
    }

    pub fn handle_slot(&mut self) -> HandleSlot {
        Below(self.random.usize(..HANDLE_SLOTS))
    }

    /// Every device accepts a multiple of 4 KiB, and none accepts these others.
    pub fn direct_offset(&mut self) -> u64 {
        self.pick(&[0, 0, BLOCK_BYTES, 1, 256, BLOCK_BYTES - 1])
    }

    pub fn direct_length(&mut self) -> Length {
        Below(self.pick(&[0, 4096, 4096, 1, 256, 4095]))
    }

    /// These names and [`Self::value`]s all fit on one file at once, since capacity is a matter of layout.
    pub fn attribute(&mut self) -> Bytes {
        let usual = ["user.a", "user.a", "user.b", "user.%ff", "trusted.a", "security.a"];
        let odd = [
            "user.n{250}",
            "user.n{251}",
            "user.",
            "trusted.",
            "security.",
            "",
            "other.a",
            "system.a",
            "user",
        ];
        let names = if self.one_in(8) { &odd[..] } else { &usual };
        self.pick(names).parse().expect("the names above are well spelt")
    }

    pub fn acl_name(&mut self) -> Bytes {
        Bytes(self.pick(&["system.posix_acl_access", "system.posix_acl_default"]).into())
    }

    pub fn any_attribute(&mut self) -> Bytes {
        match self.random.u8(..10) {
            0 => Bytes("security.capability".into()),
            1..4 => self.acl_name(),
            _ => self.attribute(),
        }
    }

    pub fn value(&mut self) -> Bytes {
        let length = if self.one_in(100) { 65_537 } else { self.pick(&[0, 1, 3, 4, 60, 255, 400]) };
        Bytes(vec![self.random.u8(..); length])
    }

    /// The size of a buffer for a value or a list; 0 asks how much is needed.
    pub fn room(&mut self) -> Length {
        Below(self.pick(&[0, 3, 7, 4096, 4096, 4096]))
    }

    pub fn acl(&mut self) -> AclArgument {
        let (user, group) = (self.owner().max(0), self.owner().max(0));
        let entries = match self.random.u8(..12) {
            0 => String::new(),
            1 => format!("u: u:{user} g: o:"),
            2 | 3 => "u: g: o:".into(),
            4 => "u: g: m: o:".into(),
            5..8 => format!("u: u:{user} g: m: o:"),
            _ => format!("u: u:{user} g: g:{group} m: o:"),
        };
        let grant = |entry| format!("{entry}:{}", self.pick(&[7, 7, 7, 7, 6, 5, 4, 3, 0]));
        let entries: Vec<_> = entries.split_whitespace().map(grant).collect();
        entries.join(",").parse().expect("the entries above are well spelt")
    }
}
