//! `platterfs disk serve`.

use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Context;

use super::control::ServedDrive;
use crate::cli::admission::Admission;
use crate::cli::options::{OptionSet, Scope};
use crate::cli::span::SpanArgs;
use crate::cli::{hints, logging, warn_if_exposed};
use crate::disk::Image;
use crate::disk::remote::framing::Conversation;
use crate::disk::remote::net::{Listener, StandardStreams, Stop, Stream};
use crate::disk::remote::sectors::{self, Dialect};
use crate::disk::remote::{DiskServer, NBD_PORT, Permission, Warden};
use crate::fs::attach::{self, Attached, Location, Shape};
use crate::fuse::control_socket::ControlServer;

/// Serve an image's sectors, to text clients, NBD clients and tcp:// mounts
///
/// The image is made if there is none, and is never resized. A formatted one has its own geometry.
#[derive(clap::Args)]
#[command(after_help = "Example:
  platterfs disk serve disk.img --cylinders 256 --sectors 16 -o seek-delay=2ms,log=disk.log")]
pub struct DiskServeArgs {
    /// The file that holds the sectors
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
    /// Serve every user of this machine, and not only those who could open the image
    #[arg(long)]
    allow_other: bool,
    /// Answer R in hex, and take `W c s data` as hex
    #[arg(long)]
    hex: bool,
    /// Take `W index l data` in place of `W c s l data`
    #[arg(long)]
    linear: bool,
    /// Answer I with `Yes CYLINDERS SECTORS`
    #[arg(long)]
    yes_geometry: bool,
    /// Lose power after storing this many writes, to show what a client's file system is left with
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    stop_after_writes: Option<u64>,
    #[command(flatten)]
    span: SpanArgs,
    /// seek-delay=TIME, profile=hdd, clock=real|virtual, scheduler=NAME, trace=FILE, log=FILE, ro
    #[arg(short, value_name = "OPTION,...", value_delimiter = ',')]
    options: Vec<String>,
}

pub fn run(args: DiskServeArgs) -> anyhow::Result<ExitCode> {
    let options = OptionSet::parse(&args.span.after(&args.options), Scope::Drive)?;
    let stop = Stop::on_signals()?;
    let text = (!args.stdio).then(|| Listener::tcp(&args.listen, sectors::PORT)).transpose()?;
    let nbd = args.nbd.as_ref().map(|address| Listener::tcp(address, NBD_PORT)).transpose()?;
    let nbd_listener = nbd.is_some().then_some(text.iter().count());
    let listeners: Vec<Listener> = text.into_iter().chain(nbd).collect();
    logging::start(options.log.as_deref())?;

    let location = Location::Image(args.image);
    let DiskServeArgs { cylinders, sectors, sector_size: sector_bytes, .. } = args;
    let shape = Shape { size_bytes: None, cylinders, sectors, sector_bytes };
    let attached = Arc::new(attach::open_to_serve(&location, &shape, options.access(), &options.drive)?);
    let warden =
        ImageWarden { attached: attached.clone(), admission: Admission::to(&location, args.allow_other)? };
    let dialect = Dialect { hex: args.hex, linear: args.linear, yes_geometry: args.yes_geometry };
    let drive = ServedDrive::new(attached.clone(), stop.clone());
    let disk = args.stop_after_writes.map_or(attached.disk.clone(), |writes| drive.lasting(writes));
    let controls = Vec::from_iter(listeners.iter().filter_map(|listener| drive.control_at(listener)));
    let server = DiskServer::new(disk, dialect, !options.files.read_only).with_warden(Arc::new(warden));
    hints::on_drive(&args.options, &options).print();
    for (index, listener) in listeners.iter().enumerate() {
        announce(listener, nbd_listener == Some(index), args.stdio);
    }

    let listen = || server.listen(&listeners, nbd_listener, &stop);
    let outcome = std::thread::scope(|scope| {
        scope.spawn(|| drive.end_stalls_at_stop());
        let outcome = match args.stdio {
            true => serve_standard_streams(&server, &stop, listen),
            false => listen().map_err(Into::into),
        };
        stop.request();
        outcome
    });
    let flushed = drive.finish().with_context(|| format!("{location}: cannot flush"));
    let waiters = Vec::from_iter(controls.into_iter().map(ControlServer::stop));
    // `powercut` returns once the disk and the port are free.
    drop((server, drive, attached, listeners));
    waiters.into_iter().for_each(|waiters| waiters.announce(&Ok(())));
    flushed?;
    outcome?;
    Ok(ExitCode::SUCCESS)
}

struct ImageWarden {
    attached: Arc<Attached>,
    admission: Admission,
}

impl Warden for ImageWarden {
    fn permission_of(&self, client: &Stream) -> Permission {
        self.admission.permission_of(client)
    }

    fn begin_writing(&self) -> io::Result<()> {
        self.attached.claim()
    }

    fn end_writing(&self) {
        self.attached.erase_claim();
    }

    fn sparse_image(&self) -> Option<&Image> {
        self.attached.sparse_image()
    }
}

/// Says where the server listens. A closed output does not stop the server.
fn announce(listener: &Listener, is_nbd: bool, output_is_taken: bool) {
    warn_if_exposed(listener, "anyone who reaches it can read and overwrite the disk");
    let line = format!("listening {}on {listener}", if is_nbd { "for NBD " } else { "" });
    let _ = if output_is_taken { writeln!(io::stderr(), "{line}") } else { writeln!(io::stdout(), "{line}") };
}

/// Runs `listen` for as long as the conversation on standard input and output lasts.
fn serve_standard_streams(
    server: &DiskServer,
    stop: &Stop,
    listen: impl FnOnce() -> io::Result<()> + Send,
) -> anyhow::Result<()> {
    let conversation = Conversation::in_lines(StandardStreams::open(stop.clone())?);
    std::thread::scope(|scope| {
        scope.spawn(|| listen().inspect_err(|error| log::error!("cannot serve NBD: {error}")));
        let outcome = server.converse(conversation, "stdin");
        stop.request();
        match outcome {
            Err(error) if matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionAborted) => {
                Ok(())
            }
            outcome => outcome.context("--stdio"),
        }
    })
}
