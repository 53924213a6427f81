//! Exactly which states crashtest shows to a check.

use super::{assert_says, crashtest};
use crate::support::{Run, Scratch};

/// What `look` prints in each state, as one line each, sorted. The states are not merged here.
#[track_caller]
pub fn states(setup: &str, run: &str, look: &str) -> Vec<String> {
    let scratch = Scratch::new();
    crashtest(&scratch, setup, run, &format!(r#"echo $({look}) >>"$OLDPWD/seen""#)).succeeds();
    scratch.sh("sort seen").succeeds().lines().map(String::from).collect()
}

const NAMES: &str = "find . -mindepth 1 -printf '%P\\n' | sort";

#[test]
fn unrelated_names_are_lost_independently() {
    assert_eq!(states("", ": >a; : >b", NAMES), ["", "a", "a b", "b"]);
}

#[test]
fn a_rename_is_atomic_and_changes_of_one_name_stay_in_order() {
    assert_eq!(states("mkdir d; : >a", "mv a d/b; mv d/b c", NAMES), ["a d", "c d", "d d/b"]);
}

#[test]
fn a_directory_goes_only_after_its_entries_and_takes_new_ones_with_it() {
    assert_eq!(states("mkdir d; : >d/f", "mv d/f f; rmdir d", NAMES), ["d d/f", "d f", "f"]);
    assert_eq!(states("mkdir e; : >e/f", "mkdir d; mv e d", NAMES), ["", "d d/e d/e/f", "d e e/f", "e e/f"]);
}

#[test]
fn no_directory_ends_up_inside_itself() {
    assert_eq!(states("mkdir -p a/b", "mv a/b b; mv a b/a", NAMES), ["a a/b", "a b", "b b/a"]);
}

#[test]
fn an_fsync_saves_its_own_file_or_directory_and_nothing_else() {
    let look = r#"grep -q done "$PLATTERFS_OUTPUT" && grep -r '' . | sort"#;
    let after_done = |setup, run| {
        states(setup, run, look).into_iter().filter(|state| !state.is_empty()).collect::<Vec<_>>()
    };
    let run = "echo 1 >>a; printf 1 | dd of=b conv=notrunc; sync a; echo done";
    assert_eq!(after_done("echo 0 >a; echo 0 >b", run), ["./a:0 ./a:1 ./b:0", "./a:0 ./a:1 ./b:1"]);
    let run = "echo 1 >d/a; echo 2 >e/b; sync d/a e/b d; echo done";
    assert_eq!(after_done("mkdir d e", run), ["./d/a:1", "./d/a:1 ./e/b:2"]);
}

#[test]
fn a_write_is_kept_lost_torn_or_only_its_size() {
    let run = "head -c 1024 /dev/zero | tr '\\0' n | dd of=f bs=1024 iflag=fullblock conv=notrunc";
    let look = "stat -c %s f; tr '\\0' z <f | tr -s a-z";
    assert_eq!(
        states("printf o >f", run, look),
        ["1 n", "1 o", "1024 n", "1024 nz", "1024 oz", "1024 ozn", "512 n"]
    );
}

#[test]
fn a_truncation_or_a_hole_can_leave_only_its_zeros_in_a_page() {
    let (setup, look) = ("head -c 8192 /dev/zero | tr '\\0' o >f", "stat -c %s f; tr '\\0' z <f | tr -s a-z");
    assert_eq!(states(setup, "truncate -s 100 f", look), ["100 o", "8192 o", "8192 ozo"]);
    assert_eq!(states(setup, "truncate -s 4096 f", look), ["4096 o", "8192 o"]);
    assert_eq!(states(setup, "fallocate -p -o 100 -l 8092 f", look), ["8192 o", "8192 oz", "8192 ozo"]);
}

#[test]
fn links_modes_attributes_times_and_holes_are_rebuilt() {
    let run = "ln f g; ln -s f s; mkfifo p; chmod 604 f; setfattr -n user.a -v 1 f; fallocate -p -l 2 f; \
               truncate -s 6 f; touch -d @5 f; sync f .; echo done";
    let look = r#"grep -q done "$PLATTERFS_OUTPUT" && { stat -c '%h %a %Y' g; readlink s; stat -c %F p;
                  getfattr --only-values -n user.a g; tr '\0' z <g; }"#;
    let scratch = Scratch::new();
    let check = format!(r#"echo $({look}) >>"$OLDPWD/seen""#);
    crashtest(&scratch, "printf abcd >f", run, &check).args(["--max-states", "40"]).succeeds();
    assert_eq!(scratch.sh("grep . seen").succeeds(), "2 604 5 f fifo 1zzcdzz\n");
}

#[test]
fn output_is_ordered_exactly_against_the_steps() {
    let run = "echo 1; mkdir a; sync .; echo 2 >/dev/stdout; echo unseen >&2; echo 3; rmdir a";
    let expected = ["", "1", "1 2 3", "1 2 3 a", "1 2 a", "1 a"];
    assert_eq!(states("", run, r#"cat "$PLATTERFS_OUTPUT"; ls"#), expected);
}

#[test]
fn what_a_check_changes_is_gone_before_the_next() {
    let check = r#"! test -e mark && touch mark && rm kept && ! grep x "$PLATTERFS_OUTPUT" && echo x >"$PLATTERFS_OUTPUT""#;
    crashtest(&Scratch::new(), ": >kept", ": >a; : >b", check).succeeds();
}

#[test]
fn too_many_states_are_sampled_by_the_seed() {
    let sample = |seed| {
        let scratch = Scratch::new();
        let mut command = crashtest(&scratch, "", "touch $(seq 30)", r#"echo $(ls) >>"$OLDPWD/seen""#);
        let output = command.args(["--max-states", "20", "--seed", seed]).succeeds();
        assert_says(&output, &[&format!("Sampling 20 with --seed {seed}"), "20 sampled states"]);
        scratch.sh("cat seen").succeeds()
    };
    assert_eq!(sample("7"), sample("7"));
    assert_ne!(sample("7"), sample("8"));
}

#[test]
fn a_sample_finds_one_missing_fsync_in_a_long_run() {
    let run = "for n in $(seq 100); do echo $n >$n; [ $n = 57 ] || sync $n; sync .; echo $n; done";
    let check = r#"for n in $(cat "$PLATTERFS_OUTPUT"); do [ -s $n ] || exit 1; done"#;
    let output = crashtest(&Scratch::new(), "", run, check).args(["--max-states", "30"]).run().exits(1);
    assert_says(&output, &["LOST  write 3 bytes to 57", "No fsync of 57 had", "57 is empty"]);
}
