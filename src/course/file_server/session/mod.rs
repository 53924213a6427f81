//! One connection's state: its user, its directory and its draft. Each command is passed on from here.
//!
//! A session checks only what the file system cannot: that there is a user, and that the user may format or manage
//! accounts. It does no I/O on the connection.
//!
//! Invariants:
//! - Trust is settled as the connection starts, and no command grants it.
//! - A directory and a draft belong to one user on one volume. A login, a logout and a format each drop both, so
//!   no user inherits another's way into a directory.

mod accounts;

use std::sync::{Arc, Weak};

use rustc_hash::FxHashMap;

use super::files::{Directory, Draft, Excerpt, Files};
use super::protocol::refusal::{About, Outcome, Refusal};
use super::protocol::request::FileCommand;
use super::protocol::{NOT_FORMATTED, NOT_LOGGED_IN, listing};
use super::server::Server;
use super::volume::ServedFs;
use crate::fs::format::FileKind;
use crate::fs::wait::Wait;
use crate::fs::{Entry, FollowLast, Listed, User};
use crate::text::Escaped;

/// A reply that is not `No`.
pub enum Answer<'a> {
    Yes,
    YesAnd(String),
    Prompt(String),
    Contents(Excerpt<'a>),
    Goodbye,
}

/// A connection's working directory and draft. They belong to one volume, so a format drops them.
struct Workspace {
    volume: Weak<ServedFs>,
    directory: Directory,
    draft: Option<Draft>,
}

pub struct Session<'a> {
    server: &'a Server,
    user: Option<Arc<User>>,
    is_trusted: bool,
    has_logged_in: bool,
    workspace: Option<Workspace>,
}

impl<'a> Session<'a> {
    /// A connection is trusted if it starts as a `local_user`.
    pub fn new(server: &'a Server, local_user: Option<User>) -> Self {
        let user = local_user.map(|user| server.admit(user));
        Self { server, is_trusted: user.is_some(), user, has_logged_in: false, workspace: None }
    }

    pub fn uid(&self) -> Option<u32> {
        self.user.as_ref().map(|user| user.uid)
    }

    fn user(&self) -> Outcome<Arc<User>> {
        self.user.clone().ok_or_else(|| Refusal::because(NOT_LOGGED_IN))
    }

    /// Where the user's last connection ended, if the server resumes and the user may still enter it.
    fn resumed(&self, volume: &ServedFs) -> Option<Directory> {
        let user = self.user.as_ref().filter(|_| self.server.settings.resumes)?;
        let path = volume.last_directories.lock().get(&user.uid)?.clone()?;
        let directory = &Directory::root(&volume.file_system);
        Files { file_system: &volume.file_system, user, directory }.enter(&path).ok()
    }

    /// Ends the user's stay: drops the draft, and notes the directory for `--resume`.
    pub fn leave(&mut self) {
        if let (Some(workspace), Some(user)) = (self.workspace.take(), &self.user)
            && let Some(volume) = workspace.volume.upgrade().filter(|_| self.server.settings.resumes)
        {
            let path = workspace.directory.path(&volume.file_system).ok();
            volume.last_directories.lock().put(user.uid, path);
        }
    }

    /// Where the connection is in `volume`: at first in `/` or a resumed directory, and after a format in `/`.
    fn workspace_in(&mut self, volume: &Arc<ServedFs>) -> &mut Workspace {
        let resumed = self.workspace.is_none().then(|| self.resumed(volume)).flatten();
        self.workspace.take_if(|workspace| workspace.volume.as_ptr() != Arc::as_ptr(volume));
        self.workspace.get_or_insert_with(|| Workspace {
            volume: Arc::downgrade(volume),
            directory: resumed.unwrap_or_else(|| Directory::root(&volume.file_system)),
            draft: None,
        })
    }

