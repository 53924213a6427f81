//! The sessions in the manual are run, and must print what it shows.

use crate::support::{Run, Scratch};

/// A line without its numbers and spacing, which follow from where the allocator put things.
fn shape(line: &str) -> String {
    line.chars().filter(|character| !character.is_ascii_digit() && !character.is_whitespace()).collect()
}

/// In a `console` block `$ ` starts a command, and `...` stands for lines that are left out.
fn run_sessions(page: &str) {
    let scratch = Scratch::new();
    let sessions = page.split("```console").skip(1).map(|rest| rest.split("```").next().unwrap());
    let steps: Vec<_> = sessions.flat_map(|session| session.split("\n$ ").skip(1)).collect();
    assert!(steps.len() > 3);
    for step in steps {
        let (command, shown) = step.split_once('\n').unwrap_or((step, ""));
        let outcome = scratch.sh(&format!("umask 022; {command}")).run();
        assert!(outcome.stderr.is_empty() && (outcome.code == 0 || command.contains("fsck")), "{outcome:#?}");
        let mut printed = outcome.stdout.lines().map(shape);
        let is_picture = |line: &str| line.split(' ').any(|word| word.len() == 64);
        for line in shown.lines().filter(|&line| line != "..." && !is_picture(line)) {
            assert!(
                printed.any(|printed| printed == shape(line)),
                "no {line:?} from {command}:\n{}",
                outcome.stdout
            );
        }
    }
}

#[test]
fn the_page_on_repair() {
    run_sessions(include_str!("../../../docs/repair.md"));
}
