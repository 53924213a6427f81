//! Cuts among threads that sync at the same time, with the timer and write-behind running.
//!
//! The order of their requests is left to chance, so there is no model of the whole disk. Each thread keeps
//! files of its own in one directory, and notes what each fsync guarantees.

use std::thread;
use std::time::Duration;

use super::cuts::Effort;
use super::oracle::FileTree;
use super::rig::CrashRig;
use super::session::Transcript;
use super::{Proved, States, check_cuts};
use crate::disk::{Quirk, TestDisk};
use crate::fs::error::Result;
use crate::fs::format::FileKind;
use crate::fs::{FileSystem, InodeRef, NewFile, Options, RenameMode, User};
use crate::seeds::for_seeds;

const THREADS: u8 = 4;
const ROUNDS: u8 = 12;
const EFFORT: Effort = Effort { random_cuts: 1, second_cut_odds: 64, stride: 3 };
const JUNK: u8 = 0xff;
const PAUSE: Duration = Duration::from_micros(100);

/// What a thread's files hold at least, in every cut after this many requests.
#[derive(Clone, Copy, Debug, Default)]
struct Synced {
    requests: usize,
    log_bytes: usize,
    /// 0 until there is one.
    document_version: u8,
}

fn log_byte(thread: u8, offset: usize) -> u8 {
    100 + thread * 32 + (offset % 31) as u8
}

fn document(thread: u8, version: u8) -> Vec<u8> {
    vec![thread * ROUNDS + version; usize::from(version) * 2311 % 9000 + 1]
}

/// Appends to a log, replaces a document, and makes junk whose blocks others will reuse.
fn work(files: &FileSystem, disk: &TestDisk, thread: u8, seed: u64) -> Result<Vec<Synced>> {
    let (user, root, mut random) = (&User::ROOT, files.root(), fastrand::Rng::with_seed(seed));
    let [log_name, document_name, draft_name, junk_name] =
        ["log", "document", "draft", "junk"].map(|name| format!("{name} {thread}").into_bytes());
    // Recovery tells files apart by their owners.
    let create = |name: &[u8], round: u8, bytes: &[u8]| -> Result<InodeRef> {
        let owner = User { uid: u32::from(1 + thread * (ROUNDS + 1) + round), ..User::ROOT };
        let file = files.create(&owner, root, name, &NewFile::of(FileKind::File, 0o600))?.reference;
        files.write(user, file.inode(), 0, bytes).map(|_| file)
    };
    let log = create(&log_name, 0, b"")?;
    files.fsync(user, root)?;
    let (mut history, mut synced, mut log_bytes) = (Vec::new(), Synced::default(), 0);
    for round in 1..=ROUNDS {
        match random.u8(..4) {
            0 => {
                let draft = create(&draft_name, round, &document(thread, round))?;
                files.fsync(user, draft.inode())?;
                files.rename(user, (root, &draft_name), (root, &document_name), RenameMode::Replace)?;
                files.fsync(user, root)?;
                synced.document_version = round;
            }
            1 => {
                drop(create(&junk_name, round, &vec![JUNK; random.usize(..40_000)])?);
                thread::sleep(20 * PAUSE);
                files.unlink(user, root, &junk_name)?;
            }
            _ => {
                let end = log_bytes + random.choice([30, 3000, 30_000]).unwrap();
                let bytes: Vec<_> = (log_bytes..end).map(|offset| log_byte(thread, offset)).collect();
                log_bytes += files.write(user, log.inode(), log_bytes as u64, &bytes)?.bytes;
                if random.u8(..4) > 0 {
                    files.fsync(user, log.inode())?;
                    synced.log_bytes = log_bytes;
                }
            }
        }
        history.push(Synced { requests: disk.position(), ..synced });
    }
    Ok(history)
}

fn judge(tree: &FileTree, thread: u8, synced: Synced) -> Proved {
    let contents = |name| tree.get(&format!("{name} {thread}")).map(|seen| &seen.contents[..]);
    let log = contents("log").unwrap_or_default();
    let is_right = |(offset, &byte): (usize, &u8)| {
        byte == log_byte(thread, offset) || (byte == 0 && offset >= synced.log_bytes)
    };
    let is_version =
        |version| contents("document") == (version > 0).then(|| document(thread, version)).as_deref();
    let faulty = if log.len() < synced.log_bytes || !log.iter().enumerate().all(is_right) {
        "log"
    } else if !(synced.document_version..=ROUNDS).any(is_version) {
        "document"
    } else if contents("junk").unwrap_or_default().iter().any(|byte| ![0, JUNK].contains(byte)) {
        "junk"
    } else {
        return Ok(());
    };
    Err(format!("{faulty} {thread} is wrong after {synced:?}"))
}

fn prove(seed: u64, quirk: Quirk) -> Proved<States> {
    let is_set = |bit: u32| seed >> bit & 1 == 1;
    let (has_small_cache, has_head, is_volatile) = (is_set(0), is_set(1), is_set(2));
    let rig = CrashRig { has_small_cache, has_head, is_volatile, ..CrashRig::new(4096, 512) };
    let (start, disk) = rig.formatted(PAUSE);
    let options = Options { background_work: true, commit_interval: 10 * PAUSE, ..rig.options() };
    let files = FileSystem::mount(disk.clone(), options).unwrap();
    disk.arm(quirk);
    let history: Vec<_> = thread::scope(|scope| {
        let (files, disk) = (&files, &disk);
        let start = |thread| scope.spawn(move || work(files, disk, thread, seed << 8 | u64::from(thread)));
        let threads: Vec<_> = (0..THREADS).map(start).collect();
        threads.into_iter().map(|thread| thread.join().unwrap().unwrap()).collect()
    });
    files.close().unwrap();

    let judge_all = |tree: &FileTree, requests| {
        (0..THREADS).zip(&history).try_for_each(|(thread, history)| {
            let made = history.iter().rfind(|synced| synced.requests <= requests);
            judge(tree, thread, made.copied().unwrap_or_default())
        })
    };
    check_cuts(&Transcript { start, requests: disk.take(), first_cut: 0 }, judge_all, EFFORT)
}

#[test]
fn threads_that_sync_at_once_survive_every_cut() {
    for_seeds(0..8, |seed| println!("{} distinct crash states", prove(seed, Quirk::None).unwrap().len()));
}

#[test]
#[ignore = "long"]
fn soak_threads_that_sync_at_once_survive_every_cut() {
    for_seeds(8..400, |seed| drop(prove(seed, Quirk::None).unwrap()));
}

#[test]
fn lost_flushes_are_caught_among_threads() {
    assert!(prove(0, Quirk::IgnoresFlushes).is_err());
}

#[test]
fn a_thread_is_owed_what_it_synced() {
    let judge = |synced| judge(&FileTree::new(), 0, synced);
    assert!(judge(Synced::default()).is_ok());
    assert!(judge(Synced { log_bytes: 1, ..Synced::default() }).is_err());
    assert!(judge(Synced { document_version: 1, ..Synced::default() }).is_err());
}
