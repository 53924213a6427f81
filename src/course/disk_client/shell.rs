//! The sector shell. Each typed line goes to the server as one request, just as it was typed.

use std::io::{self, ErrorKind, IsTerminal, Write};

use anyhow::Context;
use rustyline::error::ReadlineError;

use super::sector_view;
use crate::course::connection::{Connection, Hope, Request};
use crate::course::file_server::protocol::verbs::Verb;
use crate::course::shell::reply::{is_no, is_refusal};
use crate::course::shell::{Transport, advice, history_path, read_script};
use crate::disk::Geometry;
use crate::disk::remote::framing::{Counted, Incoming, first_line};
use crate::disk::remote::sectors::{self, Dialect, Parser};
use crate::disk::remote::{self, Address};
use crate::text::Escaped;

const HELP: &str = "\
I               the number of cylinders, and of sectors in each
R c s, R index  read a sector
X c s           read a sector, as hex digits
W c s l data    write l bytes; the rest of the sector becomes zeros
W c s text      write the rest of the line
E               leave";

/// Runs a shell on standard input and output. Returns whether all went well: at a terminal, or with no `No`.
pub fn run(address: Address, transport: Transport) -> anyhow::Result<bool> {
    let mut shell = SectorShell::open(address, transport)?;
    if io::stdin().is_terminal() {
        return converse(&mut shell).map(|()| true);
    }
    read_script(|line| shell.run(line).map_err(|error| io::Error::other(format!("{error:#}"))))?;
    Ok(!shell.was_refused)
}

fn converse(shell: &mut SectorShell) -> anyhow::Result<()> {
    let mut editor = rustyline::DefaultEditor::new()?;
    // The shell works as well without a history file.
    let history = history_path("disk-history").inspect(|path| drop(editor.load_history(path)));
    let (cylinders, sectors) = shell.shape;
    writeln!(io::stdout(), "{cylinders} cylinders of {sectors} sectors; type help for the requests")?;
    loop {
        let line = match editor.readline("disk> ") {
            Ok(line) => line,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(error.into()),
        };
        editor.add_history_entry(&line)?;
        let _ = history.as_ref().map(|path| editor.append_history(path));
        if !shell.run(line.as_bytes())? {
            return Ok(());
        }
    }
}

struct SectorShell {
    address: Address,
    server: Connection,
    /// Cylinders, and sectors in each.
    shape: (u32, u32),
    was_refused: bool,
}

impl SectorShell {
    fn open(address: Address, transport: Transport) -> anyhow::Result<Self> {
        let (server, reply) = super::connect(&address, transport).with_context(|| address.to_string())?;
        let stranger =
            || io::Error::new(ErrorKind::ConnectionAborted, "not a disk server: it has no answer to I");
        let shape = remote::parse_shape(&reply).ok_or_else(stranger).with_context(|| address.to_string())?;
        Ok(Self { address, server, shape, was_refused: false })
    }

    fn ask(&mut self, request: &Request) -> anyhow::Result<Vec<u8>> {
        // Only a pause shows that a sector of unknown size has ended.
        let hope =
            Hope { is_listing: matches!(request.bytes.trim_ascii(), [b'R' | b'X', ..]), ..Hope::ANYTHING };
        self.server.ask(request, hope).with_context(|| self.address.to_string())
    }

    /// Sends a line and prints the reply. False means that the session is over.
    fn run(&mut self, line: &[u8]) -> anyhow::Result<bool> {
        let name = line.trim_ascii().split(u8::is_ascii_whitespace).next().unwrap_or_default();
        let (shown, goes_on) = match name {
            [] | [b'#', ..] => return Ok(true),
            b"help" | b"?" => (HELP.into(), true),
            b"exit" | b"quit" => return Ok(false),
            b"NBD" => (self.refuse("NBD is for programs; use an NBD client"), true),
            _ => self.exchange(name, line)?,
        };
        match writeln!(io::stdout(), "{shown}") {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(false),
            Err(error) => Err(error.into()),
            Ok(()) => {
                self.advise(name, line, &shown).inspect(|text| advice::note(text));
                Ok(goes_on)
            }
        }
    }