    /// `volume` is the server's as the command began, or `None` if the disk is not formatted.
    pub fn run<'v>(
        &mut self,
        volume: Option<&'v Arc<ServedFs>>,
        command: FileCommand,
    ) -> Outcome<Answer<'v>> {
        match (command, volume) {
            (FileCommand::Exit, _) => {
                // Leave before the reply, which a client may follow with a new connection at once.
                self.leave();
                return Ok(Answer::Goodbye);
            }
            (FileCommand::Logout, _) => self.log_out()?,
            (FileCommand::Format, _) => self.server.format(&*self.administrator()?)?,
            (FileCommand::LoginByUid(uid), _) => return self.log_in_by_uid(volume, uid),
            (_, None) => return Err(Refusal::because(NOT_FORMATTED)),
            (FileCommand::LoginByKey { name, key }, Some(volume)) => {
                return self.log_in_by_key(volume, &name, &key);
            }
            (command, Some(volume)) => {
                let _passing = volume.file_system.gate().pass(Wait::Allowed)?;
                match command {
                    FileCommand::CreateUser { name, key } => self.create_user(volume, &name, &key)?,
                    FileCommand::DeleteUser(name) => self.delete_user(volume, &name)?,
                    FileCommand::SetKey { name, key } => self.set_key(volume, name, &key)?,
                    command => return self.run_on_files(volume, command),
                }
            }
        }
        Ok(Answer::Yes)
    }

    fn run_on_files<'v>(&mut self, volume: &'v Arc<ServedFs>, command: FileCommand) -> Outcome<Answer<'v>> {
        let (server, user) = (self.server, self.user()?);
        let Workspace { directory, draft, .. } = self.workspace_in(volume);
        let files = Files { file_system: &volume.file_system, user: &user, directory };
        let no_draft = || Refusal::because("there is no draft; draft f starts one");
        use {Answer::YesAnd, FileCommand::*};
        match command {
            ShowDirectory => return Ok(YesAnd(Escaped(&files.path_of_directory()?).to_string())),
            Prompt => return Ok(Answer::Prompt(prompt(server, volume, &files))),
            Stats => return Ok(YesAnd(server.meter.read(&volume.file_system, false).figures.in_one_line())),
            List(path) => return list(server, volume, &files, &path),
            Stat(path) => return files.stat(&path).map(YesAnd),
            ChangeMode { path, mode } => return files.change_mode(&path, mode).map(YesAnd),
            ShowFlags(path) => return files.show_flags(&path).map(YesAnd),
            ChangeFlags { change, path } => return files.change_flags(&path, change).map(YesAnd),
            Read { path, offset, length_bytes } => {
                return files.read(&path, offset, length_bytes).map(Answer::Contents);
            }
            ChangeDirectory(path) => *directory = files.enter(&path)?,
            MakeFile(path) => files.make(&path, FileKind::File)?,
            MakeDirectory(path) => files.make(&path, FileKind::Directory)?,
            RemoveFile(path) => files.remove_file(&path)?,
            RemoveDirectory { path, recursive } => {
                files.remove_directory(&path, recursive || server.settings.recursive_rmdir)?
            }
            Rename { from, to } => files.rename(&from, &to)?,
            ReplaceRange { path, offset, removed_bytes, data } => {
                files.replace_range(&path, offset, removed_bytes, data)?
            }
            FileCommand::Draft(path) => {
                // The old draft goes even if the new one is refused.
                *draft = None;
                *draft = Some(files.begin_draft(&path)?);
            }
            FileCommand::Add(data) => {
                *draft = Some(files.add_to_draft(draft.take().ok_or_else(no_draft)?, data)?)
            }
            FileCommand::Publish => files.publish(draft.take().ok_or_else(no_draft)?)?,
            FileCommand::Discard => *draft = None,
            _ => unreachable!("`run` has taken the commands that are not about files"),
        }
        Ok(Answer::Yes)
    }
}

fn prompt(server: &Server, volume: &ServedFs, files: &Files) -> String {
    let name = server.name_of(files.user.uid, &volume.users().unwrap_or_default());
    format!("{name}:{}$ ", Escaped(&files.path_of_directory().unwrap_or_else(|_| b"?".into())))
}

fn list(server: &Server, volume: &ServedFs, files: &Files, path: &[u8]) -> Outcome<Answer<'static>> {
    // Files can be listed, with their owners' numbers, even if the user table cannot be read.
    let (users, mut owners) = (volume.users().unwrap_or_default(), FxHashMap::default());
    let mut owner = |uid| owners.entry(uid).or_insert_with(|| server.name_of(uid, &users)).clone();
    let found = files.find(path, FollowLast::Yes)?;
    if found.metadata.kind != FileKind::Directory {
        return Ok(Answer::YesAnd(listing::line(path, Some(&found.metadata), owner)));
    }
    let mut lines = Vec::new();
    let collect = |listed: Listed, entry: Option<Entry>| {
        let line = listing::line(&listed.name, entry.as_ref().map(|entry| &entry.metadata), &mut owner);
        lines.push((listed.name, line));
    };
    volume.for_each_entry(files.user, found.reference.inode(), collect).about(path)?;
    lines.sort_unstable();
    // A name that was removed and made again during the listing has been seen twice.
    lines.dedup_by(|later, earlier| later.0 == earlier.0);
    let lines: Vec<_> = lines.into_iter().map(|(_, line)| line).collect();
    Ok(if lines.is_empty() { Answer::Yes } else { Answer::YesAnd(lines.join("\n")) })
}
