//! `platterfs explain`, checked against the counters, `inspect` and the files themselves.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::support::{Disk, Mount, Run};

const HDD: &str = "profile=hdd,clock=virtual,commit=600";

fn story(mount: &Mount, script: &str) -> Value {
    serde_json::from_str(&mount.command("explain").args(["--json", "--", "sh", "-ec", script]).succeeds())
        .unwrap()
}

fn steps<'a>(story: &'a Value, sort: &str) -> Vec<&'a Value> {
    story["steps"].as_array().unwrap().iter().filter(|step| step["step"] == sort).collect()
}

fn blocks_of(step: &Value) -> std::ops::Range<u64> {
    let first = step["block"].as_u64().unwrap();
    first..first + step["blocks"].as_u64().unwrap()
}

#[test]
fn a_greeting_fits_one_screen_in_order_and_is_durable() {
    let disk = Disk::new("--size 64M");
    let mount = disk.mount(&format!("{HDD},volatile"));
    mount.sh("echo earlier >unrelated").succeeds();
    let text = mount.command("explain").args(["--", "sh", "-c", "echo hi >greeting"]).succeeds();
    assert!(text.lines().count() < 24 && text.lines().all(|line| line.chars().count() <= 80), "{text}");
    assert!(!text.contains("unrelated"), "{text}");
    let mut rest = &text[..];
    for words in
        ["create /greeting", "3 bytes", "greeting -> inode", "1 bit set", "record,", "the commit point"]
    {
        rest = rest.split_once(words).unwrap_or_else(|| panic!("no {words:?} in its place:\n{text}")).1;
    }
    mount.command("powercut").succeeds();
    mount.wait();
    assert_eq!(disk.mount("").sh("cat greeting").succeeds(), "hi\n");
}

/// Directories and extent trees of several levels, on small blocks, over several commits.
#[test]
fn what_is_told_adds_up_to_what_is_there() {
    let disk = Disk::new("--size 6M");
    let mount = disk.mount(HDD);
    let (mut names, mut mapped, mut used) = (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
    let grow = "mkdir d; for n in $(seq 400); do : >d/name-$n; done; sync d; mv d/name-7 d/seven
                for n in $(seq 0 2 120); do echo | dd of=holes bs=1K seek=$n conv=notrunc status=none; done";
    for script in [grow, "rm d/name-1*; truncate -s 20K holes", "rm -r d holes; mkdir d; : >holes"] {
        mount.sh("sync .; platterfs stats . --reset").succeeds();
        let story = story(&mount, script);
        for (name, total) in story["totals"].as_object().unwrap() {
            assert_eq!(total.as_f64().unwrap(), mount.stat(name), "{name}");
        }
        assert_eq!(steps(&story, "write").len() as f64, mount.stat("writes"));
        assert_eq!(steps(&story, "flush").len() as f64, mount.stat("flushes"));
        fn apply<T: Ord>(set: &mut BTreeSet<T>, item: T, is_added: bool) {
            assert!(if is_added { set.insert(item) } else { set.remove(&item) }, "told twice, or never made");
        }
        for step in steps(&story, "entry").into_iter().filter(|step| step["directory"]["path"] == "/d") {
            apply(&mut names, step["name"].as_str().unwrap().to_owned(), step["effect"] == "added");
        }
        for step in steps(&story, "extent") {
            blocks_of(step).for_each(|block| apply(&mut mapped, block, step["effect"] == "added"));
        }
        for step in steps(&story, "bitmap").into_iter().filter(|step| step["bitmap"] == "used") {
            blocks_of(step).for_each(|block| apply(&mut used, block, step["set"] == true));
        }
        assert_eq!(names, mount.sh("ls d").succeeds().lines().map(String::from).collect());
        let map = disk.scratch.sh("platterfs inspect disk.img map --json").succeeds();
        let map: Value = serde_json::from_str(&map).unwrap();
        let data = map["runs"].as_array().unwrap().iter().filter(|run| run["role"] == "data");
        assert_eq!(mapped, data.flat_map(blocks_of).collect());
        assert!(used.is_superset(&mapped));
    }
}

#[test]
fn files_have_the_names_of_the_moment_and_names_stay_text() {
    let disk = Disk::new("--size 8M");
    let mount = disk.mount(HDD);
    mount.sh("mkdir -p a/b; echo old >a/b/f").succeeds();
    let script = r#"echo new >>a/b/f; ln a/b/f g; mv a c; : >"$(printf 'x\033[2J\n\377')""#;
    let text = mount.command("explain").args(["--all", "--", script]).succeeds();
    for words in ["write /a/b/f", "link /a/b/f as /g", "rename /a as /c", r"create /x\x1b[2J\n\xff"] {
        assert!(text.contains(words) && !text.contains('\x1b'), "no {words:?} in\n{text}");
    }
}

#[test]
fn large_work_is_summed_up_and_a_checkpoint_takes_it_home() {
    let disk = Disk::new("--size 8M");
    let mount = disk.mount(HDD);
    let script = "for n in $(seq 100); do echo $n >f$n; done";
    let text = mount.command("explain").args(["--checkpoint", "--", script]).succeeds();
    assert!(text.lines().count() < 24 && text.contains("create x 100") && text.contains("--all"), "{text}");
    assert!(text.split_once("in a checkpoint").unwrap().1.contains("home"), "{text}");
    let text = mount.command("explain").args(["--all", "--", "rm f*"]).succeeds();
    assert_eq!(text.matches(": freed").count(), 100, "{text}");
}

#[test]
fn failures_keep_their_codes_and_paths_mean_what_they_say() {
    let disk = Disk::new("--size 8M");
    let mount = disk.mount(HDD);
    let explain = |words: &str| disk.scratch.sh(&format!("platterfs explain {words}")).run();
    disk.scratch.sh("echo outside >notes").succeeds();
    assert!(explain("mnt -- cp notes mnt/").exits(0).contains("create /notes"));
    assert!(explain("mnt -- 'touch made; exit 7'").exits(7).contains("create /made"));
    assert!(explain("mnt -- true").exits(0).starts_with("Nothing"));
    explain("mnt -- no-such-program").refuses(127, "cannot run no-such-program");
    explain("mnt").refuses(2, "COMMAND");
    explain(". -- touch never").refuses(1, "no platterfs");
    assert!(!disk.scratch.join("never").exists());
    disk.scratch.sh("platterfs fault mnt add flush-error").succeeds();
    let outcome = explain("mnt -- touch lost");
    assert!(outcome.stdout.contains("FAILED") && !outcome.stdout.contains("commit point"), "{outcome:#?}");
    outcome.refuses(1, "could not be made durable");
    drop(mount);
}

#[test]
fn beside_many_cached_files_a_story_has_its_stores_and_leaves_the_other_pages() {
    let disk = Disk::new("--size 64M");
    let mount = disk.mount("");
    mount.sh("for n in $(seq 1000); do head -c 4096 /dev/zero >$n; done").succeeds();
    let calls = |script: &str| {
        let story = story(&mount, script);
        Vec::from_iter(
            steps(&story, "operation")
                .iter()
                .map(|step| format!("{} {}", step["call"], step["file"]["path"])),
        )
    };
    assert_eq!(calls("cat 1000 2 >/dev/null"), [r#""read" "/1000""#]);
    let store = "python3 -c 'import mmap, os; mmap.mmap(os.open(\"1\", os.O_RDWR), 4096)[0] = 1'";
    assert!(calls(store).contains(&r#""write" "/1""#.into()));
}
