//! `platterfs disk random`.

use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Context, ensure};
use rustc_hash::FxHashMap;

use crate::disk::remote::{Address, ConnectOptions, Contact, RECONNECT_FOR};
use crate::disk::{Geometry, Sector};
use crate::fs::attach;

/// Past this many sectors, writes go to those already written, so that memory stays bounded.
const REMEMBERED_LIMIT: usize = 1 << 20;

/// Send random reads and writes to a disk server, and check what is read back
///
/// This overwrites sectors all over the disk. It exits 1 if a sector reads back wrong.
#[derive(clap::Args)]
#[command(after_help = "Example:
  platterfs disk random 127.0.0.1:10356 1000 --seed 7")]
pub struct DiskRandomArgs {
    /// The server: HOST:PORT, or a port on this machine
    #[arg(value_name = "ADDR", value_parser = Address::of_disk_server)]
    address: Address,
    /// How many requests to send
    count: u64,
    /// Repeat the run that printed this seed
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Go ahead on a formatted disk, and so destroy its file system
    #[arg(long)]
    force: bool,
}

pub fn run(args: DiskRandomArgs) -> anyhow::Result<ExitCode> {
    match exercise(&args) {
        Err(error)
            if error.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == ErrorKind::BrokenPipe) => {}
        outcome => outcome.with_context(|| args.address.to_string())?,
    }
    Ok(ExitCode::SUCCESS)
}

fn exercise(args: &DiskRandomArgs) -> anyhow::Result<()> {
    let contact = Contact::connect(&ConnectOptions {
        address: args.address.clone(),
        exclusive: false,
        timeout: RECONNECT_FOR,
    })?;
    let geometry = contact.geometry().context("the server does not tell its geometry")?;
    let is_readable = !contact.start().is_empty();
    ensure!(args.force || is_readable, "its first sector is unreadable; use --force to go ahead");
    if let Some(what) = attach::recognise(contact.start()) {
        ensure!(args.force, "it holds {what}; use --force to overwrite it");
    }
    let seed = args.seed.unwrap_or_else(|| fastrand::u32(..).into());
    let (written, patterns, totals) = Default::default();
    let random = fastrand::Rng::with_seed(seed);
    let mut exerciser = Exerciser { contact, geometry, random, written, patterns, totals };
    let (began, mut output) = (Instant::now(), io::stdout().lock());
    for _ in 0..args.count {
        let line = if exerciser.random.bool() { exerciser.write() } else { exerciser.read() };
        writeln!(output, "{}", line?)?;
    }
    let RequestCounts { reads, writes, checked, wrong } = exerciser.totals;
    let seconds = began.elapsed().as_secs_f64();
    let totals = format!("{reads} reads, {writes} writes, {checked} checked, {wrong} wrong");
    writeln!(output, "{} requests with seed {seed}: {totals}", args.count)?;
    // The time goes to standard error, so that the same seed gives the same output.
    if io::IsTerminal::is_terminal(&io::stderr()) {
        writeln!(io::stderr(), "{seconds:.3} s")?;
    }
    ensure!(wrong == 0, "{wrong} reads did not return what was written; is another client writing?");
    Ok(())
}

#[derive(Default)]
struct RequestCounts {
    reads: u64,
    writes: u64,
    checked: u64,
    wrong: u64,
}

struct Exerciser {
    contact: Contact,
    geometry: Geometry,
    random: fastrand::Rng,
    written: Vec<Sector>,
    /// For each sector written, the seed of its bytes.
    patterns: FxHashMap<Sector, u64>,
    totals: RequestCounts,
}

impl Exerciser {
    /// A sector, its offset, and its name in a request.
    fn choose(&mut self, among_written: bool) -> (Sector, u64, String) {
        let again = among_written.then(|| self.random.choice(&self.written).copied()).flatten();
        let sector = again.unwrap_or_else(|| Sector(self.random.u64(..self.geometry.total_sectors())));
        let (cylinder, place) = self.geometry.locate(sector);
        (sector, sector.0 * self.geometry.sector_bytes() as u64, format!("{cylinder} {place}"))
    }

    /// Letters and digits, which no server mistakes for a terminator and no tool for a file system.
    fn bytes(&self, pattern: u64) -> Vec<u8> {
        let mut random = fastrand::Rng::with_seed(pattern);
        (0..self.geometry.sector_bytes()).map(|_| random.alphanumeric() as u8).collect()
    }

    fn write(&mut self) -> anyhow::Result<String> {
        let (sector, offset, name) = self.choose(self.written.len() >= REMEMBERED_LIMIT);
        let pattern = self.random.u64(..);
        self.contact.write_at(offset, &self.bytes(pattern)).with_context(|| format!("W {name}"))?;
        if self.patterns.insert(sector, pattern).is_none() {
            self.written.push(sector);
        }
        self.totals.writes += 1;
        Ok(format!("W {name} Yes"))
    }

    fn read(&mut self) -> anyhow::Result<String> {
        // On a large disk, chance alone would hardly ever lead back to a sector that was written.
        let revisit = self.random.bool();
        let (sector, offset, name) = self.choose(revisit);
        let mut found = vec![0; self.geometry.sector_bytes()];
        self.contact.read_at(offset, &mut found).with_context(|| format!("R {name}"))?;
        self.totals.reads += 1;
        let Some(&pattern) = self.patterns.get(&sector) else { return Ok(format!("R {name} Yes")) };
        let is_right = found == self.bytes(pattern);
        self.totals.checked += 1;
        self.totals.wrong += u64::from(!is_right);
        Ok(format!("R {name} Yes, {}", if is_right { "as written" } else { "but NOT as written" }))
    }
}
