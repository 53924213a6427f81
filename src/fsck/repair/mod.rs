//! Applying remedies, in stages. Each stage acts on a fresh survey, so none has to guess what another did.
//!
//! Metadata is overwritten only through the journal. A repair that is cut short leaves a disk that the next
//! run takes up from there.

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

use rustc_hash::FxHashSet;

use super::problem::{Flaw, Problem, Remedy};
use super::read::Health;
use super::survey::Survey;
use super::{Depth, Progress, Report};
use crate::disk::Disk;
use crate::error::Result;
use crate::format::Layout;
use editor::Editor;

/// Each stage is needed about once. It takes more only where one stage uncovers work for an earlier one.
const MAX_STAGES_RUN: usize = 64;

struct Stage {
    handles: fn(&Problem) -> bool,
    apply: fn(&mut Editor, &[&Problem]) -> Result<()>,
}

const STAGES: [Stage; 9] = {
    use Remedy::*;
    [
        Stage {
            handles: |problem| matches!(problem.remedy(), RewriteInodes | ClearInode | MakeRoot),
            apply: inodes::rewrite_blocks,
        },
        Stage { handles: |problem| matches!(problem.flaw, Flaw::Node(..)), apply: strays::regrow_branches },
        Stage {
            handles: |problem| {
                matches!(
                    problem.remedy(),
                    RebuildAttributes | RebuildContents | Unshare | CorrectEntry | RemoveEntry
                ) || matches!(problem.flaw, Flaw::ContentsInBadBlock(_) | Flaw::AttributesInBadBlock(_))
            },
            apply: trees::rebuild,
        },
        Stage { handles: |problem| problem.remedy() == Reconnect, apply: lost_and_found::reconnect },
        Stage {
            handles: |problem| matches!(problem.flaw, Flaw::InodesInBadBlock(_)),
            apply: bad_blocks::move_inodes,
        },
        Stage { handles: |problem| problem.remedy() == Retire, apply: bad_blocks::retire },
        Stage { handles: |problem| problem.remedy() == CorrectInode, apply: inodes::correct },
        Stage { handles: |problem| problem.remedy() == RelinkOrphans, apply: inodes::relink_orphans },
        Stage { handles: |problem| problem.remedy() == Recount, apply: accounts::recount },
    ]
};

/// Mends a disk, and reports on it afterwards: a problem that is left is one that there was no room to mend,
/// or a bad block that cannot be moved.
///
/// `announce` hears of each problem before anything is done about it. A sound disk is not changed.
pub fn repair(
    disk: &dyn Disk,
    depth: Depth,
    progress: Progress,
    announce: &mut dyn FnMut(&Problem),
) -> Result<Report> {
    let mut announcer =
        Announcer { announce, victims: FxHashSet::default(), bad_blocks: FxHashSet::default() };
    let first = super::open(disk, progress)?;
    {
        if depth == Depth::Data && first.superblock.check_writable().is_ok() {
            // An unwritable block shows only when it is written, and it would stop the next mount's replay.
            bad_blocks::rewrite(&first, first.journal.blocks.keys().copied())?;
        }
        let survey = Survey::take_to(depth, &first, progress)?;
        if survey.problems.is_empty() {
            return Ok(survey.into_report());
        }
        first.superblock.check_writable()?;
        announcer.open_with(&survey.problems);
        foundation::restore(&survey)?;
    }
    let mut stages_run = 0;
    loop {
        let volume = first.reopen()?;
        let survey = Survey::take(&volume, progress)?;
        if stages_run == MAX_STAGES_RUN || !advance(&survey, &mut announcer)? {
            bad_blocks::keep_unmoved(&survey)?;
            return Ok(survey.into_report());
        }
        stages_run += 1;
    }
}

/// Runs the first stage that has work and room for it, and says whether there was one.
fn advance(survey: &Survey, announcer: &mut Announcer) -> Result<bool> {
    let (volume, layout) = (survey.volume, survey.volume.layout);
    let unreadable =
        volume.medium.bad_blocks().into_iter().filter(|&(_, health)| health == Health::Unreadable);
    if let blocks @ [_, ..] = &unreadable.map(|(block, _)| block).collect::<Vec<_>>()[..] {
        let problems = survey.problems.iter().filter(|problem| problem.remedy() == Remedy::ZeroSectors);
        problems.for_each(|problem| announcer.follow_up(problem));
        bad_blocks::rewrite(volume, blocks.iter().copied())?;
        return Ok(true);
    }
    // No stage's work would last without these two.
    let vital = [Layout::JOURNAL_HEADER, layout.block_size().locate_inode(layout.root()).0];
    if vital.into_iter().any(|block| volume.medium.is_bad(block)) {
        return Ok(false);
    }
    for stage in &STAGES {
        let problems: Vec<_> = survey.problems.iter().filter(|problem| (stage.handles)(problem)).collect();
        if problems.is_empty() {
            continue;
        }
        problems.iter().for_each(|problem| announcer.follow_up(problem));
        let mut editor = Editor::new(survey);
        (stage.apply)(&mut editor, &problems)?;
        if editor.finish()? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Tells what was wrong at first, and then only of new losses and bad blocks: the rest is repair's own bookkeeping.
struct Announcer<'a> {
    announce: &'a mut dyn FnMut(&Problem),
    /// The paths that have been named, and whether for losing their names.
    victims: FxHashSet<(Vec<u8>, bool)>,
    bad_blocks: FxHashSet<String>,
}

impl Announcer<'_> {
    /// An unattached file may yet get its name back, so it waits for its stage.
    fn open_with(&mut self, problems: &[Problem]) {
        for problem in problems.iter().filter(|problem| problem.flaw != Flaw::Unattached) {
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
        problem
            .victim()
            .is_some_and(|path| self.victims.insert((path.to_vec(), problem.flaw == Flaw::Unattached)))
    }
}
