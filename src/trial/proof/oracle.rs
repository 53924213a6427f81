//! Whether a recovered disk shows a state that the crash guarantees allow.
//!
//! There must be one moment of the workload, no earlier than the last fsync that returned, such that:
//! - names, metadata, truncations, fallocates and replaced ranges are exactly as they were at that moment;
//! - each file has a size that it had between its last fsync and that moment;
//! - each of its sectors is as it was at some time in that span, or as a later write in place left it.
//!
//! A file whose fsync reported a failure may lack any of its unsynced bytes, and nothing else.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::Proved;
use super::guarantees::{CrashModel, Data};
use crate::fs::format::FileKind;
use crate::model::{Facts, FileId};

/// What a mounted disk shows, by path.
pub type FileTree = BTreeMap<String, SeenFile>;

#[derive(Clone, PartialEq, Eq)]
pub struct SeenFile {
    pub facts: Facts,
    pub links: u32,
    pub contents: Vec<u8>,
}

/// Part of a file that a step can change on the disk before the step itself counts.
pub struct Early {
    pub file: FileId,
    pub bytes: Range<usize>,
    /// A write can overtake any number of steps. A long punch can only be caught half done.
    pub overtakes: bool,
}

/// A step that has run.
pub struct Moment {
    pub step: String,
    pub model: CrashModel,
    /// The requests that it made.
    pub requests: Range<usize>,
    /// It was an fsync that succeeded.
    pub is_durable: bool,
    pub early: Option<Early>,
}

pub struct History {
    /// The first is the start, and is durable.
    pub moments: Vec<Moment>,
    pub sector_bytes: usize,
    /// Files whose fsync said that data was lost. They may lack their unsynced data.
    pub reported: Vec<FileId>,
}

/// A version of a file, and the part of it that may be on the disk.
type VersionPart<'a> = (&'a Arc<Vec<u8>>, Range<usize>);

impl History {
    /// Judges what a disk shows that lost power after `requests` requests.
    pub fn judge(&self, tree: &FileTree, requests: usize) -> Proved {
        let last = |is: &dyn Fn(&Moment) -> bool| self.moments.iter().rposition(is).unwrap_or(0);
        let durable = last(&|moment| moment.is_durable && moment.requests.end <= requests);
        let begun = last(&|moment| moment.requests.start < requests).max(durable);
        let mut refusals = Vec::new();
        for index in durable..=begun {
            let moment = &self.moments[index];
            let verdict = check_names(&moment.model, tree).and_then(|()| {
                tree.iter().try_for_each(|(path, seen)| self.check_data(path, seen, index..begun + 1))
            });
            match verdict {
                Ok(()) => return Ok(()),
                Err(why) => refusals.push((&moment.step, why)),
            }
        }
        let lines = refusals.iter().map(|(step, why)| format!("\n  not as after {step}: {why}"));
        Err(format!("a broken guarantee{}", lines.collect::<String>()))
    }

    /// The file must be as at the first of `moments`, but for what the others changed early.
    fn check_data(&self, path: &str, seen: &SeenFile, moments: Range<usize>) -> Proved {
        let (id, size) = (seen.facts.id, seen.contents.len());
        let data = &self.moments[moments.start].model.tree.files[&id].data;
        let mut sources: Vec<_> = data.versions.iter().map(|version| (version, 0..usize::MAX)).collect();
        for (distance, later) in self.moments[moments].iter().skip(1).enumerate() {
            let early =
                later.early.as_ref().filter(|early| early.file == id && (early.overtakes || distance == 0));
            if let Some(early) = early {
                let versions = later.model.tree.files[&id].data.current();
                sources.extend(versions.iter().map(|version| (version, early.bytes.clone())));
            }
        }
        if self.reported.contains(&id) {
            return check_remains(path, &seen.contents, data, &sources);
        }
        if !data.sizes.contains(&size) {
            return Err(format!("{path} has {size} bytes, not one of {:?}", data.sizes));
        }
        for (start, sector) in (0..).step_by(self.sector_bytes).zip(seen.contents.chunks(self.sector_bytes)) {
            let within = start..start + sector.len();
            if !sources
                .iter()
                .any(|(source, part)| part.contains(&start) && source.get(within.clone()) == Some(sector))
            {
                let zeros = sector.iter().filter(|&&byte| byte == 0).count();
                return Err(format!(
                    "bytes {within:?} of {path}, with {zeros} zeros, are neither old nor new"
                ));
            }
        }
        Ok(())
    }
}

/// Checks a file whose fsync reported a write-back error. Later steps may have built on what was left, so
/// sizes and sectors can be mixtures. But the size stays within its bounds since the last fsync, and a byte
/// is zero only where the file had a zero or had not yet grown.
fn check_remains(path: &str, contents: &[u8], data: &Data, sources: &[VersionPart]) -> Proved {
    let size = contents.len();
    if data.sizes.iter().all(|&bound| size < bound) || data.sizes.iter().all(|&bound| size > bound) {
        return Err(format!("{path} has {size} bytes, outside {:?}", data.sizes));
    }
    let is_own = |at: usize| {
        sources
            .iter()
            .any(|(source, part)| part.contains(&at) && *source.get(at).unwrap_or(&0) == contents[at])
    };
    match (0..size).find(|&at| !is_own(at)) {
        Some(at) => Err(format!("byte {at} of {path} is {}, which no lost write explains", contents[at])),
        None => Ok(()),
    }
}

fn check_names(model: &CrashModel, tree: &FileTree) -> Proved {
    if !model.names.keys().eq(tree.keys()) {
        return Err(format!("the names are {:?}", tree.keys()));
    }
    for ((path, seen), id) in tree.iter().zip(model.names.values()) {
        if seen.facts != model.tree.files[id].facts {
            return Err(format!("{path} is another file, or has other attributes"));
        }
        let links = model.names.values().filter(|other| *other == id).count();
        if seen.facts.kind != FileKind::Directory && seen.links as usize != links {
            return Err(format!("{path} counts {} links, and has {links}", seen.links));
        }
    }
    Ok(())
}

/// Without a crash, the files must match the model exactly.
pub fn check_live(model: &CrashModel, tree: &FileTree) -> Proved {
    check_names(model, tree)?;
    match tree.iter().find(|(_, seen)| seen.contents != **model.tree.files[&seen.facts.id].data.now()) {
        Some((path, _)) => Err(format!("{path} is not what was written, even before a cut")),
        None => Ok(()),
    }
}
