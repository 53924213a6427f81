//! Compares what scripts print, leaving out what depends on layout or time.
//!
//! Output is free text, so most of that is found by experiment: a word that differs between two runs on the
//! reference proves nothing. What two runs on one file system have in common is recognised by its shape:
//! the order of a listing, the block total and directory sizes of `ls -l`, and the figures of `du` and `df`.
//!
//! An output stays one string, since a line may be as short as a byte and there may be millions.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, Instant};

use similar::{Algorithm, DiffTag};

use crate::trial::compare::finding::{Difference, alike};

const ALIGNMENT_LIMIT: Duration = Duration::from_secs(2);
/// How many lines are aligned, from the first that differs, when one output has more than the other.
const ALIGNED_LINES: usize = 1 << 16;
/// No more differences than this are looked for in one stream.
const DIFFERENCE_LIMIT: usize = 1000;
/// Where `ls -l` has the size, counting words from 0.
const SIZE_COLUMN: usize = 4;

/// What helps to tell what a line of output is.
pub struct OutputHints {
    /// The names in the final tree.
    pub names: BTreeSet<String>,
    /// Other programs print a number, a tab and a name too.
    pub runs_du: bool,
}

/// Compares the lines of the subject, the reference and the control.
pub fn differences(stream: &str, outputs: [&str; 3], hints: &OutputHints) -> Vec<Difference> {
    if outputs[0] == outputs[1] {
        return Vec::new();
    }
    let as_printed = outputs.map(|text| without_layout(text, hints));
    let found = line_by_line(stream, &as_printed);
    if found.is_empty() {
        return found;
    }
    let found_when_sorted =
        line_by_line(stream, &as_printed.map(|text| with_listings_sorted(&text, &hints.names)));
    if found_when_sorted.len() < found.len() { found_when_sorted } else { found }
}

/// Whether two outputs have the same lines in another order.
pub fn is_reordered(subject: &str, reference: &str) -> bool {
    let add = |sum: u64, line: &str| {
        let mut hasher = DefaultHasher::new();
        line.hash(&mut hasher);
        sum.wrapping_add(hasher.finish())
    };
    let sum = |text: &str| text.split('\n').fold(0, add);
    subject != reference && subject.len() == reference.len() && sum(subject) == sum(reference)
}

fn lines(text: &str) -> impl DoubleEndedIterator<Item = &str> {
    text.split_terminator('\n')
}

/// Each line of these texts ends in a newline.
fn line_by_line(stream: &str, [subject, reference, control]: &[String; 3]) -> Vec<Difference> {
    let [subject_count, reference_count, control_count] =
        [subject, reference, control].map(|text| lines(text).count());
    let control = if control_count == reference_count { control } else { reference };
    let differ = |at: usize, mine: Option<&str>, theirs: Option<&str>| {
        let quote = |line: Option<&str>| line.map_or("no such line".into(), |line| format!("\"{line}\""));
        Difference::between(&format!("{stream}, line {}", at + 1), &quote(mine), &quote(theirs))
    };
    let side_by_side = lines(subject).zip(lines(reference).zip(lines(control))).enumerate();
    let mut unlike = side_by_side.filter(|(_, (mine, (theirs, control)))| !alike(mine, theirs, control));
    if subject_count == reference_count {
        let found = unlike.filter_map(|(at, (mine, (theirs, _)))| differ(at, Some(mine), Some(theirs)));
        return found.take(DIFFERENCE_LIMIT).collect();
    }
    let shorter_count = subject_count.min(reference_count);
    let start = unlike.next().map_or(shorter_count, |(at, _)| at);
    let ends = lines(subject).rev().zip(lines(reference).rev()).take(shorter_count - start);
    let settled = start + ends.take_while(|(mine, theirs)| mine == theirs).count();
    let [subject, reference, control] =
        [(subject, subject_count), (reference, reference_count), (control, reference_count)].map(
            |(text, count)| Vec::from_iter(lines(text).skip(start).take(ALIGNED_LINES.min(count - settled))),
        );
    let is_cut = subject_count.max(reference_count) - settled > ALIGNED_LINES;
    let found = changes(&subject, &reference, is_cut).filter_map(|pair| match pair {
        (Some(mine), Some(theirs)) if alike(subject[mine], reference[theirs], control[theirs]) => None,
        (mine, theirs) => {
            differ(start + theirs.or(mine)?, mine.map(|at| subject[at]), theirs.map(|at| reference[at]))
        }
    });
    found.take(DIFFERENCE_LIMIT).collect()
}

/// The positions of the lines that differ. A line is paired with the one that replaces it, if any.
fn changes(
    subject: &[&str],
    reference: &[&str],
    is_cut: bool,
) -> impl Iterator<Item = (Option<usize>, Option<usize>)> {
    let deadline = Some(Instant::now() + ALIGNMENT_LIMIT);
    let mut changes = similar::capture_diff_slices_deadline(Algorithm::Myers, subject, reference, deadline);
    changes.retain(|change| change.tag() != DiffTag::Equal);
    if is_cut && changes.len() > 1 {
        // The lines before the cut may have their match after it.
        changes.pop();
    }
    changes.into_iter().flat_map(|change| {
        let (_, mut mine, mut theirs) = change.as_tag_tuple();
        (0..mine.len().max(theirs.len())).map(move |_| (mine.next(), theirs.next()))
    })
}

/// Whether `word` is a type and mode as `ls -l` shows them.
fn is_mode(word: &str) -> bool {
    let mode = word.trim_end_matches(['+', '.']).as_bytes();
    mode.len() == 10
        && b"-dlcbps".contains(&mode[0])
        && mode[1..].iter().all(|byte| b"-rwxsStT".contains(byte))
}

