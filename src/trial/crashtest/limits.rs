//! What a test of this very run has not covered, for the lines beside a pass.

use super::recorded::Recorded;
use super::{CrashPromises, ext4};
use crate::text::counted;
use crate::trial::rig::hold::Hold;

impl Recorded<'_> {
    /// Phrases, each to follow "Not covered: ".
    pub(super) fn not_covered(&self, hold: &Hold) -> Vec<String> {
        let (recording, steps) = (&self.recording, &self.recording.steps);
        let lines = recording.output.split_inclusive(|&byte| byte == b'\n').count();
        let last_change = steps.iter().rfind(|step| !step.effect.is_sync());
        // A real file system goes on writing after the run, so its last change says nothing.
        let printed_early = match self.sandbox.plan.file_system {
            Some(_) => steps.iter().any(|step| (1..recording.output.len()).contains(&step.printed_before)),
            None => last_change.is_some_and(|step| step.printed_before > 0),
        };
        let overlaps = steps.iter().enumerate().any(|(index, step)| step.began < index);
        let unit_bytes = self.rules.atomic_bytes;
        let phrases = [
            (lines > 1 && !printed_early).then(|| {
                format!("promises made on the way, since all {lines} lines of output came at the end (flush each line)")
            }),
            recording.has_mapped_stores.then(|| "the order of stores to a mapping between two syncs".into()),
            overlaps.then(|| "other orders of the run's threads".into()),
            (hold.cut_short() > 0)
                .then(|| format!("what other threads would have done had {} taken longer", counted(hold.cut_short(), "sync"))),
            self.sandbox.uncut_checks(),
            (self.rules.model == CrashPromises::Ext4).then(|| "states that POSIX allows and ext4 does not".into()),
            (self.rules.model == CrashPromises::Ext4 && ext4::trusts_a_rename(recording))
                .then(|| "a commit that overtakes the unsynced data of a renamed file, which a slow disk allows".into()),
            self.sandbox.plan.file_system.map(|kind| format!("other moments at which {} may write back", kind.name())),
            Some(format!("tears within a unit of {unit_bytes} bytes, and files outside the mount")),
        ];
        phrases.into_iter().flatten().collect()
    }

    /// A note for any verdict, if the range of some sync could not be told.
    pub fn doubt(&self) -> Option<String> {
        let syncs = counted(self.recording.doubtful_syncs, "sync");
        (self.recording.doubtful_syncs > 0).then(|| {
            format!("The range of {syncs} could not be seen, so it counts as saving no data. A correct program may fail for that.")
        })
    }
}
