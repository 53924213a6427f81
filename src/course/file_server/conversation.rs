//! One connection from start to end: its user, its requests, and the bytes of its replies.
//!
//! A client that has not logged in cannot exhaust memory or lock users out: its requests are limited to 8 KiB,
//! and its connection may be evicted to make room. Each user's exempt connections are limited by a quota.

use std::io::{self, Write};
use std::os::unix::net::UnixStream;

use super::identity;
use super::protocol::refusal::{Outcome, Refusal};
use super::protocol::request::{self, FileCommand, find_counted};
use super::protocol::verbs::Verb;
use super::protocol::words;
use super::protocol::{MAX_REQUEST_BYTES, TOO_LONG_FOR_A_FRAME, prompt_from};
use super::quota::Exemption;
use super::server::Server;
use super::session::{Answer, Session};
use crate::disk::remote::framing::{Conversation, Incoming};
use crate::disk::remote::net::{self, Listener, Stop, Stream, Wire};
use crate::fs::User;
use crate::saved_text::{self, WIDE_TEXT};

const MAX_CONNECTIONS: usize = 256;
const MAX_ANONYMOUS_REQUEST_BYTES: usize = 8 << 10;
const YES: &[u8] = b"Yes ";

impl Server {
    /// Serves until `stop` is asked for. `is_trusted` judges each connection over TCP.
    pub fn listen(
        &self,
        listeners: &[Listener],
        stop: &Stop,
        is_trusted: impl Fn(&Stream) -> bool + Sync,
    ) -> io::Result<()> {
        net::serve(listeners, MAX_CONNECTIONS, stop, |connection| {
            let local_user = if connection.stream().socket().local_addr()?.is_unix() {
                identity::trusted_peer(connection.stream())?
            } else {
                is_trusted(connection.stream()).then(identity::own)
            };
            self.converse(connection.clone(), local_user, connection.peer(), || {
                connection.exempt_from_eviction()
            })
        })
    }

    /// Serves one Unix connection until it ends.
    pub fn attend_local(&self, stream: UnixStream) -> io::Result<()> {
        let stream = Stream::from(stream);
        let local_user = identity::trusted_peer(&stream)?;
        self.converse(stream, local_user, "shell", || {})
    }

    /// Calls `exempt` to exempt the connection from eviction, once it has a user and has sent a request.
    pub(super) fn converse(
        &self,
        wire: impl Wire,
        local_user: Option<User>,
        peer: &str,
        exempt: impl Fn(),
    ) -> io::Result<()> {
        let (conversation, session) = (Conversation::new(wire), Session::new(self, local_user));
        let mut client =
            FileClient { server: self, conversation, session, peer, exempt: &exempt, exemption: None };
        let outcome = client.serve_all();
        client.session.leave();
        outcome
    }
}

struct FileClient<'a, W> {
    server: &'a Server,
    conversation: Conversation<W>,
    session: Session<'a>,
    peer: &'a str,
    exempt: &'a dyn Fn(),
    exemption: Option<Exemption>,
}

impl<W: Wire> FileClient<'_, W> {
    fn serve_all(&mut self) -> io::Result<()> {
        self.prompt()?;
        while self.serve_next()? {}
        Ok(())
    }

    /// Under `--prompt`, sends what `p` would answer.
    fn prompt(&mut self) -> io::Result<()> {
        if !self.server.settings.prompts {
            return Ok(());
        }
        let reply = match self.session.run(self.server.volume().as_ref(), FileCommand::Prompt) {
            Ok(Answer::Prompt(text)) => text,
            Ok(_) => unreachable!("`p` is answered with a prompt"),
            Err(refusal) => refusal.reply(None),
        };
        self.conversation.prompt(prompt_from(&reply).as_bytes())
    }

    /// Returns whether the connection goes on.
    fn serve_next(&mut self) -> io::Result<bool> {
        let is_anonymous = self.session.uid().is_none();
        let limit_bytes = if is_anonymous { MAX_ANONYMOUS_REQUEST_BYTES } else { MAX_REQUEST_BYTES };
        let incoming = self.conversation.next(limit_bytes, find_counted)?;
        let in_lines = !self.conversation.is_framed();
        match incoming {
            Incoming::End | Incoming::Http => Ok(false),
            Incoming::TooLong => {
                let refusal = Refusal::because(format!("the request is longer than {limit_bytes} bytes"));
                let remedy = if is_anonymous { "log in first" } else { "send the data in parts" };
                self.reply(b"", Err(refusal.and(remedy)))?;
                Ok(false)
            }
            Incoming::Short { head, announced_bytes, received_bytes } => {
                self.reply(&head, Err(request::too_short(announced_bytes, received_bytes)))?;
                self.prompt()?;
                Ok(true)
            }
            Incoming::Request(request) if in_lines && saved_text::is_wide(request.head()) => {
                self.reply(b"", Err(Refusal::because(WIDE_TEXT)))?;
                Ok(false)
            }
            Incoming::Request(request) if in_lines && words::is_blank_or_comment(request.head()) => Ok(true),
            Incoming::Request(request) => {
                let volume = self.server.volume();
                let outcome =
                    request::parse(&request).and_then(|command| self.session.run(volume.as_ref(), command));
                let goes_on = self.reply(request.head(), outcome)?;
                if goes_on {
                    self.prompt()?;
                }
                Ok(goes_on)
            }
        }
    }

    fn claim_exemption(&mut self) {
        if let (None, Some(uid)) = (&self.exemption, self.session.uid()) {
            self.exemption = self.server.quota.take(uid).inspect(|_| (self.exempt)());
        }
    }

    fn reply(&mut self, head: &[u8], outcome: Outcome<Answer>) -> io::Result<bool> {
        // Do this before replying, so that a client is never evicted after a `Yes` to its login.
        self.claim_exemption();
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
                reply.finish()?;
                return Ok(true);
            }
            Err(refusal) => refusal.reply(Verb::of(head)),
        };
        self.conversation.reply(text.as_bytes())?;
        Ok(goes_on)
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
