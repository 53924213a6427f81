//! `platterfs disk serve`.

use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, bail};

use crate::attach::{self, DriveOptions, Location, Shape};
use crate::remote::framing::Conversation;
use crate::remote::net::{Listener, StandardStreams, Stop};
use crate::remote::sectors::{self, Dialect};
use crate::remote::{DiskServer, NBD_PORT};

/// Serve an image's sectors, to text clients, NBD clients and tcp:// mounts
///
/// The image is made if there is none, and is never resized. A formatted one has its own geometry.
#[derive(clap::Args)]
#[command(after_help = "Example:
  platterfs disk serve disk.img --cylinders 256 --sectors 16 -o seek-delay=2ms,log=disk.log")]
pub struct Args {
    image: PathBuf,
    /// The number of cylinders
    #[arg(long, value_name = "N", requires = "sectors")]
    cylinders: Option<u32>,
    /// The number of sectors in a cylinder
    #[arg(long, value_name = "N", requires = "cylinders")]
    sectors: Option<u32>,
    /// The bytes in a sector: 256, 512 (the default) or 4096
    #[arg(long, value_name = "N")]
    sector_size: Option<u32>,
    /// Where to serve the sector protocol; port 0 is any free one
    #[arg(long, value_name = "ADDR", default_value_t = format!("127.0.0.1:{}", sectors::PORT))]
    listen: String,
    /// Serve lines on standard input and output instead, until E
    #[arg(long, conflicts_with = "listen")]
    stdio: bool,
    /// Serve stock NBD clients here as well
    #[arg(long, value_name = "ADDR")]
    nbd: Option<String>,
    /// Answer R in hex, and take `W c s data` as hex
    #[arg(long)]
    hex: bool,
    /// Take `W index l data` in place of `W c s l data`
    #[arg(long)]
    linear: bool,
    /// seek-delay=TIME, profile=hdd, clock=real|virtual, scheduler=NAME, trace=FILE, log=FILE, ro
    #[arg(short, value_name = "OPTION,...", value_delimiter = ',')]
    options: Vec<String>,
}

#[derive(Default)]
struct Options {
    drive: DriveOptions,
    log: Option<PathBuf>,
    read_only: bool,
}

impl Options {
    fn parse(words: &[String]) -> anyhow::Result<Self> {
        let mut options = Self::default();
        for word in words {
            match word.split_once('=').unwrap_or((word, "")) {
                ("", "") => {}
                (access @ ("ro" | "rw"), "") => options.read_only = access == "ro",
                ("log", path) if !path.is_empty() => options.log = Some(path.into()),
                (key, value) if options.drive.set(key, value)? => {}
                _ => bail!("option {word:?} is not one of the disk server's; `--help` lists them"),
            }
        }
        Ok(options)
    }
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let options = Options::parse(&args.options)?;
    let stop = Stop::on_signals()?;
    let text = (!args.stdio).then(|| Listener::tcp(&args.listen, sectors::PORT)).transpose()?;
    let nbd = args.nbd.as_ref().map(|address| Listener::tcp(address, NBD_PORT)).transpose()?;
    let nbd_listener = nbd.is_some().then_some(text.iter().count());
    let listeners: Vec<Listener> = text.into_iter().chain(nbd).collect();
    start_log(options.log)?;

    let location = Location::Image(args.image);
    let shape = Shape {
        size_bytes: None,
        cylinders: args.cylinders,
        sectors: args.sectors,
        sector_bytes: args.sector_size,
    };
    let attached = attach::open_raw(&location, &shape, &options.drive)?;
    let dialect = Dialect { hex: args.hex, linear: args.linear };
    let server = DiskServer::new(attached.disk.clone(), dialect, !options.read_only);
    for (index, listener) in listeners.iter().enumerate() {
        announce(listener, nbd_listener == Some(index), args.stdio);
    }

    let listen = || server.listen(&listeners, nbd_listener, &stop);
    let outcome = if args.stdio { serve_standard_streams(&server, &stop, listen) } else { listen() };
    attached.disk.flush().with_context(|| format!("{location}: cannot flush"))?;
    outcome?;
    Ok(ExitCode::SUCCESS)
}

fn start_log(path: Option<PathBuf>) -> anyhow::Result<()> {
    let level = if path.is_some() { "info" } else { "warn" };
    let mut builder = env_logger::Builder::from_env(env_logger::Env::default().default_filter_or(level));
    if let Some(path) = path {
        let file = std::fs::File::options().append(true).create(true).mode(0o600).open(&path);
        builder.target(env_logger::Target::Pipe(Box::new(file.with_context(|| format!("log {path:?}"))?)));
    }
    Ok(builder.try_init()?)
}

/// Says where the server listens. Nobody need be reading.
fn announce(listener: &Listener, is_nbd: bool, output_is_taken: bool) {
    if !listener.is_local() {
        let warning = "is beyond loopback, and anyone who reaches it can read and overwrite the disk";
        let _ = writeln!(io::stderr(), "platterfs: warning: {listener} {warning}");
    }
    let line = format!("listening {}on {listener}", if is_nbd { "for NBD " } else { "" });
    let _ = if output_is_taken { writeln!(io::stderr(), "{line}") } else { writeln!(io::stdout(), "{line}") };
}

/// Runs `listen` for as long as the conversation on standard input and output lasts.
fn serve_standard_streams(
    server: &DiskServer,
    stop: &Stop,
    listen: impl FnOnce() -> io::Result<()> + Send,
) -> io::Result<()> {
    let conversation = Conversation::in_lines(StandardStreams::open(stop.clone())?);
    std::thread::scope(|scope| {
        scope.spawn(|| listen().inspect_err(|error| log::error!("cannot serve NBD: {error}")));
        let outcome = server.converse(conversation, "stdin");
        stop.request();
        match outcome {
            Err(error) if matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionAborted) => {
                Ok(())
            }
            outcome => outcome,
        }
    })
}
