//! A file server as a subject. Steps are sent as they are written; dialects differ in who may send them.
//!
//! Each check has names of its own. The disk is also formatted after a failure, and every few names, so that no
//! check meets another's damage or a full directory. Formatting before every check would take too long.

use std::io;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::Reach;
use super::expected::Reader;
use super::program::Program;
use super::server::{Host, Protocol, SLOW, Server};
use super::subject::{CheckEnd, Move, Trouble};
use crate::course::connection::{Connection, Hope, Request};
use crate::course::file_server::protocol::TOO_MANY_WORDS;
use crate::course::manners::Manners;
use crate::course::shell::Transport;
use crate::course::shell::lines::without_line_end;
use crate::course::shell::reply::{after_yes, is_refusal};

/// Our own server refuses the first in words of its own. The second is for a server that ignores `cd`.
const HELLOS: [&str; 2] = ["cd . .", "ls"];
const NAMES_BETWEEN_FORMATS: usize = 7;
const GUEST_UID: &str = "2";
const GUEST_ACCOUNT: &str = "guest secret";

/// How to become a user who may make files.
#[derive(Clone, Default)]
struct Entrance {
    /// What follows `login`.
    login: Option<String>,
    /// The request that makes the account again after a format.
    enrol: Option<String>,
    /// Work in `/`. Otherwise it is done wherever a connection starts.
    goes_to_root: bool,
    formats: bool,
}

pub struct FileProtocol {
    manners: Manners,
    entrance: Entrance,
    has_administrator: bool,
    is_ours: bool,
    names_made: usize,
    /// The first client may be in another directory, or another user.
    has_strayed: bool,
}

fn grants(connection: &mut Connection, request: &str) -> io::Result<bool> {
    Ok(!is_refusal(&connection.ask(&Request::text(request), Hope::ANYTHING)?))
}

impl Entrance {
    fn log_in(&self, connection: &mut Connection) -> io::Result<bool> {
        self.login.as_ref().map_or(Ok(true), |login| grants(connection, &format!("login {login}")))
    }

    fn enter(&self, connection: &mut Connection) -> io::Result<bool> {
        let is_in = self.log_in(connection)?;
        if self.goes_to_root {
            grants(connection, "cd /")?;
        }
        Ok(is_in)
    }

    /// A format may erase the accounts, and log everybody out.
    fn format(&self, connection: &mut Connection) -> io::Result<bool> {
        connection.timeout *= SLOW;
        let is_formatted = grants(connection, "f")?;
        connection.timeout /= SLOW;
        self.come_back(connection)?;
        Ok(is_formatted)
    }

    fn come_back(&self, connection: &mut Connection) -> io::Result<bool> {
        self.enrol.as_ref().map(|enrol| grants(connection, enrol)).transpose()?;
        self.enter(connection)
    }

    /// Tries it out. Returns whether a file can then be made.
    fn works(&mut self, connection: &mut Connection) -> io::Result<bool> {
        self.log_in(connection)?;
        self.formats = self.format(connection)?;
        makes_files(connection)
    }

    fn works_unformatted(&self, connection: &mut Connection) -> io::Result<bool> {
        self.come_back(connection)?;
        makes_files(connection)
    }
}

fn makes_files(connection: &mut Connection) -> io::Result<bool> {
    grants(connection, &format!("mk p{}", fastrand::u32(..1_000_000)))
}

pub fn meet(
    reach: Reach,
    login: Option<String>,
    program: Option<Program>,
    timeout: Duration,
) -> Result<Server<FileProtocol>> {
    let meet = || {
        let (mut host, reply) = Host::meet(&reach, program, &HELLOS, timeout)?;
        let is_ours = String::from_utf8_lossy(&reply).contains(TOO_MANY_WORDS);
        if is_ours {
            spare_files(host.first()?, login.as_deref(), reach.force)?;
        }
        let (entrance, has_administrator) = find_entrance(&mut host, login, is_ours)?;
        let (manners, has_administrator) = (host.manners, has_administrator || is_ours);
        let protocol =
            FileProtocol { manners, entrance, has_administrator, is_ours, names_made: 1, has_strayed: true };
        anyhow::Ok(Server::new(host, protocol))
    };
    meet().with_context(|| reach.address.to_string())
}

/// A student's disk is there to be formatted. One of ours may hold somebody's work.
fn spare_files(connection: &mut Connection, login: Option<&str>, force: bool) -> Result<()> {
    let entrance = Entrance { login: login.map(String::from), ..Entrance::default() };
    ensure!(entrance.log_in(connection)?, "the server refuses the --login");
    let listing = connection.ask(&Request::text("ls /"), Hope { is_listing: true, ..Hope::ANYTHING })?;
    match after_yes(without_line_end(&listing)) {
        Some([_, ..]) if !force => bail!("it holds files, which the checks would erase; use --force"),
        None if listing.starts_with(b"No not logged in") => {
            bail!("it wants a login; give --login 'NAME KEY', or start it with --trust")
        }
        _ => Ok(()),
    }
}

