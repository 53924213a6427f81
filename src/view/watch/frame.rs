//! One screenful, as rows of characters. Nothing here touches the terminal.

use crossterm::style::Color;

use super::glance::{FilesGlance, Glance, PastRequest};
use crate::disk::trace::{Event, kind_name};
use crate::disk::{Content, Operation};
use crate::view::inspect::MapPicture;
use crate::view::report::units::{self, count, counted};

/// The column at which the cylinders, the map and the gauges begin.
const INDENT: usize = 18;
/// The rows that are neither recent requests nor the map.
const FIXED_ROWS: usize = 13;
const MIN_SIZE: (usize, usize) = (40, FIXED_ROWS + 2);
const GAUGE_WIDTH: usize = 20;

pub type Row = Vec<(char, Option<Color>)>;

pub struct WatchFrame<'a> {
    pub title: &'a str,
    pub glance: &'a Glance,
    pub map: Option<&'a MapPicture>,
}

/// How many letters the map has room for, on a screen of this many columns and rows.
pub fn map_cells((columns, rows): (usize, usize)) -> u64 {
    (track_width(columns) * map_rows(rows)) as u64
}

/// The screen between one mount and the next.
pub fn waiting_rows(title: &str, (columns, _): (usize, usize)) -> Vec<Row> {
    let mut row = plain(&format!("It has ended; waiting for {title}. q quits"));
    row.truncate(columns.saturating_sub(1));
    vec![row]
}

fn track_width(columns: usize) -> usize {
    columns.max(MIN_SIZE.0) - INDENT - 2
}

fn map_rows(rows: usize) -> usize {
    ((rows.max(MIN_SIZE.1) - FIXED_ROWS) * 2 / 5).max(1)
}

fn plain(text: &str) -> Row {
    text.chars().map(|character| (character, None)).collect()
}

fn labelled(label: &str, rest: Row) -> Row {
    [plain(&format!("{label:<INDENT$}")), rest].concat()
}

/// The letters are those of `inspect map`, and the colours those of a report.
fn coloured(letter: char) -> (char, Option<Color>) {
    let colour = match letter {
        '#' | 'u' => Some(Color::Blue),
        'i' | 'e' | 'l' | 'a' => Some(Color::DarkYellow),
        'd' => Some(Color::DarkGreen),
        'B' | 'G' | 'L' => Some(Color::Magenta),
        'J' => Some(Color::Red),
        _ => None,
    };
    (letter, colour)
}

fn gauge(part: u64, whole: u64) -> String {
    let filled = (part as f64 / whole.max(1) as f64 * GAUGE_WIDTH as f64).round() as usize;
    format!("[{:<GAUGE_WIDTH$}]", "=".repeat(filled.min(GAUGE_WIDTH)))
}

