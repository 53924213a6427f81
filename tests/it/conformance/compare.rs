//! `platterfs compare` finds no difference in platterfs, finds real ones elsewhere, and tidies up.

use std::fs;

use super::volume::{EXT4, FUSE2FS, Volume, expect};
use crate::support::{Scratch, for_seeds, require_root};

/// A directory to run compare in. Each run is checked for files and mounts left behind.
struct Desk(Scratch);

impl Desk {
    fn new() -> Self {
        let desk = Self(Scratch::new());
        expect(0, desk.0.path(), "mkdir -m 1777 tmp one two");
        desk
    }

    fn script(&self, name: &str, text: impl AsRef<[u8]>) -> &Self {
        fs::write(self.0.path().join(name), text).unwrap();
        self
    }

    #[track_caller]
    fn expect(&self, status: i32, command: &str) -> String {
        let printed = expect(status, self.0.path(), &format!("export DESK=$PWD TMPDIR=$PWD/tmp\n{command}"));
        assert_eq!(expect(0, self.0.path(), "find tmp one two -mindepth 1"), "", "{printed}");
        printed
    }
}

/// Compares two directories of the same file system, which needs no mount.
const TWO_DIRECTORIES: &str = "platterfs compare --subject one --reference two";

/// The command that a finding ends with.
fn repeat_command(printed: &str) -> &str {
    let (_, rest) = printed.split_once("To see it again:\n").expect(printed);
    rest.split_once("\nEND\n").map_or(rest, |(command, _)| &rest[..command.len() + "\nEND\n".len()])
}

fn random_calls_agree(arguments: &str, count: u32) {
    require_root();
    let printed = Desk::new().expect(0, &format!("platterfs compare --random {count} {arguments}"));
    assert!(printed.ends_with(&format!("no difference in {count} calls\n")), "{printed}");
    assert!(!printed.contains("platterfs has a coarse") && !printed.contains("root alone"), "{printed}");
    assert!(!printed.contains("chattr is left out"), "{printed}");
}

#[test]
fn random_calls_find_no_difference_as_root() {
    random_calls_agree("--seed 1", 40_000);
}

#[test]
#[ignore = "long"]
fn soak_a_million_random_calls_find_no_difference_as_root() {
    random_calls_agree("", 1_000_000);
}

#[test]
fn rare_corners_match_too_as_root() {
    require_root();
    Desk::new().expect(0, "platterfs compare --replay \"$TESTS/it/conformance/quirks.steps\"");
}

#[test]
fn ext4_does_not_differ_from_itself_as_root() {
    require_root();
    let ext4 = Volume::new(EXT4, "256M");
    random_calls_agree(&format!("--seed 2 --subject {}", ext4.mount_point().display()), 10_000);
}

#[test]
fn a_difference_in_fuse2fs_is_shrunk_to_steps_that_show_it_again_as_root() {
    require_root();
    let (desk, fuse2fs) = (Desk::new(), Volume::new(FUSE2FS, "256M"));
    let subject = fuse2fs.mount_point().display().to_string();
    for_seeds(1..4, |seed| {
        let printed =
            desk.expect(1, &format!("platterfs compare --random 2000 --seed {seed} --subject {subject}"));
        let again = repeat_command(&printed);
        assert!(again.lines().count() <= 8, "{printed}");
        assert!(desk.expect(1, again).contains("DIFFERENT"));
    });
    assert_eq!(fuse2fs.run("ls -A mnt"), "lost+found\n");
}

#[test]
fn a_script_that_differs_is_shrunk_to_the_lines_that_matter_as_root() {
    require_root();
    let (desk, fuse2fs) = (Desk::new(), Volume::new(FUSE2FS, "64M"));
    desk.script(
        "dates.sh",
        "mkdir d\nfor n in 1 2; do\n  echo $n >d/$n\ndone\ntouch -d @1.5 f\nls d\nstat -c %.1Y f\n",
    );
    let printed =
        desk.expect(1, &format!("platterfs compare dates.sh --subject {}", fuse2fs.mount_point().display()));
    assert!(printed.contains("subject:   \"1.0\"\n    reference: \"1.5\""), "{printed}");
    assert!(
        repeat_command(&printed).ends_with("<<'END'\ntouch -d @1.5 f\nstat -c %.1Y f\nEND\n"),
        "{printed}"
    );
    desk.expect(1, repeat_command(&printed));
}

