//! The table of commands, for usage in refusals, for `help` and for completion.

use super::words::Words;

#[derive(Debug)]
pub struct Verb {
    /// The name, then the arguments.
    pub usage: &'static str,
    pub purpose: &'static str,
}

const fn verb(usage: &'static str, purpose: &'static str) -> Verb {
    Verb { usage, purpose }
}

/// The commands that people type.
pub const TYPED: [Verb; 25] = [
    verb("ls [path]", "list a directory"),
    verb("cd path", "change directory"),
    verb("pwd", "show the directory"),
    verb("p", "show a prompt"),
    verb("mk f", "create an empty file"),
    verb("mkdir d", "create a directory"),
    verb("rm f", "remove a file"),
    verb("rmdir [-r] d", "remove a directory; with -r, and all that is in it"),
    verb("mv a b", "rename a to b"),
    verb("cat f", "show a file"),
    verb("r f pos l", "show l bytes from pos, which counts from 0"),
    verb("w f l data", "replace the contents with l bytes of data"),
    verb("i f pos l data", "insert l bytes of data at pos"),
    verb("d f pos l", "delete l bytes from pos"),
    verb("chmod f mode", "set the mode: octal as in 644, or what others may do: 0 nothing, 1 read, 2 write"),
    verb("chattr +i f", "set flags, or clear them with -: i immutable, a append-only, d, A, S as in Linux"),
    verb("lsattr f", "show the flags"),
    verb("login name key | login uid", "become a user, and go to their home"),
    verb("logout", "stop being a user, and stay connected"),
    verb("cr name key", "create a user with a private home"),
    verb("deluser name", "delete a user, and keep their files"),
    verb("passwd [name] key", "change a key"),
    verb("f", "format the disk, erasing every file and user"),
    verb("stats", "count the disk's requests and the cache's hits"),
    verb("e", "leave"),
];

/// The commands from which the shell builds `put` and `get`.
const FOR_TRANSFERS: [Verb; 5] = [
    verb("stat path", "give the mode, the size and a version"),
    verb("draft f", "start new contents for a file"),
    verb("add l data", "add to the draft"),
    verb("publish", "make the draft the file's contents"),
    verb("discard", "drop the draft"),
];

impl Verb {
    /// The command that a request starts with.
    pub fn of(request: &[u8]) -> Option<&'static Self> {
        let name = Words::new(request).next()?.ok()?;
        TYPED.iter().chain(&FOR_TRANSFERS).find(|verb| verb.name().as_bytes() == name)
    }

    /// The name of the command that a request starts with, or nothing if that is unknown.
    pub fn name_in(request: &[u8]) -> &'static str {
        Self::of(request).map_or("", Self::name)
    }

    pub fn name(&self) -> &'static str {
        self.usage.split(' ').next().unwrap_or(self.usage)
    }

    /// Whether its arguments must stay out of logs and history.
    pub fn takes_a_key(&self) -> bool {
        matches!(self.name(), "login" | "cr" | "passwd")
    }

    /// Whether every file server of the course knows it.
    pub fn is_of_the_course(&self) -> bool {
        matches!(
            self.name(),
            "f" | "mk" | "mkdir" | "rm" | "rmdir" | "cd" | "ls" | "cat" | "w" | "i" | "d" | "login" | "e"
        )
    }

    /// Whether doing it twice is the same as doing it once.
    pub fn is_repeatable(&self) -> bool {
        matches!(
            self.name(),
            "ls" | "cd" | "pwd" | "p" | "cat" | "r" | "stat" | "stats" | "lsattr" | "login" | "e"
        )
    }
}
