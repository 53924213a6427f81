//! A connection from start to end: who it is, its requests, and the bytes of its replies.
//!
//! Strangers cannot use up memory or lock others out: their requests are small, and when every seat is
//! taken a newcomer displaces one of them. Nor can one user, who keeps half the seats at most.

use std::io::{self, Write};
use std::os::unix::net::UnixStream;

use super::identity;
use super::protocol::refusal::{Outcome, Refusal};
use super::protocol::request::{self, find_counted};
use super::protocol::verbs::Verb;
use super::protocol::words::{self, WIDE_TEXT};
use super::protocol::{MAX_REQUEST_BYTES, TOO_LONG_FOR_A_FRAME};
use super::seats::Seat;
use super::server::Server;
use super::session::{Answer, Session};
use crate::fs::User;
use crate::remote::framing::{Conversation, Incoming};
use crate::remote::net::{self, Listener, Stop, Stream, Wire};

const MAX_CONNECTIONS: usize = 256;
const MAX_STRANGER_REQUEST_BYTES: usize = 8 << 10;
const YES: &[u8] = b"Yes ";

impl Server {
    /// Serves until `stop` is asked for.
    pub fn listen(&self, listeners: &[Listener], stop: &Stop) -> io::Result<()> {
        net::serve(listeners, MAX_CONNECTIONS, stop, |connection| {
            let local_user = if connection.stream().socket().local_addr()?.is_unix() {
                identity::trusted_peer(connection.stream())?
            } else {
                self.settings.trusts_tcp.then(identity::own)
            };
            self.converse(connection.clone(), local_user, connection.peer(), || connection.keep())
        })
    }

    /// Serves one Unix connection until it ends.
    pub fn attend_local(&self, stream: UnixStream) -> io::Result<()> {
        let stream = Stream::from(stream);
        let local_user = identity::trusted_peer(&stream)?;
        self.converse(stream, local_user, "shell", || {})
    }

    /// `keep` is called once the client is somebody and has spoken, so that it is not displaced.
    pub(super) fn converse(
        &self,
        wire: impl Wire,
        local_user: Option<User>,
        peer: &str,
        keep: impl Fn(),
    ) -> io::Result<()> {
        let (conversation, session) = (Conversation::new(wire), Session::new(self, local_user));
        let mut client = Client { server: self, conversation, session, peer, keep: &keep, seat: None };
        while client.serve_next()? {}
        Ok(())
    }
}

struct Client<'a, W> {
    server: &'a Server,
    conversation: Conversation<W>,
    session: Session<'a>,
    peer: &'a str,
    keep: &'a dyn Fn(),
    seat: Option<Seat>,
}

impl<W: Wire> Client<'_, W> {
    /// Returns whether the connection goes on.
    fn serve_next(&mut self) -> io::Result<bool> {
        let is_stranger = self.session.uid().is_none();
        let limit_bytes = if is_stranger { MAX_STRANGER_REQUEST_BYTES } else { MAX_REQUEST_BYTES };
        let incoming = self.conversation.next(limit_bytes, find_counted)?;
        let in_lines = !self.conversation.is_framed();
        match incoming {
            Incoming::End | Incoming::Http => Ok(false),
            Incoming::TooLong => {
                let refusal = Refusal::because(format!("the request is longer than {limit_bytes} bytes"));
                let remedy = if is_stranger { "log in first" } else { "send the data in parts" };
                self.reply(b"", Err(refusal.and(remedy))).map(|_| false)
            }
            Incoming::Short { head, announced_bytes, received_bytes } => {
                self.reply(&head, Err(request::too_short(announced_bytes, received_bytes)))
            }
            Incoming::Request(request) if in_lines && words::is_wide_text(request.head()) => {
                self.reply(b"", Err(Refusal::because(WIDE_TEXT))).map(|_| false)
            }
            Incoming::Request(request) if in_lines && words::is_blank_or_comment(request.head()) => Ok(true),
            Incoming::Request(request) => {
                let volume = self.server.volume();
                let outcome =
                    request::parse(&request).and_then(|command| self.session.run(volume.as_ref(), command));
                self.reply(request.head(), outcome)
            }
        }
    }

    fn settle_in(&mut self) {
        if let (None, Some(uid)) = (&self.seat, self.session.uid()) {
            self.seat = self.server.seats.take(uid).inspect(|_| (self.keep)());
        }
    }

    fn reply(&mut self, head: &[u8], outcome: Outcome<Answer>) -> io::Result<bool> {
        // Before the reply, so that whoever has been told `Yes` to a login is safe.
        self.settle_in();
        let is_framed = self.conversation.is_framed();
        let outcome = outcome.and_then(|answer| match answer {
            Answer::Contents(excerpt)
                if is_framed && excerpt.length_bytes + YES.len() as u64 > u32::MAX.into() =>
            {
                Err(Refusal::because(format!("{} bytes are {TOO_LONG_FOR_A_FRAME}", excerpt.length_bytes)))
            }
            answer => Ok(answer),
        });
        self.log(head, &outcome);
        let goes_on = !matches!(outcome, Ok(Answer::Goodbye));
        let text = match outcome {
            Ok(Answer::Yes) => "Yes".into(),
            Ok(Answer::YesAnd(text)) => format!("Yes {text}"),
            Ok(Answer::Prompt(text)) => text,
            Ok(Answer::Goodbye) => if is_framed { "Bye!\0" } else { "Goodbye!" }.into(),
            Ok(Answer::Contents(excerpt)) => {
                let mut reply = self.conversation.begin_reply(YES.len() as u64 + excerpt.length_bytes)?;
                reply.write_all(YES)?;
                excerpt.send(&mut reply)?;
                return reply.finish().map(|()| true);
            }
            Err(refusal) => refusal.reply(Verb::of(head)),
        };
        self.conversation.reply(text.as_bytes()).map(|()| goes_on)
    }

    /// Neither keys nor data are logged, nor an unknown command, which may be a mistyped login.
    fn log(&self, head: &[u8], outcome: &Outcome<Answer>) {
        if !log::log_enabled!(log::Level::Info) {
            return;
        }
        let result = outcome.as_ref().map_or_else(|refusal| refusal.reply(None), |_| "Yes".into());
        let (request, result) = match Verb::of(head) {
            Some(verb) if verb.takes_a_key() => (verb.name().into(), result),
            Some(_) => (words::shown(head.trim_ascii()), result),
            None if head.is_empty() => ("?".into(), result),
            None => ("?".into(), "No unknown command".into()),
        };
        let uid = self.session.uid().map_or("-".into(), |uid| uid.to_string());
        log::info!("{} uid {uid}: {request}: {result}", self.peer);
    }
}