#[test]
fn layout_and_time_are_not_differences_as_root() {
    require_root();
    let desk = Desk::new();
    desk.script("looks.sh", "mkdir d; cd d; touch $(seq 30); echo x >f; ln f g; mktemp -p ..; pwd\nls -lai; ls -f; find .; du -a; df .; date +%N");
    assert!(desk.expect(0, "platterfs compare looks.sh").contains("same: looks.sh (exit 0)"));
    desk.script("fills.sh", "cat /dev/zero >f; echo $?; stat -c %s f; rm f");
    desk.expect(0, "platterfs compare fills.sh");
}

#[test]
fn every_kind_of_difference_is_seen() {
    let desk = Desk::new();
    let changes = [
        ("exit 3", "ending"),
        ("echo x", "standard output"),
        ("echo x >&2", "standard error"),
        ("touch new", "./new: status"),
        ("rm f", "./f: status"),
        ("chmod 0 f", "./f: status"),
        ("echo b >f", "./f: contents"),
        ("printf x | dd of=huge bs=1 seek=5G conv=notrunc status=none", "./huge: contents"),
        ("touch -m -d @5 f", "./f: mtime"),
        ("ln -sf y l", "./l: target"),
        ("ln -f f g", "./g: same file as"),
        ("setfattr -n user.a -v b f", "./f: attribute user.a"),
    ];
    for (change, expected) in changes {
        desk.script(
            "s",
            format!(
                "echo a | tee f >g; ln -s x l; truncate -s 6G huge; case $PWD in */one/*) {change};; esac"
            ),
        );
        let printed = desk.expect(1, &format!("{TWO_DIRECTORIES} s"));
        assert!(printed.contains(expected), "{change}: {printed}");
    }
}

#[test]
fn a_random_name_hides_no_difference() {
    let desk = Desk::new();
    let start =
        "d=$(mktemp -d -p .); echo a >$d/f; t=$(mktemp XXXXXXXX); ln $t $(mktemp -u XXXXXXXX); ln $t m";
    for (change, expected) in [
        ("echo b >$d/f", "./*/f: contents"),
        ("chmod 755 $d", "./*: status"),
        ("rm $d/f", "./*/f: number of files"),
        ("touch $d/g", "./*/*: number of files"),
    ] {
        desk.script("s", format!("{start}; case $PWD in */one/*) {change};; esac"));
        let printed = desk.expect(1, &format!("{TWO_DIRECTORIES} s"));
        assert!(printed.contains(expected), "{change}: {printed}");
    }
    let printed = desk.script("s", start).expect(0, &format!("{TWO_DIRECTORIES} s"));
    assert!(!printed.contains("note"), "{printed}");
    let printed =
        desk.script("s", format!("{start}; echo $d >$d/f")).expect(0, &format!("{TWO_DIRECTORIES} s"));
    assert!(printed.contains("note: 1 path with a random name could not be compared"), "{printed}");
}

#[test]
fn order_is_left_out_only_for_names_in_the_final_tree() {
    let desk = Desk::new();
    let lists = "touch a b; case $PWD in */one/*) ls -r;; *) ls;; esac";
    desk.script("s", lists).expect(0, &format!("{TWO_DIRECTORIES} s"));
    let printed = desk.script("s", format!("{lists}; rm a b")).expect(1, &format!("{TWO_DIRECTORIES} s"));
    assert!(printed.contains("note: the same lines came in another order"), "{printed}");
    desk.script("s", format!("{lists} | sort; rm a b")).expect(0, &format!("{TWO_DIRECTORIES} s"));
}

#[test]
fn short_lines_and_short_words_take_little_memory() {
    let desk = Desk::new();
    for (status, script) in [
        (0, "yes '' | head -c 2000000; echo $$"),
        (0, "yes a | head -c 2000000 | tr '\\n' ' '; echo $$"),
        (1, "case $PWD in */one/*) yes / | head -c 600000;; *) yes . | head -c 500000;; esac"),
    ] {
        desk.script("s", script).expect(status, &format!("ulimit -d 32768; {TWO_DIRECTORIES} s"));
    }
}

#[test]
fn a_script_that_cannot_run_hides_neither_the_others_nor_a_difference() {
    let desk = Desk::new();
    desk.script("neither", "./absent")
        .script("fine", "true")
        .script("half", "case $PWD in */one/*) ./absent;; esac");
    assert!(
        desk.expect(2, &format!("{TWO_DIRECTORIES} neither fine"))
            .contains("1 same, 0 different, 1 not compared")
    );
    assert!(
        desk.expect(1, &format!("{TWO_DIRECTORIES} neither half"))
            .contains("0 same, 1 different, 1 not compared")
    );
}

