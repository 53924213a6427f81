//! A run in figures: its totals, and the files that cost the most.

use std::cmp::Reverse;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::run::TracedRun;
use super::svg::{escape, note};
use super::units;
use crate::disk::Operation;
use crate::disk::trace::{Event, TraceRecord};

const FILES_LISTED: usize = 8;

#[derive(Clone, Copy, Default)]
struct Cost {
    requests: u64,
    bytes: u64,
    seeks: u64,
    disk_time: Duration,
}

impl Cost {
    fn add(&mut self, run: &TracedRun, transfer: &TraceRecord) {
        self.requests += 1;
        self.bytes += run.bytes(transfer);
        self.seeks += u64::from(transfer.seek_cylinders > 0);
        self.disk_time = self.disk_time.saturating_add(transfer.disk_time);
    }
}

pub fn totals(run: &TracedRun) -> String {
    let (mut reads, mut writes) = (Cost::default(), Cost::default());
    for transfer in run.transfers() {
        let is_read = transfer.event == Event::Request(Operation::Read);
        Cost::add(if is_read { &mut reads } else { &mut writes }, run, transfer);
    }
    let count = |event| run.records.iter().filter(|record| record.event == event).count() as u64;
    let figures = [
        ("disk time", units::time(reads.disk_time.saturating_add(writes.disk_time))),
        ("seeks", units::count(reads.seeks + writes.seeks)),
        ("cylinders travelled", units::count(cylinders_travelled(run))),
        ("cache hits", units::count(count(Event::CacheHit))),
        ("reads", units::count(reads.requests)),
        ("read", units::bytes(reads.bytes)),
        ("writes", units::count(writes.requests)),
        ("written", units::bytes(writes.bytes)),
    ];
    let figures = figures.map(|(name, value)| format!("<div><dt>{name}</dt><dd>{value}</dd></div>")).concat();
    let flushes = units::count(count(Event::Request(Operation::Flush)));
    let mut remarks = vec![run.geometry.to_string().replace(" x ", " × ")];
    remarks.push(format!("flushes: {flushes}"));
    match run.records.iter().filter(|record| record.failed).count() as u64 {
        0 => {}
        failed => remarks.push(format!("{} failed", units::counted(failed, "request"))),
    }
    if run.unknown_events > 0 {
        remarks.push(format!("{} left out", units::counted(run.unknown_events, "unknown event")));
    }
    if run.is_cut_short {
        remarks.push("the trace was cut short".into());
    }
    let scope = note("For the whole trace, with the work of mounting and unmounting.");
    format!("<dl>{figures}</dl>{scope}{}{}", note(&remarks.join(" · ")), note(&run.drive.replace(',', ", ")))
}

/// A transfer that goes straight on has no seek, but may begin on the next cylinder.
fn cylinders_travelled(run: &TracedRun) -> u64 {
    let mut head = 0;
    let travel = |transfer: &TraceRecord| {
        let [first, last] = run.cylinders(transfer);
        let step = u64::from(first != std::mem::replace(&mut head, last));
        transfer.seek_cylinders.max(step) + u64::from(last - first)
    };
    run.moves().map(travel).sum()
}

/// A table for each run, or none at all if no run names a file.
pub fn files(runs: &[TracedRun]) -> Vec<String> {
    let names_files = runs.iter().flat_map(TracedRun::transfers).any(|transfer| transfer.tag.file.is_some());
    runs.iter().filter(|_| names_files).map(costliest_files).collect()
}

fn costliest_files(run: &TracedRun) -> String {
    let mut costs = FxHashMap::<u64, Cost>::default();
    for transfer in run.transfers() {
        if let Some(inode) = transfer.tag.file {
            costs.entry(inode).or_default().add(run, transfer);
        }
    }
    if costs.is_empty() {
        return note("This trace names no files.");
    }
    let mut costs: Vec<(u64, Cost)> = costs.into_iter().collect();
    costs.sort_unstable_by_key(|&(inode, cost)| (Reverse((cost.disk_time, cost.bytes)), inode));
    let rows = costs.iter().take(FILES_LISTED).map(|&(inode, cost)| {
        let Cost { requests, seeks, bytes, disk_time } = cost;
        let cells =
            [units::count(requests), units::count(seeks), units::bytes(bytes), units::time(disk_time)];
        let cells = cells.map(|cell| format!("<td>{cell}</td>")).concat();
        format!("<tr><td><bdi>{}</bdi></td>{cells}</tr>", escape(&run.path(inode)))
    });
    let headings =
        ["file", "requests", "seeks", "moved", "disk time"].map(|heading| format!("<th>{heading}</th>"));
    format!("<table><tr>{}</tr>{}</table>", headings.concat(), rows.collect::<String>())
}
