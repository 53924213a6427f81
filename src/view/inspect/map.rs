//! The `map` view: the role of every block. Its text is a picture, and its JSON lists every run.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::ops::Range;

use rangemap::RangeMap;

use super::Style;
use super::owners::{BlockRole, fixed_claims, visit_file_claims};
use super::sheet::Sheet;
use crate::disk::Disk;
use crate::fs::error::Result;
use crate::fs::format::{BlockNo, Layout};
use crate::fs::fsck::read::RawVolume;
use crate::fs::fsck::{self, OnProgress, Scan};

const COLUMNS: u64 = 64;
const MAX_ROWS: u64 = 32;
const MAX_PICTURE_CELLS: u64 = 1 << 16;

pub struct Map {
    layout: Layout,
    roles: RangeMap<BlockNo, BlockRole>,
}

/// A map in letters, for `watch`.
#[derive(serde::Serialize, serde::Deserialize)]
pub struct MapPicture {
    pub letters: String,
    pub cell_bytes: u64,
    /// The letters that are used, and what each stands for.
    pub legend: Vec<(char, String)>,
}

impl MapPicture {
    /// A picture of `cells` letters at most.
    pub fn draw(disk: &dyn Disk, cells: u64) -> Result<Self> {
        let map = Map::draw(&fsck::open(disk, &|_, _, _| {})?, &|_, _, _| {})?;
        let total_blocks = map.layout.total_blocks();
        let cell_blocks = total_blocks.div_ceil(cells.clamp(1, MAX_PICTURE_CELLS));
        let firsts = (0..total_blocks).step_by(cell_blocks as usize);
        let roles: Vec<BlockRole> = firsts.map(|first| map.commonest(first, cell_blocks)).collect();
        let used = BTreeSet::from_iter(&roles).into_iter();
        Ok(Self {
            letters: roles.iter().map(|role| role.label().1).collect(),
            cell_bytes: cell_blocks * map.layout.block_size().bytes() as u64,
            legend: used.map(|role| (role.label().1, role.name().into())).collect(),
        })
    }
}

impl Map {
    pub fn draw(volume: &RawVolume, progress: OnProgress) -> Result<Self> {
        let (layout, scan) = (volume.layout, Scan::run(volume, progress)?);
        let mut roles = RangeMap::from_iter([(BlockNo(0)..BlockNo(layout.total_blocks()), BlockRole::Free)]);
        // An empty group's bitmaps are never read or written, and would only speckle the picture.
        let is_idle = |block| scan.used.count_in(layout.group_of(block)) == 0;
        let fixed = fixed_claims(layout)
            .filter(|claim| claim.role != BlockRole::Bitmap || !is_idle(claim.blocks.start));
        roles.extend(fixed.map(|claim| (claim.blocks, claim.role)));
        visit_file_claims(&scan, |claim| roles.insert(claim.blocks, claim.role))?;
        Ok(Self { layout, roles })
    }

    /// How many of some blocks have each role.
    fn tally(&self, blocks: Range<BlockNo>) -> BTreeMap<BlockRole, u64> {
        let mut counts = BTreeMap::new();
        for (run, &role) in self.roles.overlapping(&blocks) {
            *counts.entry(role).or_default() += run.end.min(blocks.end) - run.start.max(blocks.start);
        }
        counts
    }

    pub fn write(&self, style: Style, out: &mut dyn Write) -> io::Result<()> {
        let total_blocks = self.layout.total_blocks();
        let totals = self.tally(BlockNo(0)..BlockNo(total_blocks)).into_iter().map(|(role, blocks)| {
            let letter = role.label().1.to_string();
            Sheet::default().with("letter", letter).with("role", role.name()).with("blocks", blocks)
        });
        let sheet = Sheet::default()
            .with("blocks", total_blocks)
            .with("block_bytes", self.layout.block_size().bytes())
            .with_table("totals", totals);
        if style == Style::Json {
            let runs = self.roles.iter().map(|(run, role)| {
                let blocks = run.end - run.start;
                Sheet::at(&self.layout, run.start).with("blocks", blocks).with("role", role.name())
            });
            return sheet.with_table("runs", runs).write(style, out);
        }
        let cell_blocks = total_blocks.div_ceil(COLUMNS * MAX_ROWS);
        sheet.with("blocks_a_letter", cell_blocks).write(style, out)?;
        self.write_picture(cell_blocks, out)
    }

    /// The commonest role among some blocks. They are free only if all are.
    fn commonest(&self, first: u64, blocks: u64) -> BlockRole {
        let used = self.tally(BlockNo(first)..BlockNo(first + blocks)).into_iter();
        let commonest = used.filter(|&(role, _)| role != BlockRole::Free).max_by_key(|&(_, blocks)| blocks);
        commonest.map_or(BlockRole::Free, |(role, _)| role)
    }

    fn write_picture(&self, cell_blocks: u64, out: &mut dyn Write) -> io::Result<()> {
        let letter = |first| self.commonest(first, cell_blocks).label().1;
        writeln!(out, "\n{:>11} {:>9}", "block", "cylinder")?;
        let cells: Vec<_> = (0..self.layout.total_blocks()).step_by(cell_blocks as usize).collect();
        for row in cells.chunks(COLUMNS as usize) {
            let (cylinder, _) = self.layout.geometry().locate(self.layout.sector_of(BlockNo(row[0])));
            let letters = String::from_iter(row.iter().copied().map(letter));
            writeln!(out, "{:>11} {cylinder:>9}  {letters}", row[0])?;
        }
        Ok(())
    }
}
