//! `platterfs disk schedule`, and charts as SVG files.

use crate::support::{Disk, Run, Scratch, platterfs};

fn schedule(words: &str) -> std::process::Command {
    let mut command = platterfs();
    command.args(["disk", "schedule"]).args(words.split(' '));
    command
}

#[test]
fn the_manuals_exercise_has_the_manuals_answers() {
    let page = include_str!("../../../docs/drive.md");
    let (words, rest) = page.split_once("$ platterfs disk schedule ").unwrap().1.split_once('\n').unwrap();
    assert_eq!(schedule(words).succeeds(), rest.split("```").next().unwrap());
}

#[test]
fn a_seed_gives_one_exercise_and_a_quiz_no_answers() {
    let (quiz, answers) = (schedule("--seed 7 --quiz").succeeds(), schedule("--seed 7").succeeds());
    assert!(quiz.lines().take(2).eq(answers.lines().take(2)), "{quiz}{answers}");
    assert_eq!([quiz.matches("total").count(), answers.matches("total").count()], [0, 6]);
    assert_ne!(answers, schedule("--seed 8").succeeds());
    assert!(schedule("--seed 7 --cylinders 1").succeeds().ends_with("total 0\n"));
}

#[test]
fn a_long_queue_is_served_by_the_rule_alone() {
    let requests: Vec<String> = (0..300).rev().map(|cylinder| cylinder.to_string()).collect();
    let line =
        schedule(&format!("--cylinders 300 --head 0 --scheduler sstf {}", requests.join(","))).succeeds();
    assert!(line.ends_with("total 299\n"), "{line}");
}

#[test]
fn an_exercise_is_read_as_the_textbook_prints_it() {
    let answer = "clook  2296 1212 2069  total 2087\n";
    let flags = "--cylinders 5,000 --head 2,150 --scheduler C-LOOK";
    assert_eq!(schedule(&format!("{flags} 2,069, 1,212, 2,296")).succeeds(), answer);
    let saved = "\u{feff}# the queue\r\n2069; 1212\r\n\r\n2296\r\n";
    for file in ["-", "/dev/stdin"] {
        assert_eq!(
            schedule(&format!("{flags} {file}")).start_with_input(saved.as_bytes()).wait().exits(0),
            answer
        );
    }
    schedule(&format!("{flags} 1,212")).run().refuses(2, "write 1212 or 1 212");
}

#[test]
fn an_impossible_exercise_is_refused() {
    schedule("--head 53 200").run().refuses(2, "no cylinder 200");
    schedule("--head 200 5").run().refuses(2, "no cylinder 200");
    schedule("--head 53 x").run().refuses(2, "whole number");
    schedule("--head 53").run().refuses(2, "CYLINDER");
    schedule("--head 53 --up --down 5").run().refuses(2, "--down");
}

fn texts_of(scratch: &Scratch, file: &str) -> String {
    let script = "import sys, xml.etree.ElementTree as tree
svg = tree.parse(sys.argv[1]).getroot()
assert svg.tag == '{http://www.w3.org/2000/svg}svg' and not svg.findall('.//{*}script')
print(*(text.text for text in svg.findall('.//{*}text')), sep='\\n')";
    scratch.sh(r#"PYTHONUTF8=1 python3 -c "$0" "$1""#).args([script, file]).succeeds()
}

#[test]
fn charts_are_saved_as_sound_svg_files() {
    let disk = Disk::new("--size 8M");
    let mount = disk.mount("profile=hdd,clock=virtual,trace=<script>&.trace");
    mount.sh("seq 50000 >'<script>&'").succeeds();
    mount.unmount();
    let scratch = &disk.scratch;
    let files = scratch.sh("platterfs report ./*.trace --svg slides").succeeds();
    assert_eq!(files.lines().count(), 5, "{files}");
    files.lines().for_each(|file| assert!(texts_of(scratch, file).contains("<script>&.trace")));

    scratch.sh("platterfs disk schedule --head 53 98 37 --svg a.svg; platterfs disk schedule --head 53 98 37 --quiz --svg q.svg").succeeds();
    assert!(texts_of(scratch, "a.svg").contains("fcfs: 106 cylinders"));
    assert!(!texts_of(scratch, "q.svg").contains("106"));
    scratch.sh("platterfs disk schedule --seed 1 --svg disk.img").run().refuses(1, "other than text");
    disk.assert_clean();
}
