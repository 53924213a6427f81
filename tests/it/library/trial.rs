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
    // A `File` that is dropped ignores what its close says.
    assert_fails(careless(false).faulttest().unwrap(), "close of t failed with EIO");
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
fn a_recovery_is_cut_and_its_panic_is_shown_once() {
    let scratch = crate::support::Scratch::new();
    let trial = Trial::new(
        |directory, _| Ok(fs::write(directory.join("dirty"), "")?),
        |directory, _| {
            assert!(!fs::read(directory.join("f"))?.is_empty(), "f is empty");
            Ok(())
        },
    )
    .setup(|directory| Ok(fs::write(directory.join("f"), "old")?))
    .recover(|directory| match fs::remove_file(directory.join("dirty")) {
        Ok(()) => Ok(fs::write(directory.join("f"), "new")?),
        Err(_) => Ok(()),
    });
    let verdict = trial.findings(scratch.path()).crashtest().unwrap();
    assert!(verdict.junit().contains("<failure message=\"in a second cut"), "{verdict}");
    assert_eq!(
        verdict.to_string().matches("| panicked at tests/it/library/trial.rs").count(),
        1,
        "{verdict}"
    );
    assert!(scratch.join("report.txt").exists());
}

#[test]
fn a_thread_that_reports_before_its_sync_returns_is_found() {
    let trial = Trial::new(
        |directory, output| {
            let mut file = File::options().append(true).open(directory.join("f"))?;
            file.write_all(b"x")?;
            let syncer = std::thread::spawn(move || file.sync_all());
            std::thread::sleep(std::time::Duration::from_millis(50));
            output.write_all(b"saved")?;
            Ok(syncer.join().unwrap()?)
        },
        |directory, run| match fs::read(directory.join("f"))? {
            bytes if bytes != b"x" && !run.output.is_empty() => Err("a lost record".into()),
            _ => Ok(()),
        },
    );
    assert_fails(
        trial.setup(|directory| Ok(fs::write(directory.join("f"), "")?)).crashtest().unwrap(),
        "a lost record",
    );
}

#[test]
fn a_server_and_the_children_of_a_step_end_with_it() {
    static CHILDREN: std::sync::Mutex<Vec<u32>> = std::sync::Mutex::new(Vec::new());
    let pid = |directory: &std::path::Path| {
        fs::read_to_string(directory.join("pid")).ok()?.trim().parse::<u32>().ok()
    };
    let is_alive = |pid: u32| fs::exists(format!("/proc/{pid}")).unwrap();
    let trial = Trial::new(
        move |directory, _| {
            let child = std::process::Command::new("sleep").arg("600").spawn()?;
            CHILDREN.lock().unwrap().extend([child.id(), pid(directory).unwrap()]);
            Ok(())
        },
        |_, _| Ok(()),
    );
    let ready = move |directory: &std::path::Path| {
        Ok(pid(directory).filter(|&it| is_alive(it)).map(drop).ok_or("not yet")?)
    };
    assert!(trial.server("echo $$ >pid; exec sleep 600", ready).crashtest().unwrap().passed());
    assert_eq!(Vec::from_iter(CHILDREN.lock().unwrap().iter().map(|&pid| is_alive(pid))), [false; 2]);
}

#[test]
fn damage_and_a_real_file_system_are_there_for_closures_too() {
    assert!(careless(true).file_system("platterfs").max_states(10).crashtest().unwrap().passed());
    assert!(careless(true).file_system("vfat").crashtest().is_err());
    let trial = Trial::new(
        |directory, _| Ok(fs::write(directory.join("f"), "1")?),
        |_, run| run.damaged.as_ref().map_or(Ok(()), |path| Err(format!("harm to {path:?}").into())),
    );
    assert_fails(trial.damage().faulttest().unwrap(), r#"harm to "f""#);
}

#[test]
fn a_trial_that_can_test_nothing_is_an_error() {
    let error = careless(true).setup(|_| Err("no room".into())).faulttest().unwrap_err();
    assert!(error.to_string().contains("no room"), "{error}");
    assert!(careless(true).max_states(0).crashtest().is_err());
}
