//! Why a command that works will not have the effect that its user expects.

use std::path::Path;

use super::words::{command, typed};
use crate::cli::options::OptionSet;
use crate::course::file_server::Server;
use crate::course::shell::advice;
use crate::disk::{Clock, FaultKind, Timing};
use crate::fs::attach::Location;
use crate::fs::stats::Caveats;
use crate::text::shown;

/// To be printed once the command is sure to work, so that a failure stays one line.
#[must_use]
pub struct Notes(Vec<String>);

impl Notes {
    fn of(notes: impl IntoIterator<Item = Option<String>>) -> Self {
        Self(notes.into_iter().flatten().collect())
    }

    pub fn print(self) {
        self.0.iter().for_each(|text| advice::note(text));
    }
}

/// Call it before mounting, which hides what the directory holds.
pub fn on_mount_point(directory: &Path) -> Notes {
    let name = shown(directory);
    // A repository can hold an empty directory only with this file in it.
    let mut entries = directory.read_dir().into_iter().flatten().flatten();
    let is_used = entries.any(|entry| entry.file_name() != ".gitkeep");
    let place = directory.canonicalize().ok();
    // From beneath the mount, `.` does not lead to it.
    let way_back = place.as_deref().filter(|_| directory.file_name().is_none()).unwrap_or(directory);
    let hidden = is_used.then(|| {
        format!(
            "{name} is not empty; what it holds is hidden until {}",
            command(&["unmount".as_ref(), way_back])
        )
    });
    let beneath = std::env::current_dir().ok().zip(place).and_then(|(current, place)| {
        let step = if current == place { "\"$PWD\"".into() } else { typed(&place) };
        current.starts_with(&place).then(|| {
            format!("your shell is still in the directory beneath the mount, so files made there land on the host; run `cd {step}` to enter the mount")
        })
    });
    Notes::of([hidden, beneath])
}

/// `words` are the `-o` options as they were given, and `options` is what they came to.
pub fn on_drive(words: &[String], options: &OptionSet) -> Notes {
    let given =
        |key: &str| words.iter().map(|word| word.trim()).rfind(|word| word.starts_with(key)).map(shown);
    let mechanics = options.drive.mechanics;
    let no_queue = |word, why| {
        format!(
            "{word} has nothing to reorder, since requests queue only while the drive takes real time; {why}"
        )
    };
    Notes::of([match (mechanics.timing, mechanics.clock) {
        (Timing::Instant, clock) => {
            let real = if clock == Clock::Virtual { ", and use clock=real" } else { "" };
            let scheduler = given("scheduler=")
                .map(|word| no_queue(word, format!("add profile=hdd or seek-delay=TIME{real}")));
            let untimed = |word| {
                format!(
                    "{word} has no effect, since requests take no time; add profile=hdd or seek-delay=TIME"
                )
            };
            scheduler.or_else(|| given("clock=").map(untimed))
        }
        (_, Clock::Virtual) => given("scheduler=").map(|word| no_queue(word, "use clock=real".into())),
        (_, Clock::Real) => None,
    }])
}

/// For a server that does not trust its TCP clients.
pub fn on_users(server: &Server, disk: &Location, socket: Option<&Path>) -> Notes {
    Notes::of([server.lacks_users().then(|| {
        let (what, first) = match server.is_formatted() {
            true => ("has no users", ""),
            false => ("is not formatted and has no users", "`f` and "),
        };
        let shell = match socket {
            Some(socket) => command(&["shell".as_ref(), "--connect".as_ref(), Path::new(".").join(socket).as_path()]),
            None => format!("`platterfs shell {}` while this server is stopped", typed(disk.to_string())),
        };
        format!("{disk} {what}, so no login by name can work; type {first}`cr NAME KEY` in {shell}, or serve with --trust")
    })])
}

pub fn on_stats(Caveats { has_unsynced_changes, is_untimed }: Caveats, directory: &Path) -> Notes {
    let unsynced = format!(
        "some changes are still only in memory, and count once they are on the disk; run `sync {}` on the file, or \
         wait for the next commit",
        typed(directory.join("FILE"))
    );
    let untimed = "disk seconds is 0 because the drive has no timing; start it with -o profile=hdd or -o seek-delay=TIME";
    Notes::of([has_unsynced_changes.then_some(unsynced), is_untimed.then(|| untimed.into())])
}

/// The daemon cannot see the kernel's cache, so every fault on reads gets the note.
pub fn on_fault(kind: FaultKind) -> Notes {
    let cached = "this strikes only reads that reach the disk, and a file that has been read or written since the mount \
                  may be in a cache; to empty the caches, unmount and mount again, and then add the fault";
    Notes::of([matches!(kind, FaultKind::ReadError | FaultKind::CorruptRead).then(|| cached.into())])
}