    /// A note on data that the count left out, or on a request that is meant for a file server.
    fn advise(&self, name: &[u8], line: &[u8], reply: &str) -> Option<String> {
        if !reply.starts_with("No") {
            return advice::on_surplus(line, self.find_counted(line)?);
        }
        match name {
            b"i" | b"r" | b"x" | b"w" | b"e" | b"q" => Some("a disk's requests are capital letters".into()),
            _ => Verb::of(name).map(|_| "this is a disk server; `platterfs shell` works on files".into()),
        }
    }

    fn exchange(&mut self, name: &[u8], line: &[u8]) -> anyhow::Result<(String, bool)> {
        // The server would hang up on a line past its limit. A long line is valid only for a large sector.
        if line.len() > 4096 && line.len() >= sectors::limit_bytes(self.geometry()?) {
            return Ok((self.refuse("the line is longer than any request"), true));
        }
        // A server of lines would wait for the missing data, or take the next request for it.
        if self.server.manners.transport == Transport::Lines && self.lacks_data(line) {
            let reason = self.reason(line)?;
            return Ok((self.refuse(&reason), true));
        }
        let reply = self.ask(&Request { bytes: line.into(), wants_nul: name != b"W" })?;
        let text = reply.split(|&byte| byte == 0).next().unwrap_or_default().trim_ascii();
        if let Some(sector) = remote::parse_sector(&reply).filter(|_| name == b"R") {
            return Ok((sector_view::show(sector), true));
        } else if !is_refusal(text) {
            return Ok((Escaped(text).to_string(), !matches!(name, b"E" | b"Q")));
        }
        let reason = match without_noes(text) {
            [] => self.reason(line)?,
            own_words => Escaped(own_words).to_string(),
        };
        Ok((self.refuse(&reason), true))
    }

    /// The size of a sector matters only to data in hex, which has no count.
    fn find_counted(&self, line: &[u8]) -> Option<Counted> {
        let geometry = Geometry::new(self.shape.0, self.shape.1, 256).ok()?;
        Parser { geometry, dialect: Dialect::default() }.find_counted(first_line(line))
    }

    fn lacks_data(&self, line: &[u8]) -> bool {
        self.find_counted(line).is_some_and(|data| ((line.len() - data.start) as u64) < data.length_bytes)
    }

    fn refuse(&mut self, reason: &str) -> String {
        self.was_refused = true;
        format!("No ({reason})")
    }

    /// The geometry, with the largest sector if the server will not show one.
    fn geometry(&mut self) -> anyhow::Result<Geometry> {
        let reply = self.ask(&Request::text("R 0 0"))?;
        let raw = remote::parse_sector(&reply).map(<[u8]>::len);
        let sector_bytes = remote::sector_bytes_in_hex(&reply).or(raw).unwrap_or(4096);
        Geometry::new(self.shape.0, self.shape.1, sector_bytes as u32)
            .with_context(|| self.address.to_string())
    }

    /// The protocol's `No` gives no reason, so the line goes through the server's own parser here.
    fn reason(&mut self, line: &[u8]) -> anyhow::Result<String> {
        let parse_error = |geometry| {
            let parser = Parser { geometry, dialect: Dialect::default() };
            parser.parse(&Incoming::from_message(line.to_vec(), |head| parser.find_counted(head))).err()
        };
        // Learning the size of a sector moves the head, so it waits until nothing else explains the No.
        let any_size = Geometry::new(self.shape.0, self.shape.1, 256).ok().filter(|_| line.len() <= 256);
        if let Some(reason) = any_size.and_then(parse_error) {
            return Ok(reason);
        }
        let other =
            "the disk is in use or read-only, or the server has --hex or --linear; its log says which";
        Ok(parse_error(self.geometry()?).unwrap_or_else(|| other.into()))
    }
}

/// A refusal's own words. The course's library puts a `No` before them, and some start with another.
fn without_noes(mut text: &[u8]) -> &[u8] {
    let is_mark = |byte: &&u8| b" .,:;!-".contains(byte);
    if is_no(text) {
        text = &text[2 + text[2..].iter().take_while(is_mark).count()..];
    }
    if is_no(text) && text[2..].iter().all(|byte| is_mark(&byte)) { b"" } else { text }
}
