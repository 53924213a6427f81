//! One trace in memory. Its records are sorted by time, which the charts rely on.

use std::io::{self, BufRead};

use rustc_hash::{FxHashMap, FxHashSet};

use crate::ancestry::{Ancestry, Reach};
use crate::disk::trace::{Event, Reader, TraceEntry, TraceRecord, kind_name};
use crate::disk::{Content, Geometry, Sector};

/// A longer path is shown by its end.
const MAX_PATH_NAMES: usize = 12;

/// The colours of requests, as words in a legend and classes in the style sheet.
pub(super) const HUES: [&str; 8] =
    ["data", "inode", "directory", "bitmap", "journal", "superblock", "read", "write"];

/// A place in [`HUES`].
pub(super) type Hue = usize;

/// A request's colour: its kind of content or, if the trace has none, whether it is a read or a write.
pub(super) fn hue_of(record: &TraceRecord) -> Hue {
    let name = match record.tag.content {
        Content::Unknown => record.event.name(),
        content => kind_name(content),
    };
    HUES.iter().position(|&hue| hue == name).expect("a transfer is a read or a write")
}

/// A trace that has been read.
pub struct TracedRun {
    pub(super) title: String,
    pub(super) geometry: Geometry,
    pub(super) drive: String,
    pub(super) is_cut_short: bool,
    pub(super) unknown_events: u64,
    pub(super) records: Vec<TraceRecord>,
    /// The last name of each inode, and the directory that it was in.
    names: FxHashMap<u64, (u64, String)>,
    parents: FxHashSet<u64>,
}

impl TracedRun {
    /// Reads a whole trace. `title` heads its charts.
    pub fn read(title: String, input: impl BufRead) -> io::Result<Self> {
        let mut reader = Reader::new(input)?;
        let (mut records, mut names) = (Vec::new(), FxHashMap::default());
        while let Some(entry) = reader.next_entry()? {
            match entry {
                TraceEntry::TraceRecord(record) => records.push(record),
                TraceEntry::Name { name, .. } if name == "." || name == ".." => {}
                TraceEntry::Name { inode, parent, name } => drop(names.insert(inode, (parent, name))),
            }
        }
        // A trace is written in order of completion, which can differ from the order of service.
        records.sort_by_key(|record| record.time);
        let parents = names.values().map(|&(parent, _)| parent).collect();
        Ok(Self {
            title,
            geometry: reader.geometry,
            is_cut_short: reader.is_cut_short(),
            drive: reader.drive,
            unknown_events: reader.unknown_events,
            records,
            names,
            parents,
        })
    }

    /// The reads and writes that reached the drive.
    pub(super) fn transfers(&self) -> impl Iterator<Item = &TraceRecord> {
        self.records.iter().filter(|record| record.event != Event::CacheHit && record.sectors > 0)
    }

    /// The transfers that the track buffer did not answer.
    pub(super) fn moves(&self) -> impl Iterator<Item = &TraceRecord> {
        self.transfers().filter(|transfer| !transfer.is_buffered)
    }

    pub(super) fn bytes(&self, record: &TraceRecord) -> u64 {
        record.sectors * self.geometry.sector_bytes() as u64
    }

    /// The cylinders on which a transfer begins and ends.
    pub(super) fn cylinders(&self, transfer: &TraceRecord) -> [u32; 2] {
        [transfer.first, Sector(transfer.first.0 + transfer.sectors - 1)]
            .map(|sector| self.geometry.locate(sector).0)
    }

    /// As much of a file's path as the trace tells.
    pub(super) fn path(&self, inode: u64) -> String {
        let name_of = |inode: &u64| self.names.get(inode).cloned();
        let Ancestry { top, path } = Ancestry::of(inode, Reach::Names(MAX_PATH_NAMES), name_of);
        match String::from_utf8_lossy(&path).strip_prefix('/') {
            // Only the root is reached without a name.
            None if self.parents.contains(&inode) => "/".into(),
            None => format!("inode {inode}"),
            Some(path) if self.names.contains_key(&top) => format!("…/{path}"),
            Some(path) => path.into(),
        }
    }

    /// How many transfers have each colour.
    pub(super) fn hue_counts(&self) -> [u64; HUES.len()] {
        let mut counts = [0; HUES.len()];
        self.transfers().for_each(|transfer| counts[hue_of(transfer)] += 1);
        counts
    }

    /// The colours that its charts use.
    pub(super) fn keys(&self) -> Vec<(&'static str, &'static str)> {
        let used = HUES.into_iter().zip(self.hue_counts()).filter(|&(_, count)| count > 0);
        used.map(|(name, _)| (name, name)).collect()
    }
}
