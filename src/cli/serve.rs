//! `platterfs serve`.

use std::fs::Permissions;
use std::io::{self, ErrorKind, Write};
use std::net::ToSocketAddrs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, bail};

use super::admission::Admission;
use super::options::{OptionSet, Scope};
use super::span::SpanArgs;
use super::{WrongUsage, disk_location, hints, logging, shown, warn_if_exposed};
use crate::cli::heap;
use crate::course::file_server::protocol::mode::Mode;
use crate::course::file_server::{PORT, Server, Settings};
use crate::disk::remote::Permission;
use crate::disk::remote::net::{Listener, Stop};
use crate::disk::{Content, Sector, Tag};
use crate::fs::attach::{self, Attached, Location, Shape};
use crate::fs::format::SuperblockError;
use crate::fs::stats::StatsMeter;

pub const OPTIONS_HELP: &str = "ro, cache=SIZE, cache-policy=lru|clock, readahead=SIZE, noatime, seek-delay=TIME, \
    profile=hdd, clock=real|virtual, scheduler=NAME, reconnect=SECONDS, trace=FILE, log=FILE";

/// Serve a disk's files to shells and course clients
///
/// A client over TCP can do nothing until it logs in with a name and a key, and there is no default key.
/// Create the first users through --socket, or beforehand with `platterfs shell DISK`.
#[derive(clap::Args)]
#[command(after_help = "Example:
  platterfs serve disk.img --listen 127.0.0.1:12356 --socket files.sock")]
pub struct ServeArgs {
    /// An image, tcp://HOST:PORT or nbd://HOST:PORT[/EXPORT]; it need not be formatted
    #[arg(value_parser = disk_location())]
    disk: Location,
    /// Where to listen on TCP; port 0 is any free one [default without --socket: 127.0.0.1:12356]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Listen on a Unix socket, where root and the server's own user are trusted
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Trust TCP clients whose user could open the disk, as course clients expect; loopback only
    #[arg(long)]
    trust: bool,
    /// With --trust, trust every user of this machine
    #[arg(long, requires = "trust")]
    allow_other: bool,
    /// The administrator's uid
    #[arg(long, value_name = "UID", default_value_t = 0, value_parser = clap::value_parser!(u32).range(..i64::from(u32::MAX)))]
    admin: u32,
    /// Let plain rmdir remove a directory that has entries
    #[arg(long)]
    recursive_rmdir: bool,
    /// Send the prompt on connecting and after each reply, for clients that wait for one
    #[arg(long)]
    prompt: bool,
    /// Start a user in the directory where their last connection ended
    #[arg(long)]
    resume: bool,
    /// The mode, in octal, that `f` gives to / [default: 755]
    #[arg(long, value_name = "MODE", value_parser = parse_root_mode)]
    root_mode: Option<u16>,
    #[command(flatten)]
    span: SpanArgs,
    #[arg(short, value_name = "OPTION,...", value_delimiter = ',', help = OPTIONS_HELP)]
    options: Vec<String>,
}

pub fn run(args: ServeArgs) -> anyhow::Result<ExitCode> {
    heap::share_one_heap();
    let options = OptionSet::parse(&args.span.after(&args.options), Scope::Files)?;
    let stop = Stop::on_signals()?;
    let address = args.listen.or_else(|| args.socket.is_none().then(|| PORT.to_string()));
    let tcp = address.map(|address| listen_on_tcp(&address, args.trust)).transpose()?;
    let unix = args.socket.as_deref().map(listen_on_socket).transpose()?;
    let listeners: Vec<Listener> = tcp.into_iter().chain(unix).collect();
    let settings = Settings {
        administrator: args.admin,
        recursive_rmdir: args.recursive_rmdir,
        prompts: args.prompt,
        resumes: args.resume,
        root_mode: args.root_mode,
    };
    with_server(&args.disk, &options, settings, |server| {
        hints::on_drive(&args.options, &options).print();
        if !args.trust {
            hints::on_users(server, &args.disk, args.socket.as_deref()).print();
        }
        let admission = args.trust.then(|| Admission::to(&args.disk, args.allow_other)).transpose()?;
        let needed = if options.files.read_only { Permission::Read } else { Permission::Write };
        for listener in &listeners {
            warn_if_exposed(listener, "keys and files cross the network unencrypted");
            writeln!(io::stdout(), "listening on {listener}").ok();
        }
        server.listen(&listeners, &stop, |client| {
            admission.as_ref().is_some_and(|it| it.permission_of(client) >= needed)
        })
    })?;
    Ok(ExitCode::SUCCESS)
}

fn parse_root_mode(text: &str) -> anyhow::Result<u16> {
    match Mode::parse(text.as_bytes()) {
        Some(Mode::Octal(permissions)) => Ok(permissions),
        _ => bail!("give three or four octal digits, such as 777 or 1777"),
    }
}

/// With `--trust` the address is checked before it is bound, so the server is never exposed.
fn listen_on_tcp(address: &str, is_trusted: bool) -> anyhow::Result<Listener> {
    if !is_trusted {
        return Ok(Listener::tcp(address, PORT)?);
    }
    let places = Listener::full_address(address, PORT).to_socket_addrs();
    let place = places.with_context(|| format!("cannot listen on {}", shown(address)))?.next();
    let Some(place) = place.filter(|place| place.ip().to_canonical().is_loopback()) else {
        let danger = format!("--trust would let anyone who reaches {} erase the disk", shown(address));
        bail!(WrongUsage(format!("{danger}; listen on loopback, or leave out --trust")));
    };
    Ok(Listener::tcp(&place.to_string(), PORT)?)
}

/// Every user may connect, as over TCP. SO_PEERCRED tells the server which clients to trust.
fn listen_on_socket(path: &Path) -> anyhow::Result<Listener> {
    let listener = Listener::unix(path)?;
    std::fs::set_permissions(path, Permissions::from_mode(0o666)).context(shown(path).to_string())?;
    Ok(listener)
}

/// Runs `work` with a server on the disk, and then leaves the disk clean.
pub fn with_server<T>(
    disk: &Location,
    options: &OptionSet,
    settings: Settings,
    work: impl FnOnce(&Server) -> io::Result<T>,
) -> anyhow::Result<T> {
    logging::start(options.log.as_deref())?;
    let (attached, has_file_system) = attach_disk(disk, options)?;
    let meter = StatsMeter::new(attached.counters.clone(), options.drive.mechanics);
    let server = Server::on_disk(attached.disk.clone(), meter, options.files.clone(), settings)
        .context(disk.to_string())?;
    if has_file_system && !server.is_formatted() {
        bail!("{disk}: {}", SuperblockError::Damaged);
    }
    let outcome = work(&server);
    server.close().with_context(|| format!("{disk}: not everything could be written"))?;
    Ok(outcome?)
}

/// Attaches the disk, and returns whether it holds a platterfs, however damaged. A disk in another known
/// format is refused, because a client could format it as if it were empty.
fn attach_disk(disk: &Location, options: &OptionSet) -> io::Result<(Attached, bool)> {
    let refusal = match attach::open_damaged(disk, options.access(), &options.drive) {
        Err(error) if error.kind() == ErrorKind::InvalidData && !options.files.read_only => error,
        attached => return Ok((attached?, true)),
    };
    let attached = attach::open_raw(disk, &Shape::default(), &options.drive)?;
    let mut start = vec![0; attached.disk.geometry().total_bytes().min(4096) as usize];
    attached.disk.read(Sector(0), &mut start, Tag::of(Content::Superblock))?;
    if attach::recognise(&start).is_some() { Err(refusal) } else { Ok((attached, false)) }
}
