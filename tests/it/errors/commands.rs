//! The flags, the report, the runs that cannot be tested, and the page that walks through them.

use super::{IGNORES_ERRORS, OLD, OLD_OR_NEW, RETRIES_FSYNC, assert_finds, faulttest, report};
use crate::support::{Run, Scratch};

#[test]
fn what_cannot_be_tested_is_no_verdict() {
    let scratch = Scratch::new();
    for (run, check, words) in [
        ("echo new >f; exit 3", "true", "the run exited with status 3"),
        ("true", "true", "no call that could fail"),
        ("echo new >f", "false", "can judge nothing"),
        (r#"mkdir "$OLDPWD/once" && echo new >f"#, "true", "no later run made the calls"),
    ] {
        faulttest(&scratch, OLD, run, check).run().refuses(2, words);
    }
}

#[test]
fn a_run_that_is_wrong_without_a_fault_fails() {
    assert_finds(OLD, "echo wrong >f", OLD_OR_NEW, &["none none"]);
}

#[test]
fn a_run_that_hangs_after_an_error_fails() {
    let run = "{ mkdir d || sleep 1000; } && { mkdir e || sleep 1000; }";
    let report = report(faulttest(&Scratch::new(), OLD, run, "true").arg("--timeout=2s"), 1);
    assert_eq!(report["findings"][0]["run_status"], 124, "{report:#}");
    assert_eq!((&report["findings"][0]["states"], &report["findings"][1]), (&4.into(), &().into()));
}

#[test]
fn a_sample_reaches_one_fsync_among_many_writes() {
    let run = format!("for n in $(seq 300); do echo $n >>log.$n || exit; done; {RETRIES_FSYNC}");
    let report = report(faulttest(&Scratch::new(), OLD, &run, OLD_OR_NEW).arg("--max-states=4"), 1);
    assert_eq!(report["coverage"]["states"], 4);
    assert_eq!(report["coverage"]["exhaustive"], false);
}

#[test]
fn jobs_change_no_finding_and_a_finding_rebuilds_its_state() {
    let scratch = Scratch::new();
    let [alone, beside] = ["--jobs=1", "--jobs=3"]
        .map(|jobs| report(faulttest(&scratch, OLD, IGNORES_ERRORS, OLD_OR_NEW).args([jobs, "--steps"]), 1));
    let causes = |report: &serde_json::Value| -> Vec<_> {
        report["findings"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| (it["cause"].clone(), it["states"].clone()))
            .collect()
    };
    assert_eq!((causes(&alone), &alone["coverage"]), (causes(&beside), &beside["coverage"]));
    assert_eq!(alone["steps"][2]["process"], "sync");
    let rebuild = alone["findings"][2]["command"].as_str().unwrap();
    let mount = rebuild.rsplit(' ').next().unwrap();
    let script = format!("{rebuild}; cat {mount}/f; platterfs unmount {mount}");
    assert_eq!(scratch.sh(&script).succeeds(), "\0\0\0\0");
}
