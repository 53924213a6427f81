//! One connection's state: who it is, and where. Each command is passed on from here.

mod accounts;

use std::sync::{Arc, Weak};

use rustc_hash::FxHashMap;

use super::files::{Directory, Draft, Excerpt, Files};
use super::protocol::listing;
use super::protocol::refusal::{About, Outcome, Refusal};
use super::protocol::request::Command;
use super::server::Server;
use super::volume::Volume;
use crate::format::FileKind;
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

/// What a connection holds in one volume, and loses with it.
struct Place {
    volume: Weak<Volume>,
    directory: Directory,
    draft: Option<Draft>,
}

pub struct Session<'a> {
    server: &'a Server,
    user: Option<Arc<User>>,
    is_trusted: bool,
    has_logged_in: bool,
    place: Option<Place>,
}

impl<'a> Session<'a> {
    /// A connection is trusted if it starts as a `local_user`.
    pub fn new(server: &'a Server, local_user: Option<User>) -> Self {
        let user = local_user.map(|user| server.admit(user));
        Self { server, is_trusted: user.is_some(), user, has_logged_in: false, place: None }
    }

    pub fn uid(&self) -> Option<u32> {
        self.user.as_ref().map(|user| user.uid)
    }

    fn user(&self) -> Outcome<Arc<User>> {
        self.user.clone().ok_or_else(|| Refusal::because("not logged in; use login name key"))
    }

    /// Where the connection is in `volume`: at first, and after a format, in `/`.
    fn place_in(&mut self, volume: &Arc<Volume>) -> &mut Place {
        self.place.take_if(|place| place.volume.as_ptr() != Arc::as_ptr(volume));
        self.place.get_or_insert_with(|| Place {
            volume: Arc::downgrade(volume),
            directory: Directory::root(&volume.file_system),
            draft: None,
        })
    }

    /// `volume` is the server's as the command began, or `None` if the disk is not formatted.
    pub fn run<'v>(&mut self, volume: Option<&'v Arc<Volume>>, command: Command) -> Outcome<Answer<'v>> {
        match (command, volume) {
            (Command::Exit, _) => Ok(Answer::Goodbye),
            (Command::Format, _) => self.server.format(&*self.administrator()?).map(|()| Answer::Yes),
            (Command::LoginByUid(uid), _) => self.log_in_by_uid(volume, uid),
            (_, None) => Err(Refusal::because("not formatted")),
            (Command::LoginByKey { name, key }, Some(volume)) => self.log_in_by_key(volume, &name, &key),
            (Command::CreateUser { name, key }, Some(volume)) => {
                self.create_user(volume, &name, &key).map(|()| Answer::Yes)
            }
            (Command::SetKey { name, key }, Some(volume)) => {
                self.set_key(volume, name, &key).map(|()| Answer::Yes)
            }
            (command, Some(volume)) => self.run_on_files(volume, command),
        }
    }

    fn run_on_files<'v>(&mut self, volume: &'v Arc<Volume>, command: Command) -> Outcome<Answer<'v>> {
        let (server, user) = (self.server, self.user()?);
        let Place { directory, draft, .. } = self.place_in(volume);
        let files = Files { file_system: &volume.file_system, user: &user, directory };
        let no_draft = || Refusal::because("there is no draft; draft f starts one");
        match command {
            Command::ShowDirectory => {
                return Ok(Answer::YesAnd(Escaped(&files.path_of_directory()?).to_string()));
            }
            Command::Prompt => return Ok(Answer::Prompt(prompt(server, volume, &files))),
            Command::List(path) => return list(server, volume, &files, &path),
            Command::Stat(path) => return files.stat(&path).map(Answer::YesAnd),
            Command::ChangeMode { path, mode } => return files.change_mode(&path, mode).map(Answer::YesAnd),
            Command::Read { path, offset, length_bytes } => {
                return files.read(&path, offset, length_bytes).map(Answer::Contents);
            }
            Command::ChangeDirectory(path) => *directory = files.enter(&path)?,
            Command::MakeFile(path) => files.make(&path, FileKind::File)?,
            Command::MakeDirectory(path) => files.make(&path, FileKind::Directory)?,
            Command::RemoveFile(path) => files.remove_file(&path)?,
            Command::RemoveDirectory { path, recursive } => {
                files.remove_directory(&path, recursive || server.settings.recursive_rmdir)?
            }
            Command::Rename { from, to } => files.rename(&from, &to)?,
            Command::Splice { path, offset, removed_bytes, data } => {
                files.replace_range(&path, offset, removed_bytes, data)?
            }
            Command::Draft(path) => {
                *draft = None;
                *draft = Some(files.begin_draft(&path)?);
            }
            Command::Add(data) => {
                *draft = Some(files.add_to_draft(draft.take().ok_or_else(no_draft)?, data)?)
            }
            Command::Publish => files.publish(draft.take().ok_or_else(no_draft)?)?,
            Command::Discard => *draft = None,
            _ => unreachable!("`run` has taken the commands that are not about files"),
        }
        Ok(Answer::Yes)
    }
}

fn prompt(server: &Server, volume: &Volume, files: &Files) -> String {
    let name = server.name_of(files.user.uid, &volume.users().unwrap_or_default());
    format!("{name}:{}$ ", Escaped(&files.path_of_directory().unwrap_or_else(|_| b"?".into())))
}

fn list(server: &Server, volume: &Volume, files: &Files, path: &[u8]) -> Outcome<Answer<'static>> {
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
