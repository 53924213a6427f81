//! The lines beside a pass describe the run that has passed.

use super::findings::report;

#[test]
fn a_pass_names_just_what_this_run_has_left_uncovered() {
    let mapping = r#"python3 -Sc "import mmap, os; m = mmap.mmap(os.open('f', 2), 0); m[0] = 1; m.flush()""#;
    let cases = [
        (mapping, "true", "stores to a mapping"),
        ("mkdir a; sync .; mkdir b; seq 2", "true", "all 2 lines of output came at the end"),
        ("mkdir a", ": >repaired", "cuts during the check"),
    ];
    let not_covered =
        |run, check| report(["echo old >f", run, check], &[], 0)["coverage"]["not_covered"].to_string();
    let plain = not_covered("mkdir a; sync .; echo 1; mkdir b; echo 2", "cat f");
    for (run, check, words) in cases {
        assert!(not_covered(run, check).contains(words) && !plain.contains(words), "{words}");
    }
}

#[test]
fn the_mount_is_in_no_directory_for_temporary_files() {
    report(["", ": >f", r#"case $(pwd -P) in /tmp/* | "$TMPDIR"/*) false; esac"#], &[], 0);
}
