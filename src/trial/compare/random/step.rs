//! The table of calls. A step is one call by one user, written on a line: `as 60001 mkdir path=a mode=755`.
//!
//! Users keep such lines, so a call may be added but none may change. `docs/compare.md` lists them.

use std::fmt;
use std::str::{FromStr, SplitWhitespace};

use anyhow::{Context, Error, Result, bail, ensure};

use super::argument::{Bytes, FileSlot, Flags, HandleSlot, Length, Object, Octal};
use super::choose::Chooser;
use super::metadata::{AclArgument, FlagLetters, Time};
use super::path::{Inside, LinkTarget};
use super::user::{TestUser, USERS};
use crate::text::Escaped;

/// A row is `Variant "name" weight { argument: Type = the Chooser method that picks it, … }`.
macro_rules! calls {
    ($($variant:ident $name:literal $weight:literal { $($field:ident: $type:ty = $pick:ident),* })*) => {
        #[derive(Clone)]
        pub enum Call {
            $($variant { $($field: $type),* }),*
        }

        /// How often each call is made, and how to pick its arguments.
        pub const CALL_NAMES: &[&str] = &[$($name),*];

        pub const CHOICES: &[(u32, fn(&mut Chooser) -> Call)] =
            &[$(($weight, |_chooser| Call::$variant { $($field: _chooser.$pick()),* })),*];

        impl Call {
            pub fn name(&self) -> &'static str {
                match self {
                    $(Self::$variant { .. } => $name),*
                }
            }

            /// The paths and open files among the arguments.
            pub fn objects(&self) -> Vec<Object> {
                match self {
                    $(Self::$variant { $($field),* } => std::iter::empty()$(.chain(Object::named_by($field)))*.collect()),*
                }
            }

            fn write_arguments(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self {
                    $(Self::$variant { $($field),* } => { $(write!(f, " {}={}", stringify!($field), $field)?;)* })*
                }
                Ok(())
            }

            fn parse(name: &str, words: &mut SplitWhitespace<'_>) -> Result<Self> {
                Ok(match name {
                    $($name => Self::$variant { $($field: argument(stringify!($field), words)?),* },)*
                    _ => bail!("unknown call `{}`", Escaped(name.as_bytes())),
                })
            }
        }
    };
}

calls! {
    Create "create" 70 { file: FileSlot = any_slot, path: Inside = new_path, flags: Flags = create_flags, mode: Octal = file_mode }
    Open "open" 70 { file: FileSlot = any_slot, path: Inside = file_path, flags: Flags = open_flags }
    Tmpfile "tmpfile" 10 { file: FileSlot = any_slot, path: Inside = directory_path, flags: Flags = tmpfile_flags, mode: Octal = file_mode }
    Close "close" 10 { file: FileSlot = open_slot }
    Read "read" 60 { file: FileSlot = open_slot, offset: u64 = offset, length: Length = length }
    Write "write" 110 { file: FileSlot = open_slot, offset: u64 = offset, length: Length = length, pattern: u8 = pattern }
    MapRead "mapread" 15 { file: FileSlot = open_slot, offset: u64 = offset, length: Length = length }
    MapWrite "mapwrite" 20 { file: FileSlot = open_slot, offset: u64 = offset, length: Length = length, pattern: u8 = pattern }
    Copy "copy_file_range" 25 { from: FileSlot = open_slot, offset: u64 = offset, to: FileSlot = open_slot, at: u64 = offset, length: Length = length }
    Fallocate "fallocate" 25 { file: FileSlot = open_slot, flags: Flags = fallocate_flags, offset: u64 = offset, length: Length = length }
    Punch "punch_hole" 20 { file: FileSlot = open_slot, offset: u64 = offset, length: u64 = offset }
    Seek "lseek" 25 { file: FileSlot = open_slot, offset: u64 = offset, whence: Flags = whence }
    Ftruncate "ftruncate" 25 { file: FileSlot = open_slot, size: u64 = offset }
    Truncate "truncate" 20 { path: Inside = file_path, size: u64 = offset }
    Fsync "fsync" 2 { file: FileSlot = open_slot }
    Fdatasync "fdatasync" 2 { file: FileSlot = open_slot }
    Flock "flock" 8 { file: FileSlot = open_slot, kind: Flags = flock_kind }
    Lock "fcntl_lock" 8 { file: FileSlot = open_slot, kind: Flags = lock_kind, offset: u64 = offset, length: u64 = offset }
    Mkdir "mkdir" 45 { path: Inside = new_path, mode: Octal = directory_mode }
    Mknod "mknod" 20 { path: Inside = new_path, kind: Flags = node_kind, mode: Octal = file_mode, device: u64 = device }
    Symlink "symlink" 25 { target: LinkTarget = target, path: Inside = new_path }
    Link "link" 25 { from: Inside = file_path, to: Inside = new_path, flags: Flags = link_flags }
    Flink "flink" 10 { file: FileSlot = open_slot, to: Inside = new_path }
    Rename "rename" 70 { from: Inside = old_path, to: Inside = any_path, flags: Flags = rename_flags }
    Unlink "unlink" 45 { path: Inside = old_path }
    Rmdir "rmdir" 25 { path: Inside = directory_path }
    Stat "stat" 15 { path: Inside = old_path, flags: Flags = follow }
    Faccessat "access" 15 { path: Inside = old_path, mode: Flags = access_mode }
    Readlink "readlink" 10 { path: Inside = link_path }
    List "readdir" 20 { path: Inside = directory_path }
    Chmod "chmod" 35 { path: Inside = old_path, mode: Octal = directory_mode }
    Fchmod "fchmod" 25 { file: FileSlot = open_slot, mode: Octal = file_mode }
    Chown "chown" 30 { path: Inside = old_path, user: i64 = owner, group: i64 = owner, flags: Flags = follow }
    Fchown "fchown" 10 { file: FileSlot = open_slot, user: i64 = owner, group: i64 = owner }
    Utimens "utimensat" 25 { path: Inside = old_path, atime: Time = time, mtime: Time = time, flags: Flags = follow }
    Futimens "futimens" 10 { file: FileSlot = open_slot, atime: Time = time, mtime: Time = time }
    Setxattr "setxattr" 35 { path: Inside = old_path, name: Bytes = attribute, value: Bytes = value, flags: Flags = attribute_flags }
    Fsetxattr "fsetxattr" 8 { file: FileSlot = open_slot, name: Bytes = attribute, value: Bytes = value }
    SetAcl "set_acl" 30 { path: Inside = old_path, name: Bytes = acl_name, acl: AclArgument = acl }
    SetCapability "set_capability" 6 { file: FileSlot = open_slot }
    Getxattr "getxattr" 25 { path: Inside = old_path, name: Bytes = any_attribute, room: Length = room }
    Listxattr "listxattr" 15 { path: Inside = old_path, room: Length = room }
    Removexattr "removexattr" 15 { path: Inside = old_path, name: Bytes = any_attribute }
    Chattr "chattr" 10 { path: Inside = old_path, flags: FlagLetters = harmless_flags }
    Lsattr "lsattr" 8 { path: Inside = old_path }
    Protect "protect" 6 { path: Inside = old_path, flags: FlagLetters = protecting_flags }
    SaveHandle "name_to_handle" 8 { handle: HandleSlot = handle_slot, path: Inside = old_path }
    OpenHandle "open_by_handle" 10 { handle: HandleSlot = handle_slot }
    DirectIo "direct_io" 5 { file: FileSlot = open_slot, offset: u64 = direct_offset, length: Length = direct_length }
    ListRenaming "readdir_renaming" 2 { path: Inside = directory_path }
    Umask "umask" 5 { mask: Octal = umask }
    Statfs "statfs" 2 {}
    Remount "remount" 1 {}
}

