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
mod accounts;

use rustc_hash::FxHashSet;

use super::problem::{Flaw, Problem, Remedy};
use super::survey::Survey;
use super::{Progress, Report};
use crate::disk::Disk;
use crate::error::Result;
use editor::Editor;

/// Each stage is needed about once. It takes more only where one stage uncovers work for an earlier one.
const MAX_STAGES_RUN: usize = 64;

struct Stage {
    handles: fn(&Problem) -> bool,
    apply: fn(&mut Editor, &[&Problem]) -> Result<()>,
}

const STAGES: [Stage; 7] = {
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
                )
            },
            apply: trees::rebuild,
        },
        Stage { handles: |problem| problem.remedy() == Reconnect, apply: lost_and_found::reconnect },
        Stage { handles: |problem| problem.remedy() == CorrectInode, apply: inodes::correct },
        Stage { handles: |problem| problem.remedy() == RelinkOrphans, apply: inodes::relink_orphans },
        Stage { handles: |problem| problem.remedy() == Recount, apply: accounts::recount },
    ]
};

/// Mends a disk, and reports on it afterwards: a problem that is left is one that there was no room to mend.
///
/// `announce` hears of each problem before anything is done about it. A sound disk is not written to.
pub fn repair(disk: &dyn Disk, progress: Progress, announce: &mut dyn FnMut(&Problem)) -> Result<Report> {
    let mut announcer = Announcer { announce, victims: FxHashSet::default() };
    {
        let volume = super::open(disk, progress)?;
        let survey = Survey::take(&volume, progress)?;
        if survey.problems.is_empty() {
            return Ok(survey.into_report());
        }
        volume.superblock.check_writable()?;
        announcer.open_with(&survey.problems);
        foundation::restore(&volume)?;
    }
    let mut stages_run = 0;
    loop {
        let volume = super::open(disk, progress)?;
        let survey = Survey::take(&volume, progress)?;
        if stages_run == MAX_STAGES_RUN || !advance(&survey, &mut announcer)? {
            return Ok(survey.into_report());
        }
        stages_run += 1;
    }
}

/// Runs the first stage that has work and room for it, and says whether there was one.
fn advance(survey: &Survey, announcer: &mut Announcer) -> Result<bool> {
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

/// Tells what was wrong at first, and then only of new losses: the rest is repair's own bookkeeping.
struct Announcer<'a> {
    announce: &'a mut dyn FnMut(&Problem),
    /// The paths that have been named, and whether for losing their names.
    victims: FxHashSet<(Vec<u8>, bool)>,
}

impl Announcer<'_> {
    /// An unattached file may yet get its name back, so it waits for its stage.
    fn open_with(&mut self, problems: &[Problem]) {
        for problem in problems.iter().filter(|problem| problem.flaw != Flaw::Unattached) {
            self.is_new_loss(problem);
            (self.announce)(problem);
        }
    }

    fn follow_up(&mut self, problem: &Problem) {
        if self.is_new_loss(problem) {
            (self.announce)(problem);
        }
    }

    fn is_new_loss(&mut self, problem: &Problem) -> bool {
        problem
            .victim()
            .is_some_and(|path| self.victims.insert((path.to_vec(), problem.flaw == Flaw::Unattached)))
    }
}
