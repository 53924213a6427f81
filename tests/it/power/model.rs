//! Holds the ext4 model to real ext4: each state that `--fs ext4` shows must be one that `--model ext4` allows,
//! or says that it has not covered.

use std::collections::BTreeSet;
use std::ops::Range;

use fastrand::Rng;

use super::crashtest;
use crate::support::{Run, Scratch, for_seeds, require_root};

const SETUP: &str = "mkdir d; echo old >f; echo old >g; head -c 8192 /dev/zero | tr '\\0' o >big";
const LOOK: &str = "echo $(find . -type f -printf '%p:%m\\n' -exec cksum {} + -o -print | sort)";
/// Writes `$3` bytes of `$1` at the offset `$2` of the file `$4`, with more options for dd.
const PUT: &str = "put() { head -c $3 /dev/zero | tr '\\0' $1 | dd of=$4 seek=$2 bs=1M oflag=seek_bytes iflag=fullblock \
                   conv=notrunc status=none $5; }";
const RUNS: [&str; 3] = [
    "put n 0 5000 f; : >x; sync .",
    "echo new >t; sync t; mv t f; sync .; : >d/x; rm g; sync d",
    "fallocate -l 4 t; put n 0 4 t; mv t f; sync .",
];
const MORE_RUNS: [&str; 9] = [
    ": >a; echo more >>g; mkdir e; sync d; echo new >f; sync f",
    "put n 0 12288 big; : >a; sync big",
    "echo new >t; mv t f; sync f; : >x; sync .",
    "chmod 600 f; mv g h; put n 0 4 f conv=fdatasync; put n 0 4 h conv=fdatasync",
    "truncate -s 100 big; sync big; echo new >f; sync f",
    "truncate -s 100 big; echo more >>big; sync big",
    "fallocate -p -o 100 -l 5000 big; : >x; sync .",
    "ln f d/l; mv d e; rm f; sync e; truncate -s 8192 g; put x 4096 2 g conv=fsync",
    "echo more >>g; put n 0 4 big; put n 4096 4 big oflag=dsync",
];

/// A few calls on a few files. Some of them may fail, and on both sides alike.
fn random_run(seed: u64) -> String {
    let mut random = Rng::with_seed(seed);
    let mut call = |letter: char| {
        let [file, other] = [(); 2].map(|()| random.choice(["f", "big", "t", "t", "d/x"]).unwrap());
        let (offset, length) =
            (random.choice([0, 0, 4, 4096]).unwrap(), random.choice([4, 4096, 5000]).unwrap());
        match random.u8(..14) {
            0..=2 => format!("put {letter} {offset} {length} {file}"),
            3 => format!("echo {letter} >>{file}"),
            4 => format!("echo {letter} >{file}"),
            5 => format!("fallocate -o {offset} -l {length} {file}"),
            6 => format!("truncate -s {length} {file}"),
            7 | 8 => format!("mv {file} {other}"),
            9 => format!("rm {file}"),
            10 => format!("ln {file} {other}"),
            11 => format!("sync -d {file}"),
            12 => format!("sync {file}"),
            _ => "sync .".into(),
        }
    };
    Vec::from_iter(('a'..='e').map(&mut call)).join("; ") + "; : >end"
}

fn states(run: &str, flags: [&str; 3]) -> (BTreeSet<String>, String) {
    let (scratch, check) = (Scratch::new(), format!(r#"{LOOK} >>"$OLDPWD/seen""#));
    let output = crashtest(&scratch, SETUP, &format!("{PUT}; {run}"), &check).args(flags).succeeds();
    (scratch.sh("cat seen").succeeds().lines().map(String::from).collect(), output)
}

#[track_caller]
fn assert_allowed(run: &str, real_states: &str) {
    let (real, _) = states(run, ["--fs=ext4", "--max-states", real_states]);
    let (mut allowed, output) = states(run, ["--model=ext4", "--atomic-bytes=4096", "--max-states=5000"]);
    assert!(output.contains("Covered: every state") && real.len() > 1, "`{run}` showed {real:#?}\n{output}");
    // A pass says that it leaves this out, and on a busy machine ext4 does it.
    if !real.is_subset(&allowed)
        && output.split_whitespace().collect::<Vec<_>>().join(" ").contains("a commit that overtakes")
    {
        allowed = states(run, ["--model=posix", "--atomic-bytes=4096", "--max-states=5000"]).0;
    }
    assert!(real.is_subset(&allowed), "`{run}` left {:#?}", Vec::from_iter(real.difference(&allowed)));
}

fn assert_random_runs_allowed(seeds: Range<u64>, real_states: &str) {
    for_seeds(seeds, |seed| assert_allowed(&random_run(seed), real_states));
}

#[test]
fn every_state_of_real_ext4_is_one_that_the_model_allows_as_root() {
    require_root();
    RUNS.iter().for_each(|run| assert_allowed(run, "20"));
    assert_random_runs_allowed(0..2, "20");
}

#[test]
#[ignore = "it mounts ext4 some thousand times"]
fn soak_more_programs_on_real_ext4_as_root() {
    require_root();
    MORE_RUNS.iter().for_each(|run| assert_allowed(run, "100"));
    assert_random_runs_allowed(2..60, "60");
}
