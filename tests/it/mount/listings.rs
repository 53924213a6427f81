//! Which listings come with their files' attributes.

use std::fs;

use crate::support::{Disk, Run};

#[test]
fn a_walk_by_names_makes_no_inodes_and_a_later_one_with_stat_few_lookups() {
    let disk = Disk::new("--size 64M");
    let mount = disk.mount("");
    mount
        .sh("for d in $(seq 60); do mkdir $d; seq -f $d/%g 20 | xargs touch; done; mkfifo 60/pipe")
        .succeeds();
    let [names, sizes] = ["find . -printf '%p %y\\n'", "find . -printf '%p %i %s %m\\n'"];
    let expected = [names, sizes].map(|script| mount.sh(script).succeeds());
    mount.unmount();

    let log = disk.image.with_file_name("log");
    let lookups = || fs::read_to_string(&log).unwrap().matches("] lookup ").count();
    let mount = disk.mount(&format!("log={}", log.display()));
    assert_eq!(mount.sh(names).succeeds(), expected[0]);
    assert_eq!(lookups(), 0);
    mount.sh("stat 1/1").succeeds();
    assert_eq!(lookups(), 0, "the first directories came with attributes");
    mount.sh("stat 50/1").succeeds();
    assert_eq!(lookups(), 1, "the later ones came without");
    assert_eq!(mount.sh(sizes).succeeds(), expected[1]);
    assert!(lookups() < 100, "{} lookups for 1,200 files", lookups());
}
