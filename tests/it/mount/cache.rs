//! The course's cache experiment.

use crate::support::{Disk, Run, Scratch};

#[test]
fn the_page_on_the_cache_prints_what_it_shows() {
    let page = include_str!("../../../docs/cache.md");
    let blocks = |kind: &str| -> String {
        let opening = format!("```{kind}\n");
        page.split(&opening).skip(1).filter_map(|rest| rest.split("```").next()).collect()
    };
    assert_eq!(Scratch::new().sh(&blocks("sh")).succeeds(), blocks("text"));
}

#[test]
fn each_miss_is_one_block_read_and_a_delay_changes_nothing() {
    let disk = Disk::new("--size 4M");
    let mount = disk.mount("");
    mount.sh("for name in a b c; do seq 500 >$name; done").succeeds();
    mount.unmount();
    let misses = |options: &str| {
        let mount = disk.mount(&format!("noatime,readahead=0,{options}"));
        mount.command("stats").arg("--reset").succeeds();
        let script = format!("printf 'cat %s\\n' a b c a b c | platterfs shell {}", mount.path().display());
        Scratch::new().sh(&script).succeeds();
        let misses = mount.stat("cache_misses");
        assert_eq!(mount.stat("bytes_read"), misses * 1024.0, "with {options}");
        mount.unmount();
        misses
    };
    let smallest = misses("cache=1K");
    assert_eq!(misses("cache=1K,seek-delay=1us,clock=virtual"), smallest);
    // Three files of two blocks each are read twice, or once.
    assert!(smallest >= 12.0 && misses("cache=1M") <= 8.0);
}
