//! A student's server: its connections, and its restarts.
//!
//! The first client keeps its connection from check to check, since some servers end with their first client.
//! Every connection starts with a harmless request, which shows that the server has really taken it.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};

use super::Reach;
use super::checks::Delivery;
use super::expected::{Expected, Reader};
use super::program::Program;
use super::subject::{CheckEnd, Move, Subject, Trouble};
use crate::course::connection::{Connection, Hope, Request};
use crate::course::manners::Manners;
use crate::course::shell::Transport;
use crate::disk::remote::Address;
use crate::disk::remote::net::Stream;
use crate::trial::harness::interrupt;

/// Starting and formatting get this many times as long as a request.
pub const SLOW: u32 = 4;
const BETWEEN_PIECES: Duration = Duration::from_millis(40);
/// How long a request that the server may ignore is waited for, and a program that may end after its farewell.
const BRIEFLY: Duration = Duration::from_millis(300);
const STOP_LIMIT: Duration = Duration::from_secs(2);

/// What differs between a disk server and a file server.
pub trait Protocol {
    const FAREWELL: &str;

    fn dialect(&self) -> String;

    fn reader(&self) -> Reader;

    fn numbers(&self) -> Vec<(&'static str, i64)> {
        Vec::new()
    }

    fn meets(&self, condition: &str) -> bool;

    /// Puts a step into the server's dialect.
    fn translate(&mut self, step: &Move) -> Result<Request, Trouble>;

    /// Makes a new connection ready for steps. Returns whether it was let in.
    fn enter(&mut self, _connection: &mut Connection) -> io::Result<bool> {
        Ok(true)
    }

    /// Clears what earlier checks have left. It does not fail twice.
    fn tidy(&mut self, _connection: &mut Connection, _last: CheckEnd) -> io::Result<()> {
        Ok(())
    }

    /// The reply to a step that is no single request, or `None` for any other.
    fn act(&mut self, _host: &mut Host, _step: &Move) -> Option<Result<Vec<u8>, Trouble>> {
        None
    }

    /// Ends the run.
    fn leave(&mut self, _connection: &mut Connection) {}
}

/// The way to the server.
pub struct Host {
    address: Address,
    pub manners: Manners,
    pub timeout: Duration,
    /// The harmless request.
    pub hello: &'static str,
    pub clients: BTreeMap<usize, Connection>,
    program: Option<Program>,
}

