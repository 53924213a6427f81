//! Noticing that the connection has ended, and making a new one that stands where the old one stood.

use std::io::{self, ErrorKind, IsTerminal, Write};
use std::mem;
use std::time::{Duration, Instant};

use super::{ServerLink, ShellError};
use crate::course::file_server::protocol::FINGERPRINT;
use crate::course::shell::channel::ServerChannel;
use crate::course::shell::lines::ReplyLength;
use crate::course::shell::server_kind::ServerKind;
use crate::disk::remote::net::Stream;

const RECONNECT_FOR: Duration = Duration::from_secs(30);
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);

impl ServerLink<'_> {
    /// Fails, and drops the connection, if it cannot take a request.
    pub(super) fn catch_up(&mut self) -> io::Result<()> {
        let outcome = self.channel.as_mut().ok_or(ErrorKind::NotConnected)?.catch_up();
        outcome.inspect_err(|_| (self.channel, self.was_lost_at_rest) = (None, true))
    }

    /// Makes sure of a connection that can take a request.
    pub(super) fn connect(&mut self) -> Result<(), ShellError> {
        match self.catch_up() {
            Ok(()) => Ok(()),
            Err(error) if self.shows_no_file_server(&error) => Err(ShellError::Fatal(self.no_answer(error))),
            Err(_) => self.reconnect(),
        }
    }

    fn reconnect(&mut self) -> Result<(), ShellError> {
        let (_stoppable, start, kind) = (self.interrupt.catch(), Instant::now(), self.kind);
        // A server that is going down may still accept a connection; only a reply shows that it works. One that
        // hung up on a request may just not have known it, and is asked nothing.
        let must_greet = self.is_ours() || (self.was_lost_at_rest && !kind.is_settled());
        let mut must_explain = io::stderr().is_terminal();
        loop {
            let error = match (self.dial)().and_then(|stream| self.restore(stream, must_greet)) {
                Ok(outcome) => return outcome.map_err(ShellError::Disconnected),
                Err(error) => error,
            };
            (self.channel, self.kind) = (None, kind);
            self.check_interrupt()?;
            if start.elapsed() >= RECONNECT_FOR {
                let why = format!("the server is gone, and the command was not run: {error}");
                return Err(ShellError::Disconnected(why));
            }
            if mem::take(&mut must_explain) {
                let _ = writeln!(io::stderr(), "waiting for the server to come back; Ctrl-C gives up");
            }
            std::thread::sleep(RECONNECT_PAUSE);
        }
    }

    /// Logs in and changes directory as before. The outer error is the new connection's loss.
    fn restore(&mut self, stream: Stream, must_greet: bool) -> io::Result<Result<(), String>> {
        // Another program may be listening on the port by now.
        (self.channel, self.kind) = (Some(ServerChannel::open(stream, self.transport)?), ServerKind::Unheard);
        if must_greet {
            self.exchange(FINGERPRINT, ReplyLength::Line)?;
        }
        let mut whereabouts = mem::take(&mut self.whereabouts);
        let ask = |request: &[u8]| Ok(self.exchange(request, ReplyLength::Line)?.unwrap_or_default());
        let outcome = whereabouts.replay(ask);
        self.whereabouts = whereabouts;
        outcome
    }
}
