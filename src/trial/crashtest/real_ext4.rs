//! Holds the ext4 model to real ext4, on a loop device over this crate's disk server.
//!
//! Each script runs once on ext4, while the server's writes are recorded. Every state that ext4 recovers from a cut of
//! those writes must be among the states that the model gives for the same script.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::{CrashPromises, CrashRules, crashtest};
use crate::as_root::require_root;
use crate::disk::remote::DiskServer;
use crate::disk::remote::net::{Listener, Stop};
use crate::disk::remote::sectors::Dialect;
use crate::disk::{Disk, Geometry, MemoryDisk, Recorded, TestDisk};
use crate::trial::harness::group::{ProcessGroup, wait_until};
use crate::trial::rig::TrialPlan;
use crate::trial::rig::phase::Phase;

const SETUP: &str = "mkdir d; echo old >f; echo old >g; head -c 8192 /dev/zero | tr '\\0' o >big";
const LOOK: &str =
    "echo $(find . -name lost+found -prune -o -type f -printf '%p:%m\\n' -exec cksum {} + -o -print | sort)";
const RUNS: [&str; 3] = [
    "echo new >t; sync t; mv t f; sync .; : >d/x; rm g; sync d",
    ": >a; echo more >>g; mkdir e; sync d; echo new >f; sync f",
    "head -c 12288 /dev/zero | tr '\\0' n | dd of=big bs=12288 iflag=fullblock conv=notrunc status=none; : >a; sync big",
];
const MORE_RUNS: [&str; 7] = [
    "echo new >t; mv t f; sync f; : >x; sync .",
    "chmod 600 f; mv g h; for n in f h; do echo new | dd of=$n conv=notrunc,fdatasync status=none; done",
    "truncate -s 100 big; sync big; echo new >f; sync f",
    "truncate -s 100 big; echo more >>big; sync big",
    "fallocate -p -o 100 -l 5000 big; : >x; sync .",
    "ln f d/l; mv d e; rm f; sync e; truncate -s 8192 g; echo x | dd of=g bs=4096 seek=1 conv=notrunc,fsync status=none",
    "echo more >>g; echo new | dd of=big conv=notrunc status=none; echo new | dd of=big bs=4096 seek=1 conv=notrunc oflag=dsync status=none",
];
const UNIT_BYTES: u64 = 4096;
const TIME_LIMIT: Duration = Duration::from_secs(120);

fn sh(directory: &Path, script: &str) -> String {
    let output =
        Command::new("timeout").args(["120", "sh", "-ec", script]).current_dir(directory).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn on_ext4(directory: &Path, image: &str, script: &str) -> String {
    sh(directory, &format!("mount -o loop {image} mnt; trap 'umount mnt' EXIT; (cd mnt; {script})"))
}

/// Runs `run` on ext4. Leaves the disk from before it as `before.img`, and returns the requests since.
fn record(directory: &Path, run: &str) -> Vec<Recorded> {
    let memory = Arc::new(MemoryDisk::new(Geometry::new(8, 512, UNIT_BYTES as u32).unwrap()));
    let recorder = Arc::new(TestDisk::new(memory.clone()).recording());
    let server = DiskServer::new(recorder.clone(), Dialect::default(), true);
    let (listeners, stop) = ([Listener::tcp("127.0.0.1:0", 0).unwrap()], Stop::new().unwrap());
    let address = listeners[0].to_string();
    thread::scope(|scope| {
        scope.spawn(|| server.listen(&listeners, Some(0), &stop).unwrap());
        let mut nbdfuse = Command::new("nbdfuse");
        nbdfuse.args(["-P", "pid", "raw/disk", &format!("nbd://{address}")]).current_dir(directory);
        let mut nbdfuse = ProcessGroup::spawn(&mut nbdfuse);
        let work = scope.spawn(|| {
            assert!(wait_until(TIME_LIMIT, || directory.join("pid").exists()), "nbdfuse did not start");
            sh(directory, "mkfs.ext4 -q -b 4096 -E nodiscard,lazy_itable_init=0 raw/disk");
            on_ext4(directory, "raw/disk", SETUP);
            let image = File::create(directory.join("before.img")).unwrap();
            image.set_len(memory.geometry().total_bytes()).unwrap();
            memory.each_written(|offset, bytes| image.write_all_at(bytes, offset)).unwrap();
            recorder.take();
            on_ext4(directory, "raw/disk", run);
            recorder.take()
        });
        let requests = work.join();
        let _ = Command::new("umount").arg("-l").arg(directory.join("raw")).status();
        let _ = nbdfuse.as_mut().map(ProcessGroup::kill);
        stop.request();
        requests.unwrap()
    })
}

/// What ext4 shows after each prefix of the writes, and with each write lost that no flush had yet saved.
fn real_states(directory: &Path, requests: &[Recorded]) -> BTreeSet<String> {
    let is_write = |&index: &usize| requests[index] != Recorded::Flush;
    let mut cuts = Vec::from_iter((0..requests.len()).filter(is_write).map(|last| (last + 1, None)));
    for lost in (0..requests.len()).filter(is_write) {
        let flush = (lost..requests.len()).find(|index| !is_write(index)).unwrap_or(requests.len());
        cuts.extend((flush > lost + 1).then_some((flush, Some(lost))));
    }
    let look = |(cut, lost): (usize, Option<usize>)| {
        fs::copy(directory.join("before.img"), directory.join("cut.img")).unwrap();
        let image = File::options().write(true).open(directory.join("cut.img")).unwrap();
        for (index, request) in requests[..cut].iter().enumerate() {
            if let Recorded::Write { first, bytes, .. } = request
                && Some(index) != lost
            {
                image.write_all_at(bytes, first.0 * UNIT_BYTES).unwrap();
            }
        }
        on_ext4(directory, "cut.img", LOOK).trim_end().to_owned()
    };
    cuts.into_iter().map(look).collect()
}

fn model_states(directory: &Path, run: &str) -> BTreeSet<String> {
    let (seen, shell) = (directory.join("seen"), |line: &str| Phase::Shell(line.into()));
    let plan =
        TrialPlan::new(Some(shell(SETUP)), shell(run), shell(&format!("{LOOK} >>'{}'", seen.display())));
    let report =
        crashtest(&plan, CrashRules { model: CrashPromises::Ext4, atomic_bytes: UNIT_BYTES }).unwrap();
    assert!(report.has_passed() && report.coverage.exhaustive, "{}\n{report}", report.opening);
    fs::read_to_string(seen).unwrap().lines().map(String::from).collect()
}

#[test]
fn every_state_of_real_ext4_is_one_that_the_model_allows_as_root() {
    assert_allowed(&RUNS);
}

#[test]
#[ignore = "it mounts ext4 some hundred times"]
fn soak_more_scripts_on_real_ext4_as_root() {
    assert_allowed(&MORE_RUNS);
}

fn assert_allowed(runs: &[&str]) {
    require_root();
    for run in runs {
        let scratch = tempfile::tempdir().unwrap();
        sh(scratch.path(), "mkdir raw mnt");
        let real = real_states(scratch.path(), &record(scratch.path(), run));
        let allowed = model_states(scratch.path(), run);
        assert!(real.len() > 2, "the cuts of `{run}` met no state in between: {real:#?}");
        assert!(real.is_subset(&allowed), "`{run}` left {:#?}", Vec::from_iter(real.difference(&allowed)));
    }
}
