//! Random reads and writes, and a check of what is read back.
//!
//! Writes hold any byte that the server's dialect can carry. Some are short, and some requests are off the disk.

use std::io::{self, Write};
use std::time::Instant;

use anyhow::{Context, bail, ensure};
use rustc_hash::FxHashMap;

use super::dialect::{Place, SectorDialect};
use crate::course::connection::{Connection, Hope, Request};
use crate::course::shell::Transport;
use crate::course::shell::lines::without_line_end;
use crate::course::shell::reply::{is_refusal, is_yes};
use crate::disk::remote::Address;
use crate::text::Escaped;

/// Past this many sectors, writes go to those already written, so that memory stays bounded.
const REMEMBERED_LIMIT: usize = 1 << 20;
/// One request in so many is off the disk, and one write in so many is short.
const OFF_THE_DISK: u8 = 16;
const SHORT: u8 = 3;

pub struct RandomRun {
    pub transport: Transport,
    pub count: u64,
    pub seed: u64,
    /// Go ahead on a disk that holds a file system.
    pub force: bool,
}

/// Sends the requests, and prints a line for each.
pub fn exercise(
    address: &Address,
    RandomRun { transport, count, seed, force }: RandomRun,
) -> anyhow::Result<()> {
    let (mut server, geometry) = super::connect(address, transport)?;
    let manners = server.manners;
    let mut ask = |request: &Request, hope: Hope| server.ask(request, hope);
    let (mut dialect, first) = SectorDialect::of_reads(manners, &geometry, &mut ask)?;
    if !force {
        let first = first
            .context("its first sector is unreadable, or the disk is in use; use --force to go ahead")?;
        super::spare_file_system(dialect, first, &mut ask)?;
    }
    dialect.learn_writes(ask);
    let (written, patterns, totals) = Default::default();
    let random = fastrand::Rng::with_seed(seed);
    let mut exerciser = Exerciser { server, dialect, random, written, patterns, totals };
    let (began, mut output) = (Instant::now(), io::stdout().lock());
    for _ in 0..count {
        let line = if exerciser.random.bool() { exerciser.write() } else { exerciser.read() };
        writeln!(output, "{}", line?)?;
    }
    let RequestCounts { reads, writes, checked, misread, unrefused } = exerciser.totals;
    let seconds = began.elapsed().as_secs_f64();
    let totals = format!("{reads} reads, {writes} writes, {checked} checked, {} wrong", misread + unrefused);
    writeln!(output, "{count} requests with seed {seed}: {totals}")?;
    // The time goes to standard error, so that the same seed gives the same output.
    if io::IsTerminal::is_terminal(&io::stderr()) {
        writeln!(io::stderr(), "{seconds:.3} s")?;
    }
    ensure!(
        misread == 0,
        "{misread} reads did not return what was written; `platterfs grade disk` tells more"
    );
    ensure!(unrefused == 0, "{unrefused} requests that are out of range were not refused");
    Ok(())
}

#[derive(Default)]
struct RequestCounts {
    reads: u64,
    writes: u64,
    checked: u64,
    misread: u64,
    unrefused: u64,
}

struct Exerciser {
    server: Connection,
    dialect: SectorDialect,
    random: fastrand::Rng,
    written: Vec<Place>,
    /// For each sector written, the seed of its bytes.
    patterns: FxHashMap<Place, u64>,
    totals: RequestCounts,
}

impl Exerciser {
    /// On a large disk, chance alone would hardly ever lead back to a sector that was written.
    fn choose(&mut self, among_written: bool) -> Place {
        let (cylinders, sectors) = self.dialect.shape;
        let (cylinder, sector) = (self.random.i64(0..cylinders), self.random.i64(0..sectors));
        let beyond = [(cylinders, sector), (cylinder, sectors), (-1, sector), (cylinder, -1)];
        match self.random.u8(..OFF_THE_DISK) {
            0 => self.random.choice(beyond),
            _ if among_written => self.random.choice(&self.written).copied(),
            _ => None,
        }
        .unwrap_or((cylinder, sector))
    }

    /// A letter at each end keeps the data from passing for a count, a terminator or a file system's mark.
    fn bytes(&self, pattern: u64) -> Vec<u8> {
        let (mut random, whole) = (fastrand::Rng::with_seed(pattern), self.dialect.sector_bytes);
        let is_short = random.u8(..SHORT) == 0 && self.dialect.has_short_writes;
        let length = if is_short { random.usize(1..whole) } else { whole };
        let byte = |at| match if random.u8(..16) == 0 { 0 } else { random.u8(..) } {
            byte if at > 0 && at < length - 1 && self.dialect.carries(byte) => byte,
            byte => b'g' + byte % 20,
        };
        (0..length).map(byte).collect()
    }

    fn write(&mut self) -> anyhow::Result<String> {
        let revisit = self.random.u8(..4) == 0 || self.written.len() >= REMEMBERED_LIMIT;
        let (place, pattern) = (self.choose(revisit), self.random.u64(..));
        let (name, bytes) = (format!("W {} {}", place.0, place.1), self.bytes(pattern));
        let reply =
            self.server.ask(&self.dialect.write(place, &bytes), Hope::ANYTHING).context(name.clone())?;
        self.totals.writes += 1;
        if let Some(line) = self.judge_answer(&name, place, &reply)? {
            return Ok(line);
        }
        if self.patterns.insert(place, pattern).is_none() {
            self.written.push(place);
        }
        Ok(format!("{name} Yes"))
    }

    fn read(&mut self) -> anyhow::Result<String> {
        let revisit = self.random.bool();
        let (place, dialect) = (self.choose(revisit), self.dialect);
        let name = format!("R {} {}", place.0, place.1);
        let is_whole = |reply: &[u8]| {
            is_refusal(reply) || dialect.data_in(reply).is_some_and(|data| data.len() >= dialect.sector_bytes)
        };
        let reply = self.server.ask(&dialect.read(place), Hope::that(&is_whole)).context(name.clone())?;
        self.totals.reads += 1;
        if let Some(line) = self.judge_answer(&name, place, &reply)? {
            return Ok(line);
        }
        let Some(&pattern) = self.patterns.get(&place) else { return Ok(format!("{name} Yes")) };
        let (mut expected, found) = (self.bytes(pattern), dialect.data_in(&reply).unwrap_or_default());
        expected.resize(dialect.sector_bytes, 0);
        let is_right = found.strip_prefix(&expected[..]).is_some_and(|tail| dialect.manners.is_ending(tail));
        self.totals.checked += 1;
        self.totals.misread += u64::from(!is_right);
        Ok(format!("{name} Yes, {}", if is_right { "as written" } else { "but NOT as written" }))
    }

    /// The line for a request that is off the disk. Any other must have been accepted.
    fn judge_answer(&mut self, name: &str, place: Place, reply: &[u8]) -> anyhow::Result<Option<String>> {
        Ok(match (self.dialect.has(place), is_yes(reply)) {
            (true, true) => None,
            (true, false) => {
                let start = Escaped(without_line_end(&reply[..reply.len().min(32)]).trim_ascii());
                bail!("the server answered `{name}` with \"{start}\"; is the disk in use, or read-only?")
            }
            (false, false) => Some(format!("{name} No, as it is out of range")),
            (false, true) => {
                self.totals.unrefused += 1;
                Some(format!("{name} Yes, but it is OUT OF RANGE"))
            }
        })
    }
}
