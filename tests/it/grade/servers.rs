//! `grade disk` and `grade files`.

use super::{Desk, assert_loses, each, rows};
use crate::support::{Outcome, Run};

fn mark(kind: &str, habits: &str) -> Outcome {
    let timeout = if habits.contains("hangs") || habits.contains("one-client") { "3s" } else { "30s" };
    let student = format!("python3 -S student.py {kind} $AT {habits}");
    Desk::new().sh(&format!("platterfs grade {kind} $AT --timeout {timeout} -- {student}")).run()
}

fn assert_full_marks(outcome: Outcome, dialect: &str) -> String {
    let table = assert_loses(outcome, "");
    assert!(table.lines().next().unwrap().contains(dialect) && rows(&table, "pass").len() >= 20, "{table}");
    table
}

#[test]
fn a_right_disk_server_gets_full_marks_in_each_dialect() {
    let dialects = [
        ("", "frames; `I` gives `8 32`; `R c s` gives 256 bytes; `W c s l data`"),
        ("yes-geometry 512 unended", "`Yes 8 32`; `R c s` gives 512 bytes"),
        ("lines hex", "256 bytes in hex; `W c s hex`"),
        ("linear", "`R index` gives 256 bytes; `W index l data`"),
        ("lines uncounted ignores unended", "`W c s data`"),
        ("lines banner prompt", "lines with a prompt"),
        ("lines padded 512", "gives 512 bytes"),
    ];
    each(&dialects, |(habits, dialect)| {
        assert!(rows(&assert_full_marks(mark("disk", habits), dialect), "pass").contains(&"restart"));
    });
}

#[test]
fn a_right_file_server_gets_full_marks_in_each_dialect() {
    let dialects = [
        ("login", "frames; `login 1`"),
        ("banner prompt unended no-users", "frames with a prompt; no login"),
        ("lines login bare ignores", "lines; `login 1`"),
        ("lines banner prompt", "lines with a prompt"),
        ("lines padded", "lines; no login"),
        ("lines prompt blank-line", "lines with a prompt"),
    ];
    each(&dialects, |(habits, dialect)| {
        assert!(rows(&assert_full_marks(mark("files", habits), dialect), "pass").contains(&"restart"));
    });
}

#[test]
fn our_own_servers_get_full_marks() {
    let disk = "disk $AT -- platterfs disk serve raw.img --cylinders 64 --sectors 16 --listen $AT";
    let files = "files $AT -- platterfs serve disk.img --listen $AT --trust";
    let runs = [
        (disk, "", "`W c s l data`"),
        (disk, "--hex --linear --yes-geometry", "in hex; `W index l data`"),
        (files, "", "frames; no login"),
        (files, "--prompt --resume --admin 1 --root-mode 777 --recursive-rmdir", "frames with a prompt"),
    ];
    each(&runs, |(command, flags, dialect)| {
        let script = format!("platterfs mkfs -q disk.img --size 4M; platterfs grade {command} {flags}");
        assert_eq!(rows(&assert_full_marks(Desk::new().sh(&script).run(), dialect), "skip"), [""; 0]);
    });
}

#[test]
fn a_bug_in_a_disk_server_loses_only_its_own_checks() {
    let bugs = [
        ("cuts-at-nul", "binary-nul"),
        ("lines cuts-at-nul", "binary-nul"),
        ("reads-to-nul 512", "read-length binary-nul"),
        ("keeps-tail", "short-write-zeros"),
        ("one-sector-more", "bounds-read-sector bounds-write-sector"),
        ("wrong-index", "addresses"),
        ("wraps", "addresses"),
        ("forgets", "restart"),
        ("one-client", "two-clients"),
    ];
    each(&bugs, |(habits, lost)| drop(assert_loses(mark("disk", habits), lost)));
}

#[test]
fn a_bug_in_a_file_server_loses_only_its_own_checks() {
    let bugs = [
        ("cuts-at-nul", "binary-nul"),
        ("lines keeps-tail", "write-shorter"),
        ("small-files", "large-file"),
        ("deletes-one-more", "delete delete-blocks"),
        ("lacks-d", "delete delete-past-end delete-blocks"),
        ("lacks-mk", "create"),
        ("lacks-mkdir", "mkdir"),
        ("format-keeps", "format"),
        ("lacks-f", "format"),
        ("one-directory", "clients-directories"),
        ("login no-permissions", "permission-write permission-remove"),
        ("forgets", "restart"),
    ];
    each(&bugs, |(habits, lost)| drop(assert_loses(mark("files", habits), lost)));
}