/// Where the mode is, in a line of `ls -l`. The options `-i` and `-s` each put a column before it.
fn mode_column(line: &str) -> Option<usize> {
    let column = line.split_whitespace().take(3).position(is_mode)?;
    line.split_whitespace().nth(column + SIZE_COLUMN + 1).map(|_| column)
}

/// Ends every line with a newline, even the empty one after the last newline.
fn without_layout(text: &str, hints: &OutputHints) -> String {
    let mut in_df = false;
    let mut plain = String::with_capacity(text.len() + 1);
    let mut lines = text.split('\n').map(|line| (line, mode_column(line))).peekable();
    while let Some((line, mode)) = lines.next() {
        in_df =
            line.starts_with("Filesystem ") && line.ends_with(" Mounted on") || in_df && line.contains("% /");
        let before_listing = lines.peek().is_some_and(|(_, mode)| mode.is_some());
        match (mode, line.split_once('\t')) {
            _ if in_df => plain += "(df)",
            (Some(mode), _) => plain.extend(without_directory_size(line, mode)),
            (_, Some((blocks, name))) if hints.runs_du && is_figure(blocks) => plain.extend(["-\t", name]),
            _ if before_listing && is_total(line) => plain += "total",
            _ => plain += line,
        }
        plain.push('\n');
    }
    plain
}

/// The words of a line of `ls -l`, with one space between them.
fn without_directory_size(line: &str, mode_column: usize) -> impl Iterator<Item = &str> {
    let word = |at| line.split_whitespace().nth(at).unwrap_or_default();
    let is_directory = word(mode_column).starts_with('d') && is_figure(word(mode_column + 1));
    let words = line.split_whitespace().enumerate();
    words
        .flat_map(move |(at, word)| {
            [" ", if is_directory && at == mode_column + SIZE_COLUMN { "-" } else { word }]
        })
        .skip(1)
}

fn is_total(line: &str) -> bool {
    matches!(Vec::from_iter(line.split_whitespace().take(3))[..], ["total", blocks] if is_figure(blocks))
}

/// Whether `word` is like `12` or `4.0K`.
fn is_figure(word: &str) -> bool {
    word.trim_end_matches(['K', 'M', 'G', 'T']).parse::<f64>().is_ok()
}

/// Sorts each run of lines that name files, by the name.
fn with_listings_sorted(text: &str, names: &BTreeSet<String>) -> String {
    // Offsets take a third of the memory that slices would, and the limit on output keeps them small.
    let offset = |part: &str| (part.as_ptr().addr() - text.as_ptr().addr()) as u32;
    let mut sorted = String::with_capacity(text.len());
    let mut lines = lines(text).map(|line| (line, name_in(line, names))).peekable();
    while lines.peek().is_some() {
        let mut listing = Vec::new();
        while let Some((line, Some(name))) = lines.next_if(|(_, name)| name.is_some()) {
            listing.push((offset(name), name.len() as u32, offset(line)));
        }
        listing
            .sort_unstable_by_key(|&(name, length, line)| (&text[name as usize..][..length as usize], line));
        sorted.extend(
            listing.iter().filter_map(|&(.., line)| text[line as usize..].split_inclusive('\n').next()),
        );
        sorted.extend(lines.next().into_iter().flat_map(|(line, _)| [line, "\n"]));
    }
    sorted
}

fn name_in<'a>(line: &'a str, names: &BTreeSet<String>) -> Option<&'a str> {
    let is_name = |word: &&str| word.contains('/') || [".", ".."].contains(word) || names.contains(*word);
    if names.contains(line) { Some(line) } else { line.split_whitespace().rev().find(is_name) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn count(subject: &str, reference: &str) -> usize {
        let hints = OutputHints { names: BTreeSet::from(["a".into(), "b".into()]), runs_du: false };
        differences("output", [subject, reference, reference], &hints).len()
    }

    #[test]
    fn only_listings_may_come_in_another_order() {
        assert_eq!(count("b\na\ndone", "a\nb\ndone"), 0);
        assert_eq!(count("4\t./y\n8\t./x", "8\t./x\n4\t./y"), 0);
        assert_eq!(count("8\t./y\n4\t./x", "8\t./x\n4\t./y"), 2);
        assert_eq!(count("two\none", "one\ntwo"), 2);
        assert_eq!(count("a", "a\nb"), 1);
    }

    #[test]
    fn a_missing_line_is_one_difference_however_long_the_output() {
        let numbers: String = (0..ALIGNED_LINES + 9).map(|number| format!("{number}\n")).collect();
        assert_eq!(count(&format!("{numbers}x\n{numbers}"), &numbers.repeat(2)), 1);
        assert_eq!(count(&format!("x\n{numbers}y"), &format!("{numbers}z")), 1);
        assert_eq!(count("x\n", "x"), 1);
        assert_eq!(count(&numbers, ""), DIFFERENCE_LIMIT);
    }

    #[test]
    fn a_long_listing_keeps_all_but_its_layout() {
        let listing = |total, size, mode| format!("total {total}\n{mode} 2 me me {size} Jan 1 1970 a");
        assert_eq!(count(&listing(0, 60, "drwxr-xr-x"), &listing(4, 4096, "drwxr-xr-x")), 0);
        assert_eq!(count(&listing(4, 60, "-rwxr-xr-x"), &listing(4, 4096, "-rwxr-xr-x")), 1);
        assert_eq!(count(&listing(4, 60, "drwx------"), &listing(4, 60, "drwxr-xr-x")), 1);
    }
}
