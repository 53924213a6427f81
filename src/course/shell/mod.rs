//! The shell: a client of the file protocol. The server may be remote, in a mount's daemon, or in this process.
//!
//! Each line goes to the server as one request, as it was typed. The shell itself implements only `help`, `put`
//! and `get`. It never sends a change twice, and never runs a line as another user or in another directory than
//! the earlier lines chose.
//!
//! The server may be a student's, which knows only the course's requests and answers in its own words. The shell
//! shows those words, and does without the prompt, the completion and the atomic `put` that need our server.
//! `docs/students.md` lists the few requests that the shell sends of its own accord.

mod interrupt;
pub mod reply;
pub mod lines;
mod channel;
mod server_kind;
mod whereabouts;
mod link;
pub mod advice;
mod screen;
mod plain_transfer;
mod transfer;
mod script;
mod complete;
mod terminal;

use std::io::{self, ErrorKind, IsTerminal};

use crate::course::file_server::protocol::request::{self, Arguments};
use crate::course::file_server::protocol::verbs::{self, Verb};
use crate::course::file_server::protocol::words::{self, Words};
use crate::course::file_server::protocol::{MAX_REQUEST_BYTES, TOO_LONG_FOR_A_FRAME};
use crate::disk::remote::net::Stream;
pub use channel::Transport;
use lines::ReplyLength;
use link::{ServerLink, ShellError};
use screen::Screen;
pub use script::read_script;
pub use server_kind::is_file_server;
pub use terminal::history_path;

const OWN_VERBS: [Verb; 3] = [
    Verb { usage: "put host-file [f]", purpose: "copy a file from this machine, all or nothing" },
    Verb { usage: "get f [host-file]", purpose: "copy a file to this machine, all or nothing" },
    Verb { usage: "help [command]", purpose: "show this list, or one line of it" },
];

/// Runs a shell on standard input and output. `dial` connects to the server, at first and whenever the
/// connection is lost. Returns whether all went well: at a terminal, or with no `No` in a script.
pub fn run(dial: &dyn Fn() -> io::Result<Stream>, transport: Transport) -> io::Result<bool> {
    let at_terminal = io::stdin().is_terminal();
    let (link, screen) = (ServerLink::open(dial, transport, at_terminal)?, Screen::new());
    let mut shell = Shell { link, screen, at_terminal, was_refused: false, must_skip_rest: false };
    let outcome = if at_terminal { terminal::converse(&mut shell) } else { shell.run_script() };
    match outcome {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error),
        _ => shell.show_stray().map(|()| at_terminal || !shell.was_refused),
    }
}

struct Shell<'a> {
    link: ServerLink<'a>,
    screen: Screen,
    at_terminal: bool,
    was_refused: bool,
    /// The rest of the script or paste must not run, because Ctrl-C was pressed, or because the user or the
    /// directory could not be restored.
    must_skip_rest: bool,
}

