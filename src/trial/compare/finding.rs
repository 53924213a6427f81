//! Differences, and how they are put to the user: what each side said, and a command that shows it again.

use std::fmt::Write;

use super::{Pair, focus};
use crate::trial::harness::printing::{printable, printf, quoted, say};

const SHOWN_DIFFERENCES: usize = 10;
const SHOWN_CHARACTERS: usize = 400;

/// One thing that the two sides disagree about. All of it is text that is safe to print.
pub struct Difference {
    pub what: String,
    pub subject: String,
    pub reference: String,
}

impl Difference {
    pub fn between(what: &str, subject: &str, reference: &str) -> Option<Self> {
        let [what, subject, reference] = [what, subject, reference].map(String::from);
        (subject != reference).then_some(Self { what, subject, reference })
    }
}

/// Whether `subject` agrees with `reference` in every word on which a second reference, `control`, does.
pub fn alike(subject: &str, reference: &str, control: &str) -> bool {
    if subject == reference || subject == control {
        return true;
    }
    if reference == control {
        return false;
    }
    let [mut subject, mut reference, mut control] = [subject, reference, control].map(str::split_whitespace);
    loop {
        match (subject.next(), reference.next(), control.next()) {
            (None, None, None) => return true,
            (Some(subject), Some(reference), Some(control))
                if subject == reference || reference != control => {}
            _ => return false,
        }
    }
}

pub fn report(heading: &str, differences: &[Difference]) {
    say(format_args!("DIFFERENT: {heading}"));
    for Difference { what, subject, reference } in differences.iter().take(SHOWN_DIFFERENCES) {
        let (subject, reference) = (clipped(subject), clipped(reference));
        say(format_args!("  {what}\n    subject:   {subject}\n    reference: {reference}"));
    }
    if differences.len() > SHOWN_DIFFERENCES {
        say(format_args!("  and at least {} more", differences.len() - SHOWN_DIFFERENCES));
    }
}

pub fn clipped(text: &str) -> String {
    text.char_indices().nth(SHOWN_CHARACTERS).map_or(text.into(), |(at, _)| format!("{}…", &text[..at]))
}

/// Prints a shell command that runs `compare ARGUMENTS` on the same sides, with `input` if there is any.
pub fn report_repeat(pair: &Pair, arguments: &str, input: Option<&[u8]>) {
    let mut command = format!("platterfs compare{}", focus::arguments());
    for (flag, side) in [("--subject", &pair.subject), ("--reference", &pair.reference)] {
        if let Some(directory) = side.given_directory() {
            let _ = write!(command, " {flag} {}", quoted(directory.as_os_str().as_encoded_bytes()));
        }
    }
    let command = format!("{command} {arguments}");
    say(format_args!("To see it again:\n{}", input.map_or(command.clone(), |input| fed(&command, input))));
}

/// `command` with `input`, which ends in a newline, on its standard input.
fn fed(command: &str, input: &[u8]) -> String {
    let Some(text) = printable(input) else {
        return format!("{} | {command}", printf(input));
    };
    let mut marker = String::from("END");
    while text.lines().any(|line| line == marker) {
        marker.push('_');
    }
    format!("{command} <<'{marker}'\n{text}{marker}")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shell(command: &str) -> Vec<u8> {
        assert!(printable(command.as_bytes()).is_some(), "{command:?}");
        std::process::Command::new("sh").args(["-c", command]).output().unwrap().stdout
    }

    #[test]
    fn any_bytes_survive_the_shell_and_stay_text() {
        for bytes in [&b"plain"[..], b"END\n$(id) 'q' \\", b"-\x1b[2J\xff%s'\\"] {
            assert_eq!(shell(&format!("printf %s {}", quoted(bytes))), bytes);
            let line = [bytes, b"\n"].concat();
            assert_eq!(shell(&fed("cat", &line)), line);
        }
    }

    #[test]
    fn only_words_that_vary_on_the_reference_are_excused() {
        assert!(alike("inode 7 mode 644", "inode 12 mode 644", "inode 13 mode 644"));
        assert!(!alike("inode 7 mode 600", "inode 12 mode 644", "inode 13 mode 644"));
        assert!(!alike("a  b", "a b", "a b"));
    }
}