/// The first way in by which the disk can be formatted and a file made, or else the best. Also returns whether
/// a format was refused on the way.
fn find_entrance(host: &mut Host, login: Option<String>, is_ours: bool) -> Result<(Entrance, bool)> {
    let by = |login: &str, enrol: Option<String>| (Some(login.to_owned()), enrol);
    let ways = match login {
        Some(login) if is_ours && login.contains(' ') => vec![by(&login, Some(format!("passwd {login}")))],
        Some(login) => vec![by(&login, None), by(&login, Some(format!("cr {login}")))],
        None => {
            vec![(None, None), by("1", None), by("0", None), by("marker key", Some("cr marker key".into()))]
        }
    };
    let (mut best, mut was_refused) = (None, false);
    let roots: &[bool] = if host.hello == HELLOS[0] { &[true, false] } else { &[false] };
    for (&goes_to_root, (login, enrol)) in
        roots.iter().flat_map(|it| ways.iter().map(move |way| (it, way.clone())))
    {
        // Only a new connection undoes a login.
        host.clients.retain(|_, _| login.is_some() || best.is_none());
        let mut entrance = Entrance { login, enrol, goes_to_root, formats: false };
        let Ok(connection) = host.first() else { break };
        let outcome = entrance.works(connection).inspect_err(|_| host.clients.clear());
        // If it was the format that broke the server, that is for the check of `f` alone to find.
        if outcome.is_err() && !entrance.formats {
            if matches!(host.first().and_then(|it| entrance.works_unformatted(it)), Ok(true)) {
                return Ok((entrance, false));
            }
            host.clients.clear();
        }
        let merit = (matches!(outcome, Ok(true)), entrance.formats);
        if merit == (true, true) {
            return Ok((entrance, was_refused));
        }
        was_refused |= outcome.is_ok() && !entrance.formats;
        if best.as_ref().is_none_or(|(best, _)| merit > *best) {
            best = Some((merit, entrance));
        }
    }
    host.clients.clear();
    Ok((best.context("the server is gone")?.1, false))
}

impl FileProtocol {
    /// Connects the client again as another user, whose account is made first if a uid will not do.
    fn become_guest(&mut self, host: &mut Host, step: &Move) -> io::Result<Vec<u8>> {
        let by_name = self.entrance.login.as_ref().is_some_and(|login| login.contains(' '));
        if by_name {
            grants(host.first()?, &format!("cr {GUEST_ACCOUNT}"))?;
        }
        let login = format!("login {}", if by_name { GUEST_ACCOUNT } else { GUEST_UID });
        self.has_strayed = true;
        match host.connect(step.client, step.timeout)?.ask(&Request::text(login), Hope::ANYTHING) {
            // Where anybody may format without logging in, there are no users to keep apart.
            Ok(reply)
                if !is_refusal(&reply)
                    && step.client == 1
                    && self.entrance.login.is_none()
                    && !self.is_ours =>
            {
                let is_open = self.entrance.formats && self.entrance.format(host.first()?)?;
                Ok(if is_open { b"No user is kept from anything".into() } else { reply })
            }
            Ok(reply) if !is_refusal(&reply) => Ok(reply),
            // A server that has no users may ignore the request, or hang up on it.
            outcome if outcome.is_ok() || self.entrance.login.is_none() => {
                self.entrance.enter(host.connect(step.client, step.timeout)?)?;
                Ok(b"No second user can log in".into())
            }
            outcome => outcome,
        }
    }
}

impl Protocol for FileProtocol {
    const FAREWELL: &str = "e";

    fn dialect(&self) -> String {
        let login = match self.entrance.login.as_deref().map(|login| login.split_once(' ').ok_or(login)) {
            None => "no login needed".into(),
            Some(Ok((name, _))) => format!("`login {name} KEY`"),
            Some(Err(uid)) => format!("`login {uid}`"),
        };
        format!("{}; {login}{}", self.manners, if self.entrance.formats { "" } else { "; `f` does not work" })
    }

    fn reader(&self) -> Reader {
        Reader::Files(self.manners)
    }

    fn meets(&self, condition: &str) -> bool {
        condition == "administrator" && self.has_administrator
    }

    fn translate(&mut self, step: &Move) -> Result<Request, Trouble> {
        if self.manners.transport == Transport::Lines
            && step.request.iter().any(|byte| b"\r\n".contains(byte))
        {
            return Err(Trouble::CannotRun("a line cannot carry a line break".into()));
        }
        self.names_made += usize::from(step.request.starts_with(b"mk"));
        self.has_strayed |= step.request.starts_with(b"cd ") || step.request.starts_with(b"log");
        Ok(Request::text(step.request))
    }

    fn enter(&mut self, connection: &mut Connection) -> io::Result<bool> {
        self.entrance.enter(connection)
    }

    fn tidy(&mut self, connection: &mut Connection, last: CheckEnd) -> io::Result<()> {
        let has_strayed = std::mem::take(&mut self.has_strayed);
        if has_strayed && last == CheckEnd::Failed {
            // Where the connection is, and as whom, is not known. Only a new one is sure to start right.
            self.names_made = NAMES_BETWEEN_FORMATS;
            return Err(io::ErrorKind::NotConnected.into());
        }
        if has_strayed {
            self.entrance.enter(connection)?;
        }
        let is_lost = has_strayed && !self.entrance.goes_to_root;
        let is_due = last != CheckEnd::Passed || is_lost || self.names_made >= NAMES_BETWEEN_FORMATS;
        // If a format breaks the server, no other is tried.
        if is_due && std::mem::take(&mut self.entrance.formats) {
            self.entrance.format(connection)?;
            (self.entrance.formats, self.names_made) = (true, 0);
        }
        Ok(())
    }

    fn act(&mut self, host: &mut Host, step: &Move) -> Option<Result<Vec<u8>, Trouble>> {
        let reply = match step.request {
            b"guest" => self.become_guest(host, step),
            b"enter" => host.first().and_then(|it| self.entrance.come_back(it)).map(|_| b"Yes".into()),
            _ => return None,
        };
        Some(reply.map_err(|error| host.breakdown(error)))
    }

    /// The next run then finds no files to spare.
    fn leave(&mut self, connection: &mut Connection) {
        let _ = self.is_ours.then(|| self.entrance.format(connection));
    }
}
