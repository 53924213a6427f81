//! A mount or a disk server at one moment. Taking it never waits for the disk.

use std::collections::VecDeque;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::disk::{Content, Disk, Drive, DriveListener, Operation, Served, Totals};
use crate::fs::FileSystem;
use crate::fs::journal::probe::JournalGauge;

/// As many as a tall terminal shows.
const RECENT_REQUESTS: usize = 48;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct PastRequest {
    pub operation: Operation,
    pub content: Content,
    /// The head's cylinder before it, and after it.
    pub from: u32,
    pub to: u32,
    pub failed: bool,
}

/// The drive's last requests, newest first.
#[derive(Default)]
pub struct RecentRequests(Mutex<VecDeque<PastRequest>>);

impl DriveListener for RecentRequests {
    fn served(&self, &Served { operation, tag, movement, failed, .. }: &Served) {
        let mut recent = self.0.lock();
        recent.truncate(RECENT_REQUESTS - 1);
        recent.push_front(PastRequest {
            operation,
            content: tag.content,
            from: movement.from,
            to: movement.to,
            failed,
        });
    }
}

#[derive(Serialize, Deserialize)]
pub struct Glance {
    /// The drive's options.
    pub drive: String,
    pub can_queue: bool,
    pub cylinders: u32,
    pub head: u32,
    pub target: Option<u32>,
    pub queue: Vec<u32>,
    pub recent: Vec<PastRequest>,
    pub totals: Totals,
    /// A disk server has none.
    pub files: Option<FilesGlance>,
}

#[derive(Serialize, Deserialize)]
pub struct FilesGlance {
    pub cache_hits: u64,
    pub cache_misses: u64,
    pub journal: JournalGauge,
}

impl Glance {
    pub fn take(files: Option<&FileSystem>, drive: &Drive, recent: &RecentRequests) -> Self {
        let position = drive.position();
        let recent = recent.0.lock().iter().copied().collect();
        Self {
            drive: drive.mechanics().to_string(),
            can_queue: drive.mechanics().sleeps(),
            cylinders: drive.geometry().cylinders(),
            head: position.cylinder,
            target: position.target,
            queue: position.queue,
            recent,
            totals: drive.counters().totals(),
            files: files.map(|files| {
                let cache = files.cache_counts();
                FilesGlance {
                    cache_hits: cache.hits,
                    cache_misses: cache.misses,
                    journal: files.journal_gauge(),
                }
            }),
        }
    }

    /// A number that grows whenever the map may have changed.
    pub fn changes(&self) -> u64 {
        self.files.as_ref().map_or(self.totals.flushes, |files| files.journal.records_written)
    }
}
