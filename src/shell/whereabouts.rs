//! The user and the directory that the shell's lines have chosen, and the requests that restore them.
//!
//! Our server can be asked for the directory. On another, the shell repeats the `login` and `cd` lines that
//! were typed, and expects the replies that they got.

use super::reply::is_yes;
use crate::file_server::protocol::request::{self, FileCommand};
use crate::file_server::protocol::verbs::Verb;
use crate::file_server::protocol::words::quote;
use crate::remote::framing::Incoming;

/// `pwd` costs the server a lookup for each level. So the shell sends it once in so many `cd`s: the
/// length of the path divided by this.
const PATH_BYTES_PER_MOVE: usize = 64;

/// The last login that succeeded. A key stays in memory only.
enum Login {
    ByUid(u32),
    ByKey {
        name: Vec<u8>,
        key: Vec<u8>,
    },
    /// A trusted connection starts as a user, so a logout has to be repeated too.
    Out,
}

/// A request that restores part of the state.
#[derive(Clone)]
pub struct Restoring {
    pub request: Vec<u8>,
    /// The reply that it got when it was typed, if it was.
    pub reply: Option<Vec<u8>>,
}

impl Restoring {
    pub fn is_move(&self) -> bool {
        Verb::of(&self.request).is_some_and(|verb| verb.name() == "cd")
    }
}

#[derive(Default)]
pub struct Whereabouts {
    login: Option<Login>,
    /// The path to follow after logging in; empty for none.
    directory: Vec<u8>,
    /// How often `cd` has added to that path since the server was asked for it.
    unconfirmed_moves: usize,
    typed: Vec<Restoring>,
}

impl Whereabouts {
    pub fn requests(&self) -> Vec<Restoring> {
        let login = self.login.as_ref().map(|login| match login {
            Login::ByUid(uid) => format!("login {uid}"),
            Login::ByKey { name, key } => format!("login {} {}", quote(name), quote(key)),
            Login::Out => "logout".into(),
        });
        let cd = (!self.directory.is_empty()).then(|| format!("cd {}", quote(&self.directory)));
        let own =
            login.into_iter().chain(cd).map(|request| Restoring { request: request.into(), reply: None });
        own.chain(self.typed.iter().cloned()).collect()
    }

    /// Forgets the part that `failed` could not restore, and what depends on it.
    pub fn give_up(&mut self, failed: &Restoring) {
        self.login.take_if(|_| !failed.is_move());
        self.typed.retain(|step| failed.is_move() && !step.is_move());
        self.directory.clear();
    }

    pub fn confirm_directory(&mut self, path: Option<Vec<u8>>) {
        self.unconfirmed_moves = 0;
        if let Some(path) = path {
            self.directory = path;
        }
    }

    /// Notes a line that another server did not refuse.
    pub fn follow_typed(&mut self, line: &[u8], reply: &[u8]) {
        let name = Verb::of(line).map_or("", Verb::name);
        match name {
            "login" | "logout" if is_yes(reply) => self.typed.clear(),
            "f" if is_yes(reply) => self.typed.retain(|step| !step.is_move()),
            _ => {}
        }
        if matches!(name, "login" | "logout" | "cd") {
            self.typed.push(Restoring { request: line.into(), reply: Some(reply.into()) });
        }
    }

    /// Notes a line that our server accepted. Returns whether to ask it for the directory now.
    pub fn follow(&mut self, line: &[u8]) -> bool {
        if !matches!(Verb::of(line).map_or("", Verb::name), "login" | "logout" | "passwd" | "f" | "cd" | "mv")
        {
            return false;
        }
        let Incoming::Request(request) = Incoming::from_message(line.to_vec(), |_| None) else {
            return false;
        };
        match request::parse(&request) {
            Ok(FileCommand::LoginByUid(uid)) => self.start_as(Login::ByUid(uid)),
            Ok(FileCommand::LoginByKey { name, key }) => self.start_as(Login::ByKey { name, key }),
            Ok(FileCommand::Logout) => self.start_as(Login::Out),
            Ok(FileCommand::SetKey { name: whose, key: new }) => {
                if let Some(Login::ByKey { name, key }) = &mut self.login
                    && whose.is_none_or(|whose| whose == *name)
                {
                    *key = new;
                }
            }
            Ok(FileCommand::Format) => self.directory = b"/".into(),
            Ok(FileCommand::ChangeDirectory(path)) if path.starts_with(b"/") || self.directory.is_empty() => {
                self.directory = path
            }
            Ok(FileCommand::ChangeDirectory(path)) => {
                self.directory.extend(b"/".iter().chain(&path));
                self.unconfirmed_moves += 1;
                return self.unconfirmed_moves >= self.directory.len() / PATH_BYTES_PER_MOVE;
            }
            _ => {}
        }
        true
    }

    fn start_as(&mut self, login: Login) {
        *self = Self { login: Some(login), ..Self::default() };
    }
}
