//! The modes, owners, ACLs, capabilities and times of the states that crashtest builds.

use super::states::states;
use super::{assert_says, crashtest};
use crate::support::{Run, Scratch, require_root};

/// Grants `cap_net_raw`.
const SET_CAPABILITY: &str = "setfattr -n security.capability -v 0x0100000200200000000000000000000000000000";
const SHOW_CAPABILITY: &str = "getfattr -m security f | grep -c capability";

/// With nothing lost, the files are as the run itself saw them at its end.
#[track_caller]
fn assert_rebuilt(setup: &str, run: &str) -> String {
    let look = "for f in $(find . | sort); do stat -c '%n %a %u %g %F' $f; lsattr -d $f; getfattr -hd -m - -e hex $f | sort; done";
    let (scratch, run) = (Scratch::new(), format!(r#"set -e; {run}; {look} >"$OLDPWD/live""#));
    let check = format!(r#"test -e "$OLDPWD/built" || {look} >"$OLDPWD/built""#);
    crashtest(&scratch, setup, &run, &check).args(["--max-states", "12"]).succeeds();
    let [live, built] = ["cat live", "cat built"].map(|command| scratch.sh(command).succeeds());
    assert_eq!(built, live);
    live
}

#[test]
fn a_file_keeps_the_acl_that_it_inherited_and_gains_no_other() {
    let inherits = "setfacl -d -m u:7:rwx d";
    let (plain, with_default) = ("mkdir d e", format!("mkdir d e; {inherits}"));
    for (setup, run, acl_count) in [
        (plain, format!("{inherits}; echo 1 >d/f; mkdir d/s; : >d/s/g"), 5),
        (&with_default, ": >d/f; mkdir d/s; chmod 600 d/f; mv d/f d/s e".into(), 4),
        (&with_default, ": >e/f; mkdir e/s; mv e/f e/s d".into(), 1),
        (&with_default, ": >d/f; : >d/g; setfacl -k d; setfacl -b d/g".into(), 1),
    ] {
        assert_eq!(assert_rebuilt(setup, &run).matches("posix_acl").count(), acl_count, "{run}");
    }
}

#[test]
fn chattr_flags_come_and_go_as_in_the_run_as_root() {
    require_root();
    let setup = "mkdir d; echo 1 | tee log f >/dev/null; chattr +a log d; chattr +i f; chattr +d d";
    let seen = assert_rebuilt(setup, "echo 2 >>log; : >d/new; chattr -i f; mv f g; : >h; chattr +i h");
    let flagged = seen.lines().filter(|line| line.starts_with('-')).map(|line| line.replace('-', ""));
    assert_eq!(Vec::from_iter(flagged), ["e .", "ade ./d", "de ./d/new", "e ./g", "ie ./h", "ae ./log"]);
}

#[test]
fn capabilities_and_setuid_come_and_go_as_in_the_run_as_root() {
    require_root();
    let capable = format!("echo 1 >f; {SET_CAPABILITY} f");
    for (setup, run, is_capable) in [
        ("", format!("echo 1 >f; chown 5:6 f; chmod 6755 f; {SET_CAPABILITY} f"), true),
        (&capable, "chmod 4700 f; setfattr -n user.a -v 1 f; touch f".into(), true),
        (&capable, "chmod 4700 f; chown 0 f".into(), false),
        ("", format!("{capable}; echo 2 >>f"), false),
        ("", format!("{capable}; chown 5 f"), false),
    ] {
        assert_eq!(assert_rebuilt(setup, &run).contains("security.capability"), is_capable, "{run}");
    }
}

#[test]
fn chmod_and_chown_are_lost_independently_as_root() {
    require_root();
    let (setup, look) = (": >f; chmod 644 f", "stat -c '%a %u %g' f");
    for run in ["chmod 600 f; chown 5 f", "chown 5 f; chmod 600 f"] {
        assert_eq!(states(setup, run, look), ["600 0 0", "600 5 0", "644 0 0", "644 5 0"]);
    }
    assert_eq!(states(setup, "chown 5 f; chgrp 6 f", look), ["644 0 0", "644 0 6", "644 5 0", "644 5 6"]);
    let output =
        crashtest(&Scratch::new(), setup, "chmod 600 f; chown 5 f", &format!("{look} | grep -v '644 5'"))
            .run()
            .exits(1);
    assert_says(&output, &["LOST  chmod f", "kept  chown f"]);
}

#[test]
fn a_chown_that_survives_takes_privileges_away_as_root() {
    require_root();
    let setup = format!(": >f; chmod 4755 f; {SET_CAPABILITY} f");
    let run = "chmod 755 f; setfattr -x security.capability f; chown 5 f";
    let look = format!("stat -c '%u %a' f; {SHOW_CAPABILITY}");
    assert_eq!(states(&setup, run, &look), ["0 4755 0", "0 4755 1", "0 755 0", "0 755 1", "5 755 0"]);
}

#[test]
fn times_and_attributes_bring_no_lost_chmod_back() {
    let setup = ": >f; chmod 644 f; touch -d @1 f";
    assert_eq!(
        states(setup, "chmod 600 f; touch -d @5 f", "stat -c '%a %Y' f"),
        ["600 1", "600 5", "644 1", "644 5"]
    );
    let look = "stat -c %a f; getfattr --only-values -n user.a f";
    assert_eq!(
        states(setup, "chmod 600 f; setfattr -n user.a -v x f", look),
        ["600", "600 x", "644", "644 x"]
    );
}

#[test]
fn times_that_were_synced_survive_and_lost_steps_take_theirs_along() {
    let look = "stat -c '%n %y %z' . d d/old d/new kept";
    let run = format!(r#"echo 2 >>d/old; echo 1 >d/t; mv d/t d/new; rm gone; sync d/* d .; {look} | cksum"#);
    let check = format!(r#"test ! -s "$PLATTERFS_OUTPUT" || {look} | cksum | cmp - "$PLATTERFS_OUTPUT""#);
    crashtest(&Scratch::new(), "mkdir d; echo 1 >d/old; : >kept; ln kept gone", &run, &check).succeeds();
    assert_eq!(
        states("touch -d @5 f", "echo 1 >>f", "stat -c %s f; stat -c %Y f | grep -x 5"),
        ["0 5", "2", "2"]
    );
}

#[test]
fn a_directory_keeps_a_time_that_was_set_until_its_names_change() {
    for directory in [".", "d"] {
        let run = format!("touch -d @5 {directory}; sync {directory}; : >{directory}/f");
        let look = format!("ls {directory} | grep f; stat -c %Y {directory} | grep -x 5");
        assert_eq!(states("mkdir d", &run, &look), ["", "5", "f"]);
    }
}
