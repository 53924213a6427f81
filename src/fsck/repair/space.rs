//! Where repair finds room: in blocks that nothing claims, and that are not known to be bad.
//!
//! Those that the bitmaps also call free go first, since the others may hold what a later stage can save.

use std::ops::Range;

use crate::error::Result;
use crate::format::{Bitmap, BlockNo, Group};
use crate::fsck::block_set::{BlockSet, blocks_in};
use crate::fsck::survey::Survey;

pub struct Space<'a> {
    survey: &'a Survey<'a>,
    /// Each group comes up twice: the second time is past the number of groups.
    visits: Range<u64>,
    /// Found free and not yet given out.
    found: Vec<BlockNo>,
    /// All that was ever in `found`, and the broken nodes that were taken over.
    seen: BlockSet,
}

impl<'a> Space<'a> {
    pub fn new(survey: &'a Survey<'a>) -> Self {
        let layout = &survey.volume.layout;
        Self { survey, visits: 0..2 * layout.group_count(), found: Vec::new(), seen: BlockSet::new(layout) }
    }

    /// How many blocks can be taken, counting no further than `wanted`.
    pub fn available(&mut self, wanted: usize) -> Result<usize> {
        while self.found.len() < wanted
            && let Some(visit) = self.visits.next()
        {
            self.visit(visit)?;
        }
        Ok(self.found.len().min(wanted))
    }

    fn visit(&mut self, visit: u64) -> Result<()> {
        let (survey, layout) = (self.survey, &self.survey.volume.layout);
        let group = Group(visit % layout.group_count());
        let area = layout.file_area(group);
        if u64::from(survey.used.count_in(group)) == area.end - area.start {
            return Ok(());
        }
        let mut avoided = BlockSet::new(layout);
        if visit < layout.group_count() {
            let stored = survey.volume.bitmap(group, Bitmap::Used, survey.counts[group.0 as usize])?;
            for block in blocks_in(stored.unwrap_or_default(), layout.group_start(group)) {
                avoided.insert(block);
            }
        }
        let is_free = |block| ![&survey.used, &survey.broken, &avoided].iter().any(|set| set.contains(block));
        let free = (area.start.0..area.end.0)
            .rev()
            .map(BlockNo)
            .filter(|&block| is_free(block) && !survey.volume.medium.is_bad(block));
        self.found.splice(0..0, free.filter(|&block| self.seen.insert(block)));
        Ok(())
    }

    pub fn take(&mut self) -> Result<Option<BlockNo>> {
        self.available(1)?;
        Ok(self.found.pop())
    }

    /// Lets a tree reuse a block that it pointed to in vain, unless something else has it.
    pub fn take_over(&mut self, block: BlockNo) -> bool {
        self.survey.broken.contains(block) && !self.survey.used.contains(block) && self.seen.insert(block)
    }
}