impl Host {
    /// Learns the server's manners from the first of `hellos` that it answers, and returns that answer too.
    pub fn meet(
        reach: &Reach,
        program: Option<Program>,
        hellos: &[&'static str],
        timeout: Duration,
    ) -> Result<(Self, Vec<u8>)> {
        let (address, manners, clients) = (reach.address.clone(), Manners::PLAIN, BTreeMap::new());
        let mut host = Self { address, manners, timeout, hello: hellos[0], clients, program };
        let is_taken = host.program.is_some() && host.address.connect(timeout).is_ok();
        ensure!(!is_taken, "another program is listening there already, and would be marked instead");
        let transports = match reach.transport {
            None => vec![None, Some(Transport::Frames), Some(Transport::Lines)],
            given => vec![given],
        };
        let mut failure = None;
        for (transport, hello) in
            transports.iter().flat_map(|it| hellos.iter().map(move |hello| (*it, *hello)))
        {
            interrupt::check()?;
            let mut stream = match (host.dial_afresh(), &failure) {
                (Err(_), Some(_)) => break,
                (stream, _) => stream?,
            };
            stream.set_timeout(Some(timeout))?;
            match Manners::learn(&mut stream, transport, hello.as_bytes(), timeout) {
                Ok((manners, reply)) => {
                    (host.manners, host.hello) = (manners, hello);
                    host.clients.insert(1, Connection::new(stream, manners, timeout)?);
                    return Ok((host, reply));
                }
                Err(error) => {
                    failure.get_or_insert(format!("{error}{}", host.post_mortem()));
                    // This resets a connection that the server has closed.
                    drop(Connection::new(stream, manners, timeout));
                }
            }
        }
        let why = failure.unwrap_or_default();
        Err(anyhow!(
            "no answer to `{}`, in a frame or on a line (--lines sends no frame first): {why}",
            hellos[0]
        ))
    }

    /// A connection to the program, which is started again if it is ours to start.
    fn dial_afresh(&mut self) -> Result<Stream> {
        let Self { address, timeout, program: Some(program), .. } = self else {
            return Ok(self.address.connect(self.timeout)?);
        };
        program.kill();
        self.clients.clear();
        let mut stream = None;
        program.start(*timeout * SLOW, "listen there", || {
            stream = address.connect(*timeout).ok();
            stream.is_some()
        })?;
        stream.context("no connection")
    }

    fn greet(&mut self, client: usize, stream: Stream, timeout: Duration) -> io::Result<&mut Connection> {
        let mut connection = Connection::new(stream, self.manners, timeout)?;
        connection.skip_greeting()?;
        connection.ask(&Request::text(self.hello), Hope::ANYTHING)?;
        Ok(self.clients.entry(client).insert_entry(connection).into_mut())
    }

    /// Gives `client` a new connection, after closing any old one.
    pub fn connect(&mut self, client: usize, timeout: Duration) -> io::Result<&mut Connection> {
        self.clients.remove(&client);
        let stream = self.address.connect(timeout)?;
        self.greet(client, stream, timeout)
    }

    /// Gives the first client a connection by any means.
    pub fn revive(&mut self) -> Result<&mut Connection> {
        self.clients.clear();
        let stream = self.dial_afresh()?;
        Ok(self.greet(1, stream, self.timeout * if self.program.is_some() { SLOW } else { 1 })?)
    }

    /// Asks as the first client. After a failure, the next request finds the server revived.
    pub fn ask(&mut self, request: &Request, hope: Hope) -> io::Result<Vec<u8>> {
        let outcome = self.first()?.ask(request, hope);
        outcome.inspect_err(|_| self.clients.clear())
    }

    pub fn first(&mut self) -> io::Result<&mut Connection> {
        if !self.clients.contains_key(&1) {
            self.revive().map_err(|error| io::Error::other(format!("{error:#}")))?;
        }
        let connection = self.clients.get_mut(&1).ok_or(ErrorKind::NotConnected)?;
        connection.timeout = self.timeout;
        Ok(connection)
    }

    fn post_mortem(&self) -> String {
        self.program.as_ref().map_or(String::new(), Program::post_mortem)
    }

    pub fn breakdown(&self, error: impl std::fmt::Display) -> Trouble {
        Trouble::Breakdown(format!("{error}{}", self.post_mortem()))
    }
}

pub struct Server<P: Protocol> {
    host: Host,
    protocol: P,
    last: CheckEnd,
    /// The replies of steps that were done as they were sent.
    replies: BTreeMap<usize, Vec<u8>>,
    /// Why it could not be revived.
    gone: Option<String>,
}

impl<P: Protocol> Server<P> {
    pub fn new(host: Host, protocol: P) -> Self {
        Self { host, protocol, last: CheckEnd::Passed, replies: BTreeMap::new(), gone: None }
    }

    fn make_ready(&mut self) -> io::Result<()> {
        let hello = Request::text(self.host.hello);
        let is_alive = self.host.clients.contains_key(&1) && self.host.ask(&hello, Hope::ANYTHING).is_ok();
        let outcome = self.host.first().and_then(|connection| {
            if !is_alive {
                self.protocol.enter(connection)?;
            }
            self.protocol.tidy(connection, if is_alive { self.last } else { CheckEnd::BrokeDown })
        });
        outcome.inspect_err(|_| self.host.clients.clear())
    }

    fn connect(&mut self, step: &Move) -> Result<(), Trouble> {
        let entered = self.host.connect(step.client, step.timeout).and_then(|it| self.protocol.enter(it));
        let beside =
            if self.host.clients.keys().any(|&it| it != step.client) { " beside another" } else { "" };
        match entered {
            Ok(false) => Err(Trouble::CannotRun("the server does not let its user in twice".into())),
            Ok(true) => Ok(()),
            Err(error) => Err(self.host.breakdown(format!("a new client{beside} was not served: {error}"))),
        }
    }

    /// A program may save its disk only as it leaves, so it is asked to.
    fn stop(&mut self) {
        if let Some(connection) = self.host.clients.get_mut(&1) {
            let farewell = connection.wrap(&Request::text(P::FAREWELL));
            let _ = farewell.and_then(|bytes| connection.send(&bytes));
            connection.is_closed_within(STOP_LIMIT);
        }
        self.host.clients.clear();
        self.host.program.iter_mut().for_each(|program| program.stop(BRIEFLY, STOP_LIMIT));
    }

    fn restart(&mut self) -> Result<(), Trouble> {
        self.stop();
        let entered = self.host.revive().and_then(|connection| Ok(self.protocol.enter(connection)?));
        entered.map(drop).map_err(|error| Trouble::Breakdown(format!("after the restart: {error:#}")))
    }