fn argument<T: FromStr<Err: Into<Error>>>(name: &str, words: &mut SplitWhitespace<'_>) -> Result<T> {
    let value = words.next().and_then(|word| word.strip_prefix(name)?.strip_prefix('='));
    let value = value.with_context(|| format!("expected `{name}=`"))?;
    value.parse().map_err(Into::<Error>::into).with_context(|| name.to_string())
}

#[derive(Clone)]
pub struct Step {
    /// Who makes the call, if not the user who runs compare.
    pub user: Option<TestUser>,
    pub call: Call,
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(user) = self.user {
            write!(f, "as {} ", user.id)?;
        }
        f.write_str(self.call.name())?;
        self.call.write_arguments(f)
    }
}

impl FromStr for Step {
    type Err = Error;

    fn from_str(line: &str) -> Result<Self> {
        let mut words = line.split_whitespace();
        let (mut user, mut name) = (None, words.next());
        if name == Some("as") {
            let id = words.next().and_then(|word| word.parse().ok());
            let known = USERS.into_iter().find(|user| Some(user.id) == id);
            user = Some(known.with_context(|| format!("`as` takes one of {:?}", USERS.map(|user| user.id)))?);
            name = words.next();
        }
        let call = Call::parse(name.context("expected a call")?, &mut words)?;
        ensure!(words.next().is_none(), "too many arguments for {}", call.name());
        Ok(Self { user, call })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeSet, HashSet};

    use super::super::argument::CONSTANTS;
    use super::*;

    #[test]
    fn the_manual_gives_every_call_with_its_arguments_and_every_constant() {
        let manual = include_str!("../../../../docs/compare.md");
        let section = manual.split_once("\n## Steps\n").unwrap().1.split_once("\n## ").unwrap().0;
        let table = section.split_once("| calls |").unwrap().1.split_once("\n\n").unwrap().0;
        let cells = table.lines().filter_map(|row| row.split('|').nth(1));
        let listed: BTreeSet<_> =
            cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).map(String::from).collect();
        let mut chooser = Chooser::new(fastrand::Rng::with_seed(0), false);
        let signatures = CHOICES.iter().map(|(_, pick)| {
            let line = Step { user: None, call: pick(&mut chooser) }.to_string();
            Vec::from_iter(line.split(' ').filter_map(|word| word.split('=').next())).join(" ")
        });
        assert_eq!(listed, signatures.collect());
        for (name, _) in CONSTANTS {
            assert!(section.contains(&format!("`{name}`")), "{name}");
        }
    }

    #[test]
    fn every_call_is_chosen_and_reads_back_as_it_was_written() {
        crate::seeds::for_seeds(0..1, |seed| {
            let (mut names, mut random) = (HashSet::new(), fastrand::Rng::with_seed(seed));
            // Each round leaves some calls out, so it takes many to see them all.
            for _ in 0..40 {
                let mut chooser = Chooser::new(random.fork(), true);
                for _ in 0..500 {
                    let step = chooser.step();
                    chooser.learn(&step, |_| Some(libc::S_IFDIR));
                    let line = step.to_string();
                    assert_eq!(line.parse::<Step>().expect(&line).to_string(), line);
                    names.insert(step.call.name());
                }
            }
            assert_eq!(names.len(), CHOICES.len());
        });
    }
}
