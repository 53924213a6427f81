//! `Trial`, on code that is wrong. `examples/save_settings.rs` has code that is right.

use std::fs::{self, File};
use std::io::Write;

use platterfs::{Trial, TrialVerdict};

/// Replaces a file, and ignores what its fsync says. It makes none unless `syncs`.
fn careless(syncs: bool) -> Trial {
    Trial::new(
        move |directory, output| {
            fs::write(directory.join("t"), "new")?;
            if syncs {
                File::open(directory.join("t"))?.sync_all().ok();
            }
            fs::rename(directory.join("t"), directory.join("f"))?;
            Ok(output.write_all(b"saved")?)
        },
        |directory, run| {
            let contents = fs::read_to_string(directory.join("f"))?;
            assert!(
                contents == "new" || contents == "old" && run.succeeded != Some(true),
                "f is {contents:?}"
            );
            Ok(())
        },
    )
    .setup(|directory| Ok(fs::write(directory.join("f"), "old")?))
}

/// Asserts a failure, and removes the images that it kept.
#[track_caller]
fn assert_fails(verdict: TrialVerdict, words: &str) {
    let report: serde_json::Value = serde_json::from_str(verdict.json()).unwrap();
    for finding in report["findings"].as_array().unwrap() {
        fs::remove_dir_all(std::path::Path::new(finding["image"].as_str().unwrap()).parent().unwrap())
            .unwrap();
    }
    assert!(!verdict.passed() && verdict.to_string().contains(words), "{verdict}");
}

#[test]
fn closures_are_tested_against_errors() {
    assert_fails(careless(true).jobs(2).faulttest().unwrap(), "fsync of t failed with EIO");
    assert!(careless(false).faulttest().unwrap().passed());
}

#[test]
fn closures_are_tested_against_power_cuts() {
    assert_fails(careless(false).crashtest().unwrap(), r#"f is """#);
    assert!(careless(true).crashtest().unwrap().passed());
}

#[test]
fn the_model_and_the_unit_decide_the_states() {
    assert!(careless(false).ext4_model().crashtest().unwrap().passed());
    let overwrite = Trial::new(
        |directory, _| Ok(File::options().write(true).open(directory.join("f"))?.write_all(&[1; 1024])?),
        |directory, _| match fs::read(directory.join("f"))? {
            bytes if bytes[0] == bytes[1023] => Ok(()),
            _ => Err("a mixture".into()),
        },
    )
    .setup(|directory| Ok(fs::write(directory.join("f"), [2; 1024])?));
    assert_fails(overwrite.crashtest().unwrap(), "a mixture");
    assert!(overwrite.clone().atomic_bytes(1024).crashtest().unwrap().passed());
    assert!(overwrite.atomic_bytes(0).crashtest().is_err());
}

#[test]
fn a_trial_that_can_test_nothing_is_an_error() {
    let error = careless(true).setup(|_| Err("no room".into())).faulttest().unwrap_err();
    assert!(error.to_string().contains("no room"), "{error}");
    assert!(careless(true).max_states(0).crashtest().is_err());
}