    fn deliver(&mut self, step: &Move, request: &Request) -> io::Result<()> {
        let connection = self.host.clients.get_mut(&step.client).ok_or(ErrorKind::NotConnected)?;
        connection.timeout = step.timeout * if request.bytes == b"f" { SLOW } else { 1 };
        let bytes = connection.wrap(request)?;
        if step.delivery == Delivery::Whole {
            return connection.send(&bytes);
        }
        let (first, second) = bytes.split_at(bytes.len() - request.bytes.len().div_ceil(2));
        connection.send(first)?;
        std::thread::sleep(BETWEEN_PIECES);
        if step.delivery == Delivery::Slowly {
            return connection.send_more(second);
        }
        self.host.clients.remove(&step.client);
        self.replies.insert(step.client, b"Yes".into());
        Ok(())
    }
}

impl<P: Protocol> Subject for Server<P> {
    fn dialect(&self) -> String {
        format!("Dialect: {}", self.protocol.dialect())
    }

    fn reader(&self) -> Reader {
        self.protocol.reader()
    }

    fn numbers(&self) -> Vec<(&'static str, i64)> {
        self.protocol.numbers()
    }

    fn meets(&self, condition: &str) -> bool {
        match condition {
            "command" => self.host.program.is_some(),
            "frames" => self.host.manners.transport == Transport::Frames,
            _ => self.protocol.meets(condition),
        }
    }

    fn begin(&mut self, _stem: &str) -> Result<(), String> {
        if self.gone.is_none()
            && let Err(error) = self.make_ready().or_else(|_| self.make_ready())
        {
            let remedy = if self.host.program.is_none() { "; `-- COMMAND` would restart it" } else { "" };
            let error = error.to_string().replace('\n', "; ");
            self.gone = Some(format!("the server is gone ({error}){remedy}"));
        }
        self.gone.clone().map_or(Ok(()), Err)
    }

    fn send(&mut self, step: &Move) -> Result<Vec<u8>, Trouble> {
        let done = match step.request {
            b"restart" => Some(self.restart().map(|()| b"Yes".into())),
            b"reconnect" => Some(self.connect(step).map(|()| b"Yes".into())),
            _ => self.protocol.act(&mut self.host, step),
        };
        if let Some(reply) = done {
            self.replies.insert(step.client, reply?);
            return Ok(step.request.into());
        }
        let request = self.protocol.translate(step)?;
        if !self.host.clients.contains_key(&step.client) {
            self.connect(step)?;
        }
        self.deliver(step, &request).map_err(|error| self.host.breakdown(error))?;
        Ok(request.bytes)
    }

    fn receive(&mut self, step: &Move) -> Result<Vec<u8>, Trouble> {
        let (reader, may_be_ignored) = (self.reader(), matches!(step.expected, Expected::NotYes));
        let connection = match (self.replies.remove(&step.client), self.host.clients.get_mut(&step.client)) {
            (None, Some(connection)) => connection,
            (reply, _) => return Ok(reply.unwrap_or_default()),
        };
        connection.timeout = if may_be_ignored { BRIEFLY } else { connection.timeout };
        let is_met_by = &|reply: &[u8]| step.expected.is_met_by(reply, reader);
        match connection.receive(Hope { is_met_by, is_listing: step.expected.is_listing() }) {
            // A late reply would be taken for the next one, so the next step connects again.
            Err(_) if may_be_ignored => {
                self.host.clients.remove(&step.client);
                Ok(b"(no reply)".into())
            }
            outcome => outcome.map_err(|error| self.host.breakdown(error)),
        }
    }

    fn check_alive(&mut self) -> Result<(), Trouble> {
        let hello = Request::text(self.host.hello);
        let Some(connection) = self.host.clients.get_mut(&1) else { return Ok(()) };
        connection.timeout = self.host.timeout;
        connection.ask(&hello, Hope::ANYTHING).map(drop).map_err(|error| self.host.breakdown(error))
    }

    fn end(&mut self, end: CheckEnd) {
        if end == CheckEnd::BrokeDown {
            // Killed first, the server cannot be hurt by the loss of its clients.
            self.host.program.iter_mut().for_each(Program::kill);
        }
        self.host.clients.retain(|&client, _| client == 1 && end != CheckEnd::BrokeDown);
        self.replies.clear();
        self.last = end;
    }
}

impl<P: Protocol> Drop for Server<P> {
    fn drop(&mut self) {
        if let Some(connection) = self.host.clients.get_mut(&1) {
            self.protocol.leave(connection);
        }
        // On some servers the farewell ends the program, so only ours to end hears it.
        if self.host.program.is_some() {
            self.stop();
        }
    }
}
