//! A map of the disk: what was moved to or from each part of it, read like a page from left to right.

use super::run::{HUES, TracedRun, hue_of};
use super::svg::{Card, Drawing, MARGIN_LEFT, MARGIN_RIGHT, Size, text, tooltip, vertical_title};
use super::units;

const COLUMNS: u64 = 32;
const ROWS: u64 = 16;
/// A tooltip shows this much of the end of a file's path.
const PATH_CHARACTERS: usize = 80;

#[derive(Clone, Copy, Default)]
struct Cell {
    bytes: [u64; HUES.len()],
    /// The size in sectors and the inode of the largest transfer in this cell.
    largest: Option<(u64, u64)>,
}

impl Cell {
    fn total_bytes(&self) -> u64 {
        self.bytes.iter().sum()
    }

    fn hues(&self) -> impl Iterator<Item = (&str, u64)> {
        HUES.into_iter().zip(self.bytes).filter(|&(_, bytes)| bytes > 0)
    }
}

/// One map for each run. All end at the furthest byte that any run visited, rounded up to a power of two.
pub fn charts(runs: &[TracedRun], size: Size) -> Vec<Card> {
    let end_of = |run: &TracedRun| {
        let last_sector =
            run.transfers().map(|transfer| transfer.first.0 + transfer.sectors).max().unwrap_or(0);
        last_sector * run.geometry.sector_bytes() as u64
    };
    let shown_bytes = runs.iter().map(end_of).max().unwrap_or(0).next_power_of_two();
    runs.iter().map(|run| chart(run, size, shown_bytes)).collect()
}

fn chart(run: &TracedRun, size: Size, shown_bytes: u64) -> Card {
    let sector_bytes = run.geometry.sector_bytes() as u64;
    let cell_sectors =
        shown_bytes.min(run.geometry.total_bytes()).div_ceil(sector_bytes * COLUMNS * ROWS).max(1);
    let cells = tally(run, cell_sectors);
    let busiest = cells.iter().map(Cell::total_bytes).max().unwrap_or(0);
    let (width, height) = ((size.0 - MARGIN_LEFT - MARGIN_RIGHT) / COLUMNS as f64, size.1 / ROWS as f64);
    let mut elements = vertical_title(size.1 / 2.0, "cylinder");
    for (index, cell) in (0..).zip(&cells) {
        let (x, y) = (MARGIN_LEFT + (index % COLUMNS) as f64 * width, (index / COLUMNS) as f64 * height);
        if index % (2 * COLUMNS) == 0 {
            let cylinder = index * cell_sectors / u64::from(run.geometry.sectors_per_cylinder());
            elements += &text(MARGIN_LEFT - 9.0, y + height / 2.0 + 4.0, "end", &units::count(cylinder));
        }
        let (inner_width, inner_height) = (width - 2.0, height - 2.0);
        let square =
            format!(r#"x="{x:.1}" y="{y:.1}" width="{inner_width:.1}" height="{inner_height:.1}" rx="2""#);
        elements += &match cell.hues().max_by_key(|&(_, bytes)| bytes) {
            None => format!(r#"<rect class="idle" {square}/>"#),
            Some((hue, _)) => {
                let strength = 0.4 + 0.6 * (cell.total_bytes() as f64 / busiest as f64).sqrt();
                let tip = tooltip(&describe(run, cell, index * cell_sectors, cell_sectors));
                format!(r#"<rect class="{hue}" fill-opacity="{strength:.2}" {square}>{tip}</rect>"#)
            }
        };
    }
    let (cell_bytes, disk_bytes) = (cell_sectors * sector_bytes, run.geometry.total_bytes());
    let mut remark = format!("A square is {}.", units::bytes(cell_bytes));
    if cell_bytes * (cells.len() as u64) < disk_bytes {
        let shown = units::bytes(cell_bytes * cells.len() as u64);
        remark +=
            &format!(" This is the first {shown} of {}; the rest was not visited.", units::bytes(disk_bytes));
    }
    let drawing = Drawing { size, description: "A map of the disk".into(), elements };
    Card { keys: run.keys(), drawing: Some(drawing), remark }
}

fn tally(run: &TracedRun, cell_sectors: u64) -> Vec<Cell> {
    let cell_count = run.geometry.total_sectors().div_ceil(cell_sectors).min(COLUMNS * ROWS);
    let mut cells = vec![Cell::default(); cell_count as usize];
    for transfer in run.transfers() {
        let (start, end) = (transfer.first.0, transfer.first.0 + transfer.sectors);
        for index in start / cell_sectors..end.div_ceil(cell_sectors) {
            let sectors = end.min((index + 1) * cell_sectors) - start.max(index * cell_sectors);
            let cell = &mut cells[index as usize];
            cell.bytes[hue_of(transfer)] += sectors * run.geometry.sector_bytes() as u64;
            cell.largest = cell.largest.max(transfer.tag.file.map(|inode| (sectors, inode)));
        }
    }
    cells
}

fn describe(run: &TracedRun, cell: &Cell, first: u64, sectors: u64) -> String {
    let last = (first + sectors).min(run.geometry.total_sectors()) - 1;
    let mut lines = vec![format!("sectors {} to {}", units::count(first), units::count(last))];
    lines.extend(cell.hues().map(|(hue, bytes)| format!("{hue}: {}", units::bytes(bytes))));
    if let Some((_, inode)) = cell.largest {
        let path = run.path(inode);
        lines.push(match path.char_indices().nth_back(PATH_CHARACTERS) {
            Some((cut, _)) => format!("…{}", &path[cut..]),
            None => path,
        });
    }
    lines.join("\n")
}