impl WatchFrame<'_> {
    /// No more rows than the screen has, and none wider than it.
    pub fn rows(&self, (columns, rows): (usize, usize)) -> Vec<Row> {
        let mut all = if columns < MIN_SIZE.0 || rows < MIN_SIZE.1 {
            vec![plain("Too small; q quits."), plain(&format!("It needs {} by {}.", MIN_SIZE.0, MIN_SIZE.1))]
        } else {
            let (width, map_rows) = (track_width(columns), map_rows(rows));
            let heading = format!("{}  {}", self.title, self.glance.drive);
            let heading = vec![plain(&format!("{heading:<0$.0$} q quits", columns - 9)), Row::new()];
            let head = self.head(width, rows - FIXED_ROWS - map_rows);
            [heading, head, self.map(width, map_rows), self.figures()].concat()
        };
        all.truncate(rows);
        // Writing in the last column would make some terminals scroll.
        all.iter_mut().for_each(|row| row.truncate(columns.saturating_sub(1)));
        all
    }

    fn column(&self, cylinder: u32, width: usize) -> usize {
        let last = u64::from(self.glance.cylinders - 1).max(1);
        (u64::from(cylinder) * (width as u64 - 1) / last) as usize
    }

    fn head(&self, width: usize, recent_rows: usize) -> Vec<Row> {
        let Glance { head, target, queue, cylinders, .. } = self.glance;
        let mut track = plain(&"=".repeat(width));
        for &cylinder in queue.iter().chain(target) {
            track[self.column(cylinder, width)] = ('o', Some(Color::Cyan));
        }
        track[self.column(*head, width)] = ('V', Some(Color::Cyan));
        let going = target.filter(|target| target != head).map(|target| format!(" -> {target}"));
        let mut rows = vec![
            labelled("cylinder", plain(&format!("0{:>1$}", cylinders - 1, width - 1))),
            labelled(&format!("head {head}{}", going.unwrap_or_default()), track),
        ];
        let recent = self.glance.recent.iter().map(|request| self.past_request(request, width));
        rows.extend(recent.chain(std::iter::repeat(Row::new())).take(recent_rows));
        let waiting = match &queue[..] {
            [] if self.glance.can_queue => "empty".into(),
            [] => "empty: requests wait only with a delay and a real clock".into(),
            _ => {
                queue.iter().fold(format!("{} waiting, for", queue.len()), |all, one| format!("{all} {one}"))
            }
        };
        rows.extend([labelled("queue", plain(&waiting)), Row::new()]);
        rows
    }

    /// A line from where the head was to a letter where it went.
    fn past_request(&self, request: &PastRequest, width: usize) -> Row {
        let verb = if request.failed { "FAIL" } else { Event::Request(request.operation).name() };
        if request.operation == Operation::Flush {
            return plain(if request.failed { " FAIL flush" } else { " flush" });
        }
        let letter = match request.content {
            Content::Data | Content::Unknown => '#',
            Content::Inode => 'i',
            Content::Directory => 'd',
            Content::Bitmap => 'B',
            Content::Journal => 'J',
            Content::Superblock => 'S',
        };
        let (from, to) = (self.column(request.from, width), self.column(request.to, width));
        let mut line = plain(&format!("{}{}", " ".repeat(from.min(to)), "-".repeat(from.abs_diff(to) + 1)));
        line[to] = coloured(letter);
        labelled(&format!(" {verb} {}", kind_name(request.content)), line)
    }

    fn map(&self, width: usize, rows: usize) -> Vec<Row> {
        let letters: Row = self.map.iter().flat_map(|map| map.letters.chars()).map(coloured).collect();
        let scale = self.map.map(|map| format!(" {} each", units::bytes(map.cell_bytes))).unwrap_or_default();
        let mut lines = letters.chunks(width).map(<[_]>::to_vec);
        let labels = ["map of the disk", &scale].into_iter().chain(std::iter::repeat("")).take(rows);
        let mut all: Vec<Row> =
            labels.map(|label| labelled(label, lines.next().unwrap_or_default())).collect();
        let mut legend = plain(" ");
        for (letter, role) in self.map.iter().flat_map(|map| &map.legend) {
            legend.push(coloured(*letter));
            legend.extend(plain(&format!(" {role}  ")));
        }
        all.extend([legend, Row::new()]);
        all
    }

    fn figures(&self) -> Vec<Row> {
        let Glance { files, totals, .. } = self.glance;
        let (reads, writes, flushes) = (count(totals.reads), count(totals.writes), count(totals.flushes));
        let travel = counted(totals.cylinders_travelled, "cylinder");
        let rows = [
            ("requests", format!("reads {reads}, writes {writes}, flushes {flushes}")),
            (
                "seeks",
                format!("{}, over {travel}; disk time {:.3} s", count(totals.seeks), totals.disk_seconds),
            ),
        ];
        files
            .iter()
            .flat_map(file_figures)
            .chain(rows)
            .map(|(label, text)| labelled(label, plain(&text)))
            .collect()
    }
}

fn file_figures(
    FilesGlance { cache_hits: hits, cache_misses: misses, journal }: &FilesGlance,
) -> [(&'static str, String); 3] {
    let rate = match hits + misses {
        0 => "-".into(),
        references => units::percent(*hits as f64 / references as f64),
    };
    let cache =
        format!("{} {rate}: {} of {}", gauge(*hits, hits + misses), count(*hits), count(hits + misses));
    let size = journal.size_blocks;
    let fill = match journal.used_blocks {
        Some(used) => {
            format!("{} {} of {} blocks", gauge(used, size), count(used), count(size))
        }
        None => format!("[{:^GAUGE_WIDTH$}]", "writing"),
    };
    let (running, logged) = (count(journal.running_blocks as u64), count(journal.logged_blocks as u64));
    let commits = counted(journal.records_written, "commit");
    [
        ("cache hit rate", cache),
        ("journal", fill),
        ("", format!("{commits}; blocks: {running} uncommitted, {logged} not yet home")),
    ]
}
