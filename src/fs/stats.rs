//! What a file system has cost its disk and its cache.
//!
//! `platterfs stats` and the file protocol's `stats` read the same meter, so they agree, also after a reset.
//! Reading it never waits for the disk.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::disk::{Counters, Drive, Mechanics, Timing, Totals};
use crate::fs::ops::FileSystem;

/// One reading of the meter.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Stats {
    pub figures: Figures,
    pub caveats: Caveats,
}

/// The figures since the file system was mounted, or since the last reset.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Figures {
    #[serde(flatten)]
    pub disk: Totals,
    pub cache_hits: u64,
    pub cache_misses: u64,
    pub journal_commits: u64,
}

/// Why a figure may be lower than its reader expects.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Caveats {
    pub has_unsynced_changes: bool,
    pub is_untimed: bool,
}

impl Stats {
    /// For a drive with no file system above it.
    pub fn of_drive(drive: &Drive, reset: bool) -> Self {
        let disk = if reset { drive.counters().reset() } else { drive.counters().totals() };
        let is_untimed = drive.mechanics().timing == Timing::Instant;
        Self {
            figures: Figures { disk, cache_hits: 0, cache_misses: 0, journal_commits: 0 },
            caveats: Caveats { has_unsynced_changes: false, is_untimed },
        }
    }
}

impl Figures {
    /// A percentage, or `-` if the cache has not been used.
    fn hit_rate(&self) -> String {
        match self.cache_hits + self.cache_misses {
            0 => "-".into(),
            references => format!("{:.1}%", 100.0 * self.cache_hits as f64 / references as f64),
        }
    }

    /// Each figure, under the name that `--json` has. `count` writes those that are counts.
    pub fn named(&self, count: fn(u64) -> String) -> [(&'static str, String); 12] {
        let disk = self.disk;
        [
            ("reads", count(disk.reads)),
            ("writes", count(disk.writes)),
            ("flushes", count(disk.flushes)),
            ("bytes_read", count(disk.bytes_read)),
            ("bytes_written", count(disk.bytes_written)),
            ("seeks", count(disk.seeks)),
            ("cylinders_travelled", count(disk.cylinders_travelled)),
            ("disk_seconds", format!("{:.6}", disk.disk_seconds)),
            ("cache_hits", count(self.cache_hits)),
            ("cache_misses", count(self.cache_misses)),
            ("cache_hit_rate", self.hit_rate()),
            ("journal_commits", count(self.journal_commits)),
        ]
    }

    pub fn in_one_line(&self) -> String {
        self.named(|count| count.to_string()).map(|(name, value)| format!("{name}={value}")).join(" ")
    }
}

pub struct StatsMeter {
    counters: Arc<Counters>,
    is_untimed: bool,
    /// The cache's hits and misses and the journal's commits, at the last reset.
    counted_before: Mutex<[u64; 3]>,
}

impl StatsMeter {
    pub fn new(counters: Arc<Counters>, mechanics: Mechanics) -> Arc<Self> {
        let is_untimed = mechanics.timing == Timing::Instant;
        Arc::new(Self { counters, is_untimed, counted_before: Mutex::default() })
    }

    /// With `reset`, counting starts again after these figures.
    pub fn read(&self, file_system: &FileSystem, reset: bool) -> Stats {
        let (mut before, cache) = (self.counted_before.lock(), file_system.cache_counts());
        let counted = [cache.hits, cache.misses, file_system.commits()];
        let [cache_hits, cache_misses, journal_commits] = std::array::from_fn(|at| counted[at] - before[at]);
        if reset {
            *before = counted;
        }
        let disk = if reset { self.counters.reset() } else { self.counters.totals() };
        let caveats =
            Caveats { has_unsynced_changes: file_system.has_unsynced_changes(), is_untimed: self.is_untimed };
        Stats { figures: Figures { disk, cache_hits, cache_misses, journal_commits }, caveats }
    }

    /// Starts from zero for a new file system on the same drive, whose own counts start there too.
    pub fn restart(&self) {
        *self.counted_before.lock() = [0; 3];
        self.counters.reset();
    }
}
