//! One request on the present connection: how long to wait for its reply, and what that shows of the server.
//!
//! Our server answers every request, but may rightly take hours. Another server answers the course's requests,
//! and may ignore the rest. A peer that has answered nothing may be no file server at all.

use std::io::{self, ErrorKind, IsTerminal};
use std::time::{Duration, Instant};

use super::ServerLink;
use crate::course::file_server::protocol::FINGERPRINT;
use crate::course::file_server::protocol::verbs::Verb;
use crate::course::shell::advice;
use crate::course::shell::channel::{ServerChannel, Transport};
use crate::course::shell::lines::ReplyLength;
use crate::course::shell::reply::is_yes;
use crate::course::shell::server_kind::ServerKind;

/// After this much silence, a request that the server need not know is taken to be ignored.
pub const REPLY_TIMEOUT: Duration = Duration::from_secs(3);
/// After this much, a server that has given no sign of life is given up.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(30);
/// How a disk server refuses every request of the file protocol.
const BARE_REFUSAL: &[u8] = b"No \0";

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Heard {
    Nothing,
    /// Every reply was [`BARE_REFUSAL`].
    BareRefusals,
    FileServer,
}

impl ServerLink<'_> {
    /// The first piece of the reply, or `None` if the server ignores the request. A failure ends the connection.
    pub(super) fn exchange(&mut self, request: &[u8], length: ReplyLength) -> io::Result<Option<Vec<u8>>> {
        let mut channel = self.channel.take().ok_or(ErrorKind::NotConnected)?;
        self.was_lost_at_rest = false;
        channel.send(request)?;
        if !self.await_reply(&mut channel, request)? {
            channel.is_owed_reply = true;
            self.channel = Some(channel);
            return Ok(None);
        }
        let mut piece = channel.receive(length)?;
        let is_whole = channel.unread_bytes == 0;
        self.channel = Some(channel);
        self.heard =
            self.heard.max(if piece == BARE_REFUSAL { Heard::BareRefusals } else { Heard::FileServer });
        let holds_contents = matches!(Verb::name_in(request), "cat" | "r") && is_yes(&piece);
        if !is_whole || (holds_contents && request != FINGERPRINT) {
            return Ok(Some(self.without_added_nul(piece)));
        }
        self.kind = self.kind.after(request, &piece);
        while piece.pop_if(|last| *last == 0).is_some() {}
        Ok(Some(piece))
    }

    /// A file's contents may end in a NUL, and so may a server's every reply. Only the latter is left out.
    pub(super) fn without_added_nul(&mut self, mut piece: Vec<u8>) -> Vec<u8> {
        if self.transport == Transport::Frames && self.unread_bytes() == 0 && piece.ends_with(b"\0") {
            if self.kind == ServerKind::Unheard {
                self.ask_if_connected(FINGERPRINT);
            }
            piece.pop_if(|_| self.kind == ServerKind::Other { adds_nul: true });
        }
        piece
    }

    /// Returns true once the reply begins, and false if none is to be expected.
    fn await_reply(&mut self, channel: &mut ServerChannel, request: &[u8]) -> io::Result<bool> {
        let began = Instant::now();
        if channel.wait_for_reply(REPLY_TIMEOUT)? {
            return Ok(true);
        }
        // Our server answers `e`, the fingerprint and an unknown word at once, and may need its disk for the rest.
        let verb = Verb::of(request).filter(|verb| verb.name() != "e");
        let may_be_slow = verb.is_some() && request != FINGERPRINT;
        // This connection is busy, so only another can show whether the server is ours.
        if may_be_slow && !self.kind.is_settled() {
            let asked = (self.dial)().and_then(|stream| ServerKind::ask(stream, self.transport));
            self.kind = asked.unwrap_or(self.kind);
        }
        if channel.wait_for_reply(Duration::ZERO)? {
            return Ok(true);
        }
        let is_alive = channel.has_answered || self.kind.is_settled();
        // A log gets the tip with the failure, which stays one line.
        if !is_alive && self.heard == Heard::Nothing && io::stderr().is_terminal() {
            advice::note(&format!("the server has not answered yet; {}", self.transport.advice()));
        }
        let is_due = may_be_slow && is_alive && verb.is_some_and(Verb::is_of_the_course);
        if is_due || self.is_ours() {
            return channel.wait_for_reply(Duration::MAX);
        }
        if verb.is_none() || self.kind.is_settled() {
            return Ok(false);
        }
        // The server may be ours and stopped. Going on would pair its late reply with the wrong request.
        if channel.wait_for_reply(SILENCE_TIMEOUT.saturating_sub(began.elapsed()))? {
            return Ok(true);
        }
        let why = format!("it has been silent for {} s", SILENCE_TIMEOUT.as_secs());
        Err(io::Error::new(ErrorKind::TimedOut, why))
    }

    /// The error for a peer from which nothing that the shell understands has come.
    pub(super) fn no_answer(&self, error: io::Error) -> io::Error {
        io::Error::other(format!("no answer from a file server: {error}; {}", self.transport.advice()))
    }
}
