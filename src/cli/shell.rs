//! `platterfs shell`. Wherever the server is, the shell reaches it through a stream.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{bail, ensure};

use super::options::{OptionSet, Scope};
use super::serve::{OPTIONS_HELP, with_server};
use super::span::SpanArgs;
use super::{WrongUsage, disk_location, hints, shown};
use crate::course::file_server::{PORT, Server, Settings};
use crate::course::shell::{self, Transport};
use crate::disk::remote::net::{Listener, Stream};
use crate::fs::attach::Location;
use crate::fuse::control_socket;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Type commands on a disk's files: directly, beside a mount, or through a file server
///
/// `help` lists the commands. From a pipe it prints only the replies, and exits 1 if any was No.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  platterfs shell disk.img
  platterfs shell --connect 127.0.0.1:12356
  printf 'mk a.txt\\nw a.txt 5 hello\\ncat a.txt\\n' | platterfs shell mnt")]
pub struct ShellArgs {
    /// An image, tcp://HOST:PORT, nbd://HOST:PORT[/EXPORT], or the directory that a disk is mounted on
    #[arg(value_name = "DISK|DIR", value_parser = disk_location(), required_unless_present = "connect")]
    place: Option<Location>,
    /// A file server: HOST:PORT, a port on this machine, or the path of its socket
    #[arg(long, value_name = "ADDR-OR-SOCKET", conflicts_with_all = ["place", "options", "offset", "sizelimit"])]
    connect: Option<OsString>,
    /// Speak lines, to a server that reads lines and not frames
    #[arg(long, requires = "connect", conflicts_with = "place")]
    lines: bool,
    #[command(flatten)]
    span: SpanArgs,
    #[arg(short, value_name = "OPTION,...", value_delimiter = ',', help = OPTIONS_HELP)]
    options: Vec<String>,
}

pub fn run(args: ShellArgs) -> anyhow::Result<ExitCode> {
    let words = args.span.after(&args.options);
    let went_well = match &args.place {
        None => {
            let transport = if args.lines { Transport::Lines } else { Transport::Frames };
            run_connected(args.connect.as_deref().unwrap_or_default(), transport)?
        }
        Some(Location::Image(directory)) if is_directory(directory) => {
            let why = format!("{}: a mount keeps its own options; leave out -o", shown(directory));
            ensure!(words.is_empty(), WrongUsage(why));
            shell::run(
                &|| Ok(control_socket::ControlClient::connect(directory)?.shell()?.into()),
                Transport::Frames,
            )?
        }
        Some(Location::Image(path)) if is_socket(path) => {
            bail!(WrongUsage(format!("{}: it is a socket; put --connect before it", shown(path))))
        }
        Some(disk) => {
            let options = OptionSet::parse(&words, Scope::Files)?;
            with_server(disk, &options, Settings::default(), |server| {
                hints::on_drive(&args.options, &options).print();
                run_embedded(server)
            })?
        }
    };
    Ok(if went_well { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// stat(2) fails on a mount whose daemon has died, and on another user's, so the mount table is asked too.
fn is_directory(path: &Path) -> bool {
    path.metadata()
        .map_or_else(|_| control_socket::MountPoint::at(path).is_ok(), |metadata| metadata.is_dir())
}

fn is_socket(path: &Path) -> bool {
    path.metadata().is_ok_and(|metadata| metadata.file_type().is_socket())
}

fn run_embedded(server: &Server) -> io::Result<bool> {
    std::thread::scope(|scope| {
        let dial = || {
            let (ours, theirs) = UnixStream::pair()?;
            // The shell sees a failure as the connection's end.
            scope.spawn(|| server.attend_local(theirs).inspect_err(|error| log::info!("shell: {error}")));
            Ok(ours.into())
        };
        shell::run(&dial, Transport::Frames)
    })
}

/// The TCP address that `--connect` gives, unless it gives a socket's path. This is settled once, since
/// the socket is gone while its server restarts.
fn tcp_address(server: &OsStr) -> Option<String> {
    let text = server.to_str()?;
    let is_path = text.contains('/') || text.ends_with(".sock") || is_socket(text.as_ref());
    text.strip_prefix("tcp://")
        .or((!is_path).then_some(text))
        .map(|address| Listener::full_address(address, PORT))
}

fn run_connected(server: &OsStr, transport: Transport) -> io::Result<bool> {
    let address = tcp_address(server);
    let dial = || {
        let connected = match &address {
            Some(address) => Stream::connect(address, CONNECT_TIMEOUT),
            None => UnixStream::connect(server).map(Stream::from),
        };
        connected.map_err(|error| {
            io::Error::other(format!("{}: {error}; is `platterfs serve` listening there?", shown(server)))
        })
    };
    shell::run(&dial, transport)
}
