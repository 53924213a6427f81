//! `disk shell` and `disk random`.

use super::course_server::{self, Habit};
use super::rig::{Rig, SMALL};
use crate::support::{Run, eventually};

#[test]
fn the_shell_shows_text_dumps_and_reasons() {
    let rig = Rig::new();
    let _server = rig.serve(SMALL);
    let script = format!(
        "\u{feff}I\r\n\r\n# a comment\nW 0 0 5 hello\nW 0 0 3 ab\nR 0 0\nW 0 1 2 \x1b!\nR 1\nR 256 0\nW 0 0 {}\nW 0 0 {}\nE\nI\n",
        "x".repeat(257),
        "x".repeat(9000),
    );
    std::fs::write(rig.path("script"), script).unwrap();
    let output = rig.command("platterfs disk shell $TEXT <script").run().exits(1);
    let expected = "\
256 16
Yes
No (the count is 3, but only 2 bytes follow)
Yes hello
Yes
Yes
0000  1b 21 00 00 00 00 00 00 00 00 00 00 00 00 00 00  |.!..............|
0010  00 00 00 00 00 00 00 00 00 00 00 00 00 00 00 00  |................|
*
0100
No (cylinder \"256\" is out of range: the last is 255)
No (257 bytes do not fit a sector of 256)
No (the line is longer than any request)
Bye!
";
    assert_eq!(output, expected);
    rig.refuses("echo I | iconv -t UTF-32 | platterfs disk shell $TEXT", "UTF-16");
    rig.sh("platterfs disk shell $TEXT < <(yes I) | head -1");
}

#[test]
fn the_shell_edits_lines_and_remembers_them_at_a_terminal() {
    let rig = Rig::new();
    let _server = rig.serve(SMALL);
    let _terminal = rig.spawn("tmux -S tmux -f /dev/null -D");
    eventually("tmux starts", || rig.path("tmux").exists());
    let shows =
        |text: &str| eventually(text, || rig.sh("tmux -S tmux capture-pane -p").trim_end().ends_with(text));
    let press = |keys: &str| rig.sh(&format!("tmux -S tmux send-keys {keys}"));
    rig.sh("tmux -S tmux new-session -d bash -c 'for run in 1 2; do platterfs disk shell $TEXT; done'");
    shows("disk>");
    press("'0 0 2 hi' C-a 'W ' Enter");
    shows("W 0 0 2 hi\nYes\ndisk>");
    press("C-d");
    shows("requests\ndisk>");
    press("Up BSpace o Enter");
    shows("W 0 0 2 ho\nYes\ndisk>");
    assert!(rig.read("disk.img").starts_with(b"ho\0"));
}

#[test]
fn random_repeats_with_its_seed_in_any_dialect() {
    let runs = ["", "--hex --linear"].map(|dialect| {
        let rig = Rig::new();
        let _server = rig.serve(&format!("{SMALL} {dialect}"));
        let output = rig.sh("platterfs disk random $TEXT 200 --seed 7");
        assert_ne!(output, rig.sh("platterfs disk random $TEXT 200 --seed 8"));
        rig.sh("platterfs disk random $TEXT 1000000 | head -1");
        output
    });
    assert_eq!(runs[0], runs[1]);
    let count = |mark: &str| runs[0].lines().filter(|line| line.contains(mark)).count();
    let (reads, writes, checked) = (count("R "), count("W "), count("as written"));
    assert!(reads + writes == 200 && checked > 20);
    let totals =
        format!("200 requests with seed 7: {reads} reads, {writes} writes, {checked} checked, 0 wrong\n");
    assert!(runs[0].ends_with(&totals), "{}", runs[0]);
}

#[test]
fn random_catches_a_server_that_forgets() {
    let rig = Rig::new();
    course_server::start(rig.text, 256, "Yes", Habit::Forgetful);
    rig.refuses("platterfs disk random $TEXT 50 --seed 1", "did not return what was written");
}

#[test]
fn mkfs_says_why_it_reads_a_slow_server() {
    let rig = Rig::new();
    let _server = rig.serve("--cylinders 64 --sectors 16 -o seek-delay=10ms");
    assert!(rig.sh("platterfs mkfs tcp://$TEXT 2>&1").contains("to see that it is blank"));
}

#[test]
fn random_spares_a_formatted_disk_unless_forced() {
    for format in ["platterfs mkfs disk.img --size 4M", "truncate -s 4M disk.img; mkfs.ext4 -q disk.img"] {
        let rig = Rig::new();
        rig.sh(&format!("{format}; cp disk.img before"));
        let _server = rig.serve("");
        rig.refuses("platterfs disk random $TEXT 20 --seed 1", "--force");
        rig.sh("cmp disk.img before; platterfs disk random $TEXT 20 --seed 1 --force");
        assert!(rig.read("disk.img") != rig.read("before"));
    }
}
