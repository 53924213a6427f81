//! The user and the directory that the shell's lines have chosen, as the requests that restore them.
//!
//! Those are the `login`, `logout` and `cd` lines that were typed. A server that is known to be ours is asked for
//! the directory, and one `cd` to it replaces the typed ones. A key stays in memory only.

use std::io;

use super::reply::is_yes;
use crate::course::file_server::protocol::request::{self, FileCommand};
use crate::course::file_server::protocol::verbs::Verb;
use crate::course::file_server::protocol::words::{Words, as_word, shown};
use crate::disk::remote::framing::Incoming;

/// `pwd` costs the server a lookup for each level. So the shell sends it once in so many `cd`s: the
/// length of the path divided by this.
const PATH_BYTES_PER_MOVE: usize = 64;

struct Step {
    request: Vec<u8>,
    /// What it was answered. Another server may accept a line without saying `Yes`.
    reply: Vec<u8>,
    /// The path, if it is a `cd`.
    path: Option<Vec<u8>>,
}

impl Step {
    fn to(path: &[u8]) -> Self {
        Self {
            request: format!("cd {}", as_word(path)).into(),
            reply: b"Yes".into(),
            path: Some(path.into()),
        }
    }

    fn is_accepted(&self, reply: &[u8]) -> bool {
        // A logout is refused only if there is nothing to log out of.
        is_yes(reply) || reply == self.reply || Verb::name_in(&self.request) == "logout"
    }
}

#[derive(Default)]
pub struct Whereabouts {
    steps: Vec<Step>,
    /// How many steps there were when the directory was last worth asking for, if no answer has come.
    unanswered_at: usize,
}

impl Whereabouts {
    /// Notes a line that the server did not refuse. Returns whether the directory is worth asking for now.
    pub fn follow(&mut self, line: &[u8], reply: &[u8]) -> bool {
        let typed = |path| Step { request: line.into(), reply: reply.into(), path };
        match (Verb::name_in(line), is_yes(reply)) {
            ("login" | "logout", true) => *self = Self { steps: vec![typed(None)], unanswered_at: 0 },
            ("login" | "logout", false) => self.steps.push(typed(None)),
            ("cd", is_done) => {
                let path = Words::new(line).nth(1).and_then(Result::ok).unwrap_or_default();
                if is_done && path.starts_with(b"/") {
                    self.forget_moves();
                }
                self.steps.push(typed(Some(path)));
                let first_bytes = self.steps.iter().find_map(|step| step.path.as_ref()).map_or(0, Vec::len);
                // A directory that is too deep has no path, so each failure doubles the wait.
                let is_due =
                    self.steps.len() > (first_bytes / PATH_BYTES_PER_MOVE).max(2 * self.unanswered_at);
                self.unanswered_at = if is_due { self.steps.len() } else { self.unanswered_at };
                return is_due;
            }
            // A format leaves the connection in `/`, and a new login would go home.
            ("f", true) if !self.steps.is_empty() => self.confirm_directory(b"/"),
            ("mv", true) => return !self.steps.is_empty(),
            ("passwd", true) => self.follow_new_key(line),
            _ => return false,
        }
        true
    }

    fn follow_new_key(&mut self, line: &[u8]) {
        let Some(Step { request: login, .. }) = self.steps.first_mut() else { return };
        let [old, new] = [&login[..], line].map(|line| Incoming::from_message(line.into(), |_| None));
        if let (Incoming::Request(old), Incoming::Request(new)) = (old, new)
            && let Ok(FileCommand::LoginByKey { name, .. }) = request::parse(&old)
            && let Ok(FileCommand::SetKey { name: whose, key }) = request::parse(&new)
            && whose.is_none_or(|whose| whose == name)
        {
            *login = format!("login {} {}", as_word(&name), as_word(&key)).into();
        }
    }

    pub fn confirm_directory(&mut self, path: &[u8]) {
        self.forget_moves();
        self.steps.push(Step::to(path));
    }

    fn forget_moves(&mut self) {
        self.steps.retain(|step| step.path.is_none());
        self.unanswered_at = 0;
    }

    /// Repeats the steps on a new connection, through `ask`. What cannot be restored is forgotten, and the inner
    /// error says why.
    pub fn replay(
        &mut self,
        mut ask: impl FnMut(&[u8]) -> io::Result<Vec<u8>>,
    ) -> io::Result<Result<(), String>> {
        for (index, step) in self.steps.iter().enumerate() {
            let reply = ask(&step.request)?;
            if step.is_accepted(&reply) {
                continue;
            }
            // A directory that the lines entered and left again may be gone, and is not needed.
            match shortcut(&self.steps[index..]) {
                Some(path) if path.is_empty() || is_yes(&ask(&Step::to(&path).request)?) => break,
                _ => {}
            }
            let is_move = step.path.is_some();
            self.steps.retain(|step| is_move && step.path.is_none());
            let what = if is_move { "return to the directory" } else { "log in again" };
            let reason =
                reply.strip_prefix(b"No ").map_or(shown(&reply), |it| String::from_utf8_lossy(it).into());
            return Ok(Err(format!("reconnected, but cannot {what} ({reason}), so the command was not run")));
        }
        Ok(Ok(()))
    }
}

/// The relative path that `steps` come to, if they are all moves and a `..` undoes one of their names.
fn shortcut(steps: &[Step]) -> Option<Vec<u8>> {
    let (mut names, mut is_shorter) = (Vec::<&[u8]>::new(), false);
    for step in steps {
        let path = step.path.as_ref().filter(|path| !path.is_empty() && is_yes(&step.reply))?;
        // Only the first can be absolute, since such a move makes the shell forget the earlier ones.
        names.extend(path.starts_with(b"/").then_some(&b"/."[..]));
        for name in path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b".")) {
            match names.pop_if(|last| name == b".." && !matches!(*last, b".." | b"/.")) {
                Some(_) => is_shorter = true,
                None => names.push(name),
            }
        }
    }
    is_shorter.then(|| names.join(&b'/'))
}
