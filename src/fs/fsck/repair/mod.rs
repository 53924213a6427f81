//! Applies remedies in stages. Each stage acts on a fresh scan, so it need not know what the others did.
//!
//! The superblocks and the journal are restored first. After that, live metadata is overwritten only through
//! the journal, so a repair that is interrupted loses nothing more and the next run continues it.

mod space;
mod editor;
mod build;
mod foundation;
mod inodes;
mod strays;
mod trees;
mod lost_and_found;
mod bad_blocks;
mod accounts;
mod data;

use rustc_hash::FxHashSet;

use super::problem::{Problem, ProblemKind, Remedy};
use super::read::Health;
use super::scan::Scan;
use super::{Depth, OnProgress, Report};
use crate::disk::Disk;
use crate::fs::error::Result;
use crate::fs::format::{Feature, Layout};
#[cfg(test)]
pub use build::Items;
use editor::Editor;

/// Bounds the repair loop. A stage usually runs once, and again only if a later stage uncovers work for it.
const MAX_STAGES_RUN: usize = 64;

/// Which problems a stage handles, and the function that repairs them.
type RepairStage = (fn(&Problem) -> bool, fn(&mut Editor, &[&Problem]) -> Result<()>);

/// In order: a stage relies on those before it having nothing left that they can do.
const STAGES: [RepairStage; 10] = {
    use Remedy::*;
    [
        (|problem| matches!(problem.remedy(), RewriteInodes | ClearInode | MakeRoot), inodes::rewrite_blocks),
        (|problem| matches!(problem.kind, ProblemKind::Node(..)), strays::regrow_branches),
        (needs_new_tree, trees::rebuild),
        (|problem| problem.remedy() == Reconnect, lost_and_found::reconnect),
        (|problem| matches!(problem.kind, ProblemKind::InodesInBadBlock(_)), bad_blocks::move_inodes),
        (|problem| problem.remedy() == Retire, bad_blocks::retire),
        (|problem| problem.remedy() == CorrectInode, inodes::correct),
        (|problem| problem.remedy() == RelinkOrphans, inodes::relink_orphans),
        (|problem| problem.remedy() == Recount, accounts::recount),
        (|problem| matches!(problem.remedy(), FlipBack | RecordLoss), data::mend),
    ]
};

fn needs_new_tree(problem: &Problem) -> bool {
    use Remedy::*;
    matches!(problem.remedy(), RebuildXattrs | RebuildContents | Unshare | CorrectEntry | RemoveEntry)
        || matches!(problem.kind, ProblemKind::ContentsInBadBlock(_) | ProblemKind::XattrsInBadBlock(_))
}

/// Repairs a disk, and returns the report of the last scan. A problem remains only if there was no room to
/// repair it, or if a bad block cannot be moved.
///
/// `announce` is called with each problem before it is repaired. A clean disk is not changed.
pub fn repair(
    disk: &dyn Disk,
    depth: Depth,
    progress: OnProgress,
    announce: &mut dyn FnMut(&Problem),
) -> Result<Report> {
    let mut announcer =
        Announcer { announce, victims: FxHashSet::default(), bad_blocks: FxHashSet::default() };
    let (mut first, mut is_data_suspect) = (super::open(disk, progress)?, depth == Depth::Data);
    first.superblock = {
        if depth == Depth::Data && first.superblock.check_writable().is_ok() {
            // An unwritable block shows only when it is written, and it would stop the next mount's replay.
            bad_blocks::rewrite(&first, first.journal.blocks.keys().copied())?;
        }
        let scan = Scan::run_to(depth, &first, progress)?;
        if scan.problems.is_empty() {
            return Ok(scan.into_report());
        }
        first.superblock.check_writable()?;
        announcer.open_with(&scan.problems);
        is_data_suspect &= scan.features.contains(Feature::DataSums)
            && scan
                .problems
                .iter()
                .any(|problem| !problem.is_harmless() || problem.remedy() == Remedy::FlipBack);
        foundation::restore(&scan)?
    };
    let mut stages_run = 0;
    loop {
        let volume = first.reopen()?;
        let mut scan = Scan::run(&volume, progress)?;
        let mut has_advanced = stages_run < MAX_STAGES_RUN && advance(&scan, &mut announcer)?;
        // File data comes last, when it is settled which blocks each file has and what bad sectors have left in them.
        if !has_advanced && std::mem::take(&mut is_data_suspect) {
            scan = Scan::run_to(Depth::Data, &volume, progress)?;
            has_advanced = advance(&scan, &mut announcer)?
                || scan.problems.iter().any(|problem| problem.remedy() == Remedy::FlipBack);
        }
        if !has_advanced {
            bad_blocks::keep_unmoved(&scan)?;
            return Ok(scan.into_report());
        }
        stages_run += 1;
    }
}

/// Runs the first stage that has work and room for it, and says whether there was one.
fn advance(scan: &Scan, announcer: &mut Announcer) -> Result<bool> {
    let volume = scan.volume;
    // Unreadable blocks are rewritten first. That either cures them or shows that their contents must move.
    let mut unreadable = volume.medium.bad_blocks();
    unreadable.retain(|&(_, health)| health == Health::Unreadable);
    if !unreadable.is_empty() {
        let problems = scan.problems.iter().filter(|problem| problem.remedy() == Remedy::ZeroSectors);
        problems.for_each(|problem| announcer.follow_up(problem));
        bad_blocks::rewrite(volume, unreadable.into_iter().map(|(block, _)| block))?;
        return Ok(true);
    }
    // No stage can make a lasting change without the journal's header and the root's block.
    if volume.medium.is_bad(Layout::JOURNAL_HEADER) || volume.medium.is_bad(volume.root_block()) {
        return Ok(false);
    }
    for (handles, apply) in STAGES {
        let problems: Vec<_> = scan.problems.iter().filter(|problem| handles(problem)).collect();
        if problems.is_empty() {
            continue;
        }
        problems.iter().for_each(|problem| announcer.follow_up(problem));
        let mut editor = Editor::new(scan);
        apply(&mut editor, &problems)?;
        if editor.finish()? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Announces every problem of the first scan, and afterwards only new losses and bad blocks. Other problems
/// in later scans are side effects of the repair itself.
struct Announcer<'a> {
    announce: &'a mut dyn FnMut(&Problem),
    /// Each path that has been announced, and whether that was for being unattached.
    victims: FxHashSet<(Vec<u8>, bool)>,
    bad_blocks: FxHashSet<String>,
}

impl Announcer<'_> {
    /// Unattached files are announced later, because rebuilding a directory may give them their names back.
    fn open_with(&mut self, problems: &[Problem]) {
        for problem in problems.iter().filter(|problem| problem.kind != ProblemKind::Unattached) {
            self.is_new_loss(problem);
            self.is_new_bad_block(problem);
            (self.announce)(problem);
        }
    }

    fn follow_up(&mut self, problem: &Problem) {
        if self.is_new_loss(problem) || self.is_new_bad_block(problem) {
            (self.announce)(problem);
        }
    }

    fn is_new_bad_block(&mut self, problem: &Problem) -> bool {
        matches!(problem.remedy(), Remedy::MoveOut | Remedy::Retire)
            && self.bad_blocks.insert(problem.to_string())
    }

    fn is_new_loss(&mut self, problem: &Problem) -> bool {
        let Some(path) = problem.victim() else { return false };
        self.victims.insert((path.to_vec(), problem.kind == ProblemKind::Unattached))
    }
}