#[test]
fn a_request_that_is_missing_earns_nothing_for_its_refusals() {
    let gaps = [
        ("disk", "lacks-R lacks-W", "geometry unknown-request lost-client"),
        ("files", "lacks-cat lacks-rm lacks-rmdir lacks-cd lacks-d", "create list mkdir format"),
    ];
    each(&gaps, |(kind, habits, passed)| {
        let table = mark(kind, habits).exits(1);
        assert_eq!(rows(&table, "pass").join(" "), *passed, "{table}");
    });
}

#[test]
fn a_crash_or_a_hang_costs_one_check() {
    let bugs = [
        ("disk", "crashes-in-bounds", "bounds-read-sector", "exited with status 3"),
        ("files", "crashes-in-d", "delete", "the server closed the connection"),
        ("files", "login crashes-in-f", "format", "the server closed the connection"),
        ("files", "hangs-in-rmdir", "rmdir", "no reply in 3s"),
    ];
    each(&bugs, |(kind, habits, lost, words)| {
        let table = assert_loses(mark(kind, habits), lost);
        assert!(table.contains(words) && rows(&table, "pass").contains(&"restart"), "{table}");
    });
}

#[test]
fn what_cannot_run_counts_for_nothing() {
    let outcome =
        Desk::new().beside("python3 student.py files $AT crashes-in-d", "platterfs grade files $AT");
    let table = assert_loses(outcome, "delete");
    assert!(table.contains("the server is gone") && rows(&table, "skip").contains(&"mkdir"), "{table}");

    let outcome = Desk::new().sh("platterfs grade disk $AT -- sh -c 'echo no such file; exit 9'").run();
    assert!(outcome.stdout.starts_with("Score: 0 of 0") && outcome.stderr.contains("no such file"));
    outcome.refuses(2, "status 9");
}

#[test]
fn files_are_spared_and_the_wrong_program_is_not_marked() {
    let desk = Desk::new();
    desk.sh("platterfs mkfs disk.img --size 4M; echo mk work | platterfs shell disk.img; cp disk.img before")
        .succeeds();
    let disk_server = "platterfs disk serve disk.img --listen $AT";
    desk.beside(disk_server, "platterfs grade disk $AT").refuses(2, "--force");
    desk.beside(disk_server, "platterfs grade disk $AT -- sleep 600").refuses(2, "listening there already");
    desk.sh("cmp disk.img before; echo passwd root key | platterfs shell disk.img").succeeds();
    let file_server = "platterfs serve disk.img --listen $AT";
    desk.beside(file_server, "platterfs grade files $AT").refuses(2, "--login");
    let grade = "platterfs grade files $AT --login 'root key' --only permission-write";
    desk.beside(file_server, grade).refuses(2, "--force");
    assert_eq!(
        desk.beside(file_server, &format!("{grade} --force; {grade}")).exits(0).matches("2 of 2").count(),
        2
    );
}

#[test]
fn the_disk_clients_speak_lines_and_random_finds_the_usual_bugs() {
    let bugs =
        [("cuts-at-nul", "did not return"), ("keeps-tail", "did not return"), ("one-sector-more", "range")];
    each(&bugs, |(habit, words)| {
        let server = format!("python3 student.py disk $AT lines {habit}");
        Desk::new().beside(&server, "platterfs disk random $AT 400 --seed 1 --lines").refuses(1, words);
    });
    let script = "platterfs disk random $AT 400 --lines >/dev/null
        printf 'W 0 0 2 hi\\nR 0 0\\nW 0 0 3 a\\nZ\\n' | platterfs disk shell $AT --lines";
    assert_eq!(
        Desk::new().beside("python3 student.py disk $AT lines prompt", script).exits(1),
        "Yes\nYes hi\nNo (the count is 3, but only 1 bytes follow)\nNo (Unknown command)\n"
    );
}

#[test]
fn the_manual_turns_submissions_into_a_table() {
    let page = include_str!("../../../docs/students.md");
    let script = page.split("```sh\n").nth(1).unwrap().split("```").next().unwrap().replace("10356", "$AT");
    let desk = Desk::new();
    let hand_in = r#"for name in right cuts-at-nul; do
        mkdir -p submissions/$name; echo 'all:' >submissions/$name/Makefile
        printf '#!/bin/sh\nexec python3 ../../student.py disk $5 %s\n' $name >submissions/$name/BDS
    done; chmod +x submissions/*/BDS; mkdir submissions/empty"#;
    desk.sh(hand_in).succeeds();
    let table = desk.sh(&format!("set +e\n{script}")).succeeds();
    let shown = page.split("```text\n").nth(1).unwrap().split("```").next().unwrap();
    let scores = |table: &str| {
        let mut scores =
            Vec::from_iter(table.lines().map(|row| row.split_once("Score").unwrap().1.to_owned()));
        scores.sort();
        scores
    };
    assert_eq!(scores(&table), scores(shown));
}