impl Shell<'_> {
    fn run_script(&mut self) -> io::Result<()> {
        let mut is_empty = true;
        read_script(|line| {
            is_empty &= words::is_blank_or_comment(line);
            self.run_line(line)
        })?;
        // An empty script is a way to ask whether a file server is listening.
        if is_empty && !self.link.is_ours() { self.link.greet() } else { self.link.rule_out_disk_server() }
    }

    /// Runs a line and shows its reply. Returns whether the shell goes on.
    fn run_line(&mut self, line: &[u8]) -> io::Result<bool> {
        let mut arguments = Arguments(Words::new(line));
        let name = arguments.optional().ok().flatten().unwrap_or_default();
        let outcome = match &name[..] {
            _ if words::is_blank_or_comment(line) => Ok(()),
            b"exit" | b"quit" => return Ok(false),
            b"e" if arguments.0.next().is_none() => {
                // Another server may save its disk only now.
                let reply = (!self.link.is_ours()).then(|| self.link.ask_if_connected(b"e")).flatten();
                self.show_stray()?;
                self.screen.line(reply.as_deref().map_or(b"Bye!", lines::without_line_end))?;
                return Ok(false);
            }
            b"help" | b"?" => self.help(arguments.optional().ok().flatten()),
            b"put" => self.transfer(&OWN_VERBS[0], arguments, Self::put),
            b"get" => self.transfer(&OWN_VERBS[1], arguments, Self::get),
            _ if line.len() > MAX_REQUEST_BYTES => {
                Err(ShellError::no("the line is longer than 64 MiB; use put"))
            }
            b"cat" | b"r" => self.show_contents(line, arguments),
            _ => self.pass_on(&name, line),
        };
        self.must_skip_rest = matches!(outcome, Err(ShellError::Interrupted | ShellError::Disconnected(_)));
        let reply = match outcome {
            Ok(()) => return Ok(true),
            Err(ShellError::Fatal(error)) => return Err(error),
            Err(ShellError::No(reply)) => reply,
            Err(ShellError::Interrupted) => "No interrupted".into(),
            Err(ShellError::Disconnected(why)) => format!("No {why}").into(),
        };
        self.was_refused = true;
        self.show_stray()?;
        self.screen.line(lines::without_line_end(&reply))?;
        advice::on_refusal(line, &reply).inspect(|text| advice::note(text));
        Ok(self.at_terminal || !self.must_skip_rest)
    }

    fn pass_on(&mut self, name: &[u8], line: &[u8]) -> Result<(), ShellError> {
        // The NUL or newline that ends the request must not pass for a missing byte of data.
        if let Some(refusal) = request::check_count(line) {
            return Err(ShellError::No(refusal.reply(Verb::of(line)).into()));
        }
        let reply = self.link.ask(line)?;
        // Another server may refuse without saying `No`. A listing can hold any word.
        if !self.link.is_ours() && name != b"ls" && reply::is_refusal(&reply) {
            return Err(ShellError::No(reply));
        }
        self.show_stray().map_err(ShellError::Fatal)?;
        match self.link.is_ours() && name == b"ls" {
            true => self.screen.listing(&reply),
            false => self.screen.line(lines::without_line_end(&reply)),
        }
        .map_err(ShellError::Fatal)?;
        let surplus = request::count_in(line).and_then(|counted| advice::on_surplus(line, counted));
        let is_unknown = Verb::of(line).is_none() && !reply::is_yes(&reply);
        surplus
            .or_else(|| advice::on_refusal(line, &reply).filter(|_| is_unknown))
            .inspect(|text| advice::note(text));
        Ok(())
    }

    fn show_stray(&mut self) -> io::Result<()> {
        match lines::without_line_end(&self.link.take_stray()) {
            [] => Ok(()),
            text => self.screen.line(text),
        }
    }

    /// Shows a reply as it arrives, since it may be larger than memory.
    fn show_contents(&mut self, line: &[u8], mut arguments: Arguments) -> Result<(), ShellError> {
        let _stoppable = self.link.interrupt.catch();
        let first = self.link.begin(line, ReplyLength::Unknown);
        self.show_stray().map_err(ShellError::Fatal)?;
        let mut piece = match (first, arguments.optional(), arguments.optional()) {
            (Err(ShellError::No(reply)), Ok(Some(path)), Ok(None))
                if reply.ends_with(TOO_LONG_FOR_A_FRAME.as_bytes()) =>
            {
                self.screen.piece(b"Yes ").map_err(ShellError::Fatal)?;
                transfer::read_in_parts(&mut self.link, &path, |piece, _| {
                    self.screen.piece(piece).map_err(ShellError::Fatal)
                })?;
                Vec::new()
            }
            (first, ..) => first?,
        };
        while !piece.is_empty() {
            self.screen.piece(&piece).map_err(ShellError::Fatal)?;
            piece = self.link.next_piece()?;
        }
        self.screen.end_line().map_err(ShellError::Fatal)
    }

    fn help(&mut self, topic: Option<Vec<u8>>) -> Result<(), ShellError> {
        let is_wanted = |verb: &&Verb| topic.as_ref().is_none_or(|topic| topic == verb.name().as_bytes());
        let line = |verb: &Verb| format!("{:<28}{}", verb.usage, verb.purpose);
        let lines: Vec<_> = verbs::TYPED.iter().chain(&OWN_VERBS).filter(is_wanted).map(line).collect();
        if lines.is_empty() {
            return Err(ShellError::no("no such command; help lists them"));
        }
        self.screen.line(lines.join("\n").as_bytes()).map_err(ShellError::Fatal)
    }
}