#[test]
fn a_shrunken_script_cannot_write_outside_its_work_directory() {
    let desk = Desk::new();
    desk.script("s", "place=.\necho x >\"${place:-$DESK}/made\"\ncase $PWD in */one/*) cat \"${place:-$DESK}/made\";; esac\n");
    desk.expect(1, &format!("{TWO_DIRECTORIES} s"));
    assert!(!desk.0.path().join("made").exists());
}

#[test]
fn a_script_saved_on_windows_runs_as_a_clean_one_does() {
    let desk = Desk::new();
    desk.script("beside", "status=7\n");
    desk.script("s", "\u{feff}#!/bin/bash\r\n\r\n. \"${0%/*}/beside\"\r\n[[ -d . ]] && exit $status\r\n");
    assert!(desk.expect(0, &format!("{TWO_DIRECTORIES} s")).contains("(exit 7)"));
}

#[test]
fn an_ordinary_user_needs_a_reference_and_is_told_what_it_is_as_root() {
    require_root();
    let (desk, ext4) = (Desk::new(), Volume::new(EXT4, "256M"));
    ext4.run("chmod 777 mnt");
    desk.expect(0, "cp \"$(command -v platterfs)\" .");
    let compare = "setpriv --reuid 601 --regid 601 --groups 700 ./platterfs compare --random 4000 --seed 3";
    assert!(desk.expect(2, compare).contains("--reference DIR"));
    let printed =
        desk.expect(0, &format!("{compare} --subject {0} --reference {0}", ext4.mount_point().display()));
    assert!(printed.contains("reference: ext4 at /"), "{printed}");
    assert_eq!(ext4.run("ls -A mnt"), "lost+found\n");
}

#[test]
fn an_interrupt_leaves_nothing_behind_as_root() {
    require_root();
    let desk = Desk::new();
    desk.script("s", "exec 3>open; sleep 1000 & kill -INT $PPID; wait");
    assert!(desk.expect(2, "platterfs compare s").ends_with("platterfs: interrupted\n"));
    // The calls are under way once one of its children has a work directory open.
    let random = r#"platterfs compare --random 100000000 >log &
        is_playing() { [[ $(for pid in $(cat /proc/$!/task/*/children); do readlink /proc/$pid/fd/*; done) = */work* ]]; }
        until grep -qs seed log && is_playing; do kill -0 $!; sleep 0.01; done
        kill $!; wait $!"#;
    desk.expect(2, random);
}

#[test]
fn bad_input_gets_one_line_and_exit_2() {
    let desk = Desk::new();
    desk.script("s", "true").script("binary", b"\x7fELF\0").script("foreign", "#!/no/such/shell\n");
    desk.script("escapes", "mkdir path=a mode=755\nunlink path=a/../../b\n").script("unknown", "reboot\n");
    desk.script("absent-command", "./absent").script("not-executable", "touch f; ./f");
    let cases = [
        ("missing", "missing: No such file"),
        ("one", "one: Is a directory"),
        ("binary", "binary: holds NUL bytes"),
        ("/dev/zero", "limit of 1 MiB"),
        ("foreign", "cannot run /no/such/shell"),
        ("absent-command", "could not run on either side (exit 127): "),
        ("not-executable", "could not run on either side (exit 126): "),
        ("--random 1 --timeout 1s", "cannot be used with"),
        ("--replay unknown --timeout 1s", "cannot be used with"),
        ("--replay escapes", "escapes: line 2: path: `..` may only follow a name"),
        ("--replay unknown", "line 1: unknown call `reboot`"),
    ];
    let commands = cases.map(|(arguments, message)| (format!("{TWO_DIRECTORIES} {arguments}"), message));
    let sides =
        [("absent", "absent: No such file"), ("s", "not a directory"), ("/proc", "cannot make a directory")];
    let sides = sides
        .map(|(side, message)| (format!("platterfs compare s --reference two --subject {side}"), message));
    for (command, message) in commands.into_iter().chain(sides) {
        let printed = desk.expect(2, &format!("{command} >/dev/null"));
        assert!(printed.contains(message) && printed.lines().count() == 1, "{command}: {printed}");
    }
}
