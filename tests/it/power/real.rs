//! `--fs`: real file systems, whose disks are cut.

use super::verdicts::OLD_OR_NEW;
use super::{assert_says, crashtest};
use crate::support::{OrdinaryUser, Run, Scratch, require_root};

const SAFE: &str = "echo new >t; sync t; mv t f; sync .; echo saved";
const UNSAFE: &str = "echo new >t; sync t; mv t f; echo saved";

#[track_caller]
fn assert_both_verdicts(name: &str) {
    let scratch = Scratch::new();
    let test = |run| {
        crashtest(&scratch, "echo old >f", run, OLD_OR_NEW).args(["--fs", name, "--max-states=12"]).run()
    };
    test(SAFE).exits(0);
    assert_says(&test(UNSAFE).exits(1), &["f holds \"old\\n\", its old contents", "| saved"]);
    test("cat f").refuses(2, "the run changed nothing");
    scratch.sh("find . -type f -size +1024k | cmp - /dev/null").succeeds();
}

#[test]
fn ext4_gives_both_verdicts_as_root() {
    require_root();
    assert_both_verdicts("ext4");
}

#[test]
#[ignore = "the kernel may lack them"]
fn soak_xfs_and_btrfs_give_both_verdicts_as_root() {
    require_root();
    assert_both_verdicts("xfs");
    assert_both_verdicts("btrfs");
}

#[test]
fn platterfs_gives_both_verdicts_and_hears_of_syncfs() {
    assert_both_verdicts("platterfs");
    let (scratch, run) = (Scratch::new(), "echo new >t; mv t f; sync -f .; echo saved");
    crashtest(&scratch, "echo old >f", run, OLD_OR_NEW)
        .args(["--fs=platterfs", "--max-states=12"])
        .succeeds();
}

#[test]
fn only_the_kernels_file_systems_need_root() {
    let user = OrdinaryUser::new();
    let test = |name| {
        user.sh(&format!("platterfs crashtest --fs {name} --max-states 4 --run ': >f' --check true")).run()
    };
    test("platterfs").exits(0);
    test("xfs").refuses(2, "--fs xfs needs root");
}
