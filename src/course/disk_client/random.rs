//! Random reads and writes, and a check of what is read back.

use std::io::{self, Write};
use std::time::Instant;

use anyhow::{Context, ensure};
use rustc_hash::FxHashMap;

use crate::disk::remote::{Address, ConnectOptions, Contact, RECONNECT_FOR};
use crate::disk::{Geometry, Sector};
use crate::fs::attach;

/// Past this many sectors, writes go to those already written, so that memory stays bounded.
const REMEMBERED_LIMIT: usize = 1 << 20;

/// Sends `count` requests, and prints a line for each. Only with `force` does it overwrite a file system.
pub fn exercise(address: &Address, count: u64, seed: u64, force: bool) -> anyhow::Result<()> {
    let contact = Contact::connect(&ConnectOptions {
        address: address.clone(),
        exclusive: false,
        timeout: RECONNECT_FOR,
    })?;
    let geometry = contact.geometry().context("the server does not tell its geometry")?;
    let is_readable = !contact.start().is_empty();
    ensure!(force || is_readable, "its first sector is unreadable; use --force to go ahead");
    if let Some(what) = attach::recognise(contact.start()) {
        ensure!(force, "it holds {what}; use --force to overwrite it");
    }
    let (written, patterns, totals) = Default::default();
    let random = fastrand::Rng::with_seed(seed);
    let mut exerciser = Exerciser { contact, geometry, random, written, patterns, totals };
    let (began, mut output) = (Instant::now(), io::stdout().lock());
    for _ in 0..count {
        let line = if exerciser.random.bool() { exerciser.write() } else { exerciser.read() };
        writeln!(output, "{}", line?)?;
    }
    let RequestCounts { reads, writes, checked, wrong } = exerciser.totals;
    let seconds = began.elapsed().as_secs_f64();
    let totals = format!("{reads} reads, {writes} writes, {checked} checked, {wrong} wrong");
    writeln!(output, "{} requests with seed {seed}: {totals}", count)?;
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
