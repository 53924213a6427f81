//! The shell at a terminal: a prompt, line editing, history, and keys that are neither shown nor kept.

use std::cell::RefCell;
use std::io::{self, ErrorKind};
use std::path::PathBuf;

use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config, Editor};

use super::complete::Completion;
use super::screen::escape_controls;
use super::{OWN_VERBS, Shell};
use crate::course::file_server::protocol::verbs::Verb;
use crate::course::file_server::protocol::words::{Words, as_word, is_digits};
use crate::course::file_server::protocol::{NOT_FORMATTED, prompt_from};

const HISTORY_LINES: usize = 1000;
/// For a server that is not ours, and so is not asked for a prompt.
const PLAIN_PROMPT: &str = "> ";
const FORMAT_QUESTION: &str = "f formats the disk, and erases every file and user. Go on? [y/N] ";

/// Where a shell keeps its history, if it can. It works as well without.
pub fn history_path(name: &str) -> Option<PathBuf> {
    let state = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let directory = state.or_else(|| Some(std::env::home_dir()?.join(".local/state")))?.join("platterfs");
    std::fs::create_dir_all(&directory).ok().map(|()| directory.join(name))
}

pub(super) fn converse(shell: &mut Shell) -> io::Result<()> {
    shell.screen.line(b"Type help for the commands, and e to leave.")?;
    let config = Config::builder().completion_type(CompletionType::List).max_history_size(HISTORY_LINES);
    let editor = config.and_then(|config| Editor::<_, FileHistory>::with_config(config.build()));
    let mut editor = editor.map_err(io::Error::other)?;
    editor.set_helper(Some(Completion(RefCell::new(shell))));
    let history = history_path("history").inspect(|path| drop(editor.load_history(path)));
    let mut prompt = String::from(PLAIN_PROMPT);
    loop {
        shell_of(&mut editor).show_stray()?;
        shell_of(&mut editor).update_prompt(&mut prompt);
        let text = match editor.readline(&prompt) {
            Ok(text) => text,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            Err(ReadlineError::Io(error)) if error.kind() == ErrorKind::InvalidData => {
                let reply = br#"No that was not UTF-8; write other bytes as in "\xff""#;
                shell_of(&mut editor).screen.line(reply)?;
                continue;
            }
            Err(error) => return Err(io::Error::other(error)),
        };
        // A paste brings several lines at once.
        for line in text.lines() {
            if let Some(entry) = history_entry(line) {
                editor.add_history_entry(entry).map_err(io::Error::other)?;
                let _ = history.as_ref().map(|path| editor.append_history(path));
            }
            // A disk that is not formatted has nothing to lose. The rest of a paste counts on the format.
            if shell_of(&mut editor).would_erase(line)
                && !editor.readline(FORMAT_QUESTION).is_ok_and(is_consent)
            {
                shell_of(&mut editor).screen.line(b"No nothing was erased")?;
                break;
            }
            if !shell_of(&mut editor).run_typed(line)? {
                return Ok(());
            }
            if std::mem::take(&mut shell_of(&mut editor).must_skip_rest) {
                break;
            }
        }
    }
}

fn shell_of<'e, 'b>(editor: &'e mut Editor<Completion<'_, 'b>, FileHistory>) -> &'e mut Shell<'b> {
    editor.helper_mut().expect("it was set").0.get_mut()
}

fn is_consent(answer: String) -> bool {
    matches!(&*answer.trim().to_ascii_lowercase(), "y" | "yes")
}

/// What may be kept of a line: no key, and no unknown command, which may be a mistyped login.
fn history_entry(line: &str) -> Option<&str> {
    let mut words = Words::new(line.as_bytes());
    let name = words.next()?.ok()?;
    let Some(verb) = Verb::of(line.as_bytes()) else {
        return OWN_VERBS.iter().any(|verb| verb.name().as_bytes() == name).then_some(line);
    };
    if !verb.takes_a_key() {
        return Some(line);
    }
    // The word after `passwd` may be a name or a key; after the other two it is a name.
    let name_end = words.next().and_then(Result::ok).filter(|_| verb.name() != "passwd").map(|_| words.end);
    Some(name_end.map_or(verb.name(), |end| &line[..end]))
}

impl Shell<'_> {
    /// While the server is away the prompt stays as it was.
    fn update_prompt(&mut self, prompt: &mut String) {
        self.link.refresh_directory();
        if let Some(reply) = self.link.ask_ours("p") {
            *prompt = prompt_from(&escape_controls(&reply));
        }
    }

    /// Whether `line` would format a disk that may hold files.
    fn would_erase(&mut self, line: &str) -> bool {
        let words: Vec<_> = Words::new(line.as_bytes()).take(2).collect();
        // Our server refuses words after `f`, but another may not.
        let is_format = words.first() == Some(&Ok(b"f".into())) && (words.len() == 1 || !self.link.is_ours());
        is_format && !self.link.ask_ours("p").is_some_and(|reply| reply.ends_with(NOT_FORMATTED.as_bytes()))
    }

    /// Runs a line, first asking for the key if it lacks one.
    fn run_typed(&mut self, line: &str) -> io::Result<bool> {
        let words: Vec<_> = Words::new(line.as_bytes()).collect::<Result<_, _>>().unwrap_or_default();
        let _stoppable = self.link.interrupt.catch();
        let key = match words.iter().map(Vec::as_slice).collect::<Vec<_>>()[..] {
            // Another server may have no keys.
            _ if !self.link.is_ours() => return self.run_line(line.as_bytes()),
            [b"login", name] if !is_digits(name) => rpassword::prompt_password("key: "),
            [b"cr" | b"passwd", _] | [b"passwd"] => ask_for_new_key(),
            _ => return self.run_line(line.as_bytes()),
        };
        match key {
            Ok(key) => {
                let quoted: Vec<_> =
                    words.iter().chain([&key.into_bytes()]).map(|word| as_word(word)).collect();
                self.run_line(quoted.join(" ").as_bytes())
            }
            Err(error) => self.screen.line(format!("No {error}").as_bytes()).map(|()| true),
        }
    }
}

fn ask_for_new_key() -> io::Result<String> {
    let key = rpassword::prompt_password("new key: ")?;
    if key == rpassword::prompt_password("again: ")? {
        Ok(key)
    } else {
        Err(io::Error::other("the two keys differ"))
    }
}
