//! Compares what scripts print, leaving out what depends on layout or time.
//!
//! Output is free text, so most of that is found by experiment: a word that differs between two runs on the
//! reference proves nothing. What two runs on one file system have in common is recognised by its shape:
//! the order of a listing, the block total and directory sizes of `ls -l`, and the figures of `du` and `df`.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use similar::{Algorithm, DiffTag};

use crate::lab::compare::finding::{Difference, alike};

const ALIGNMENT_LIMIT: Duration = Duration::from_secs(2);
/// Where `ls -l` has the size, counting words from 0.
const SIZE_COLUMN: usize = 4;

/// What helps to tell what a line of output is.
pub struct Hints {
    /// The names in the final tree.
    pub names: BTreeSet<String>,
    /// Other programs print a number, a tab and a name too.
    pub runs_du: bool,
}

/// Compares the lines of the subject, the reference and the control.
pub fn differences(stream: &str, outputs: [&[String]; 3], hints: &Hints) -> Vec<Difference> {
    let as_printed = outputs.map(|lines| without_layout(lines, hints));
    let found = line_by_line(stream, &as_printed);
    if found.is_empty() {
        return found;
    }
    let found_when_sorted =
        line_by_line(stream, &as_printed.map(|lines| with_listings_sorted(lines, &hints.names)));
    if found_when_sorted.len() < found.len() { found_when_sorted } else { found }
}

fn line_by_line(stream: &str, [subject, reference, control]: &[Vec<String>; 3]) -> Vec<Difference> {
    let control = if control.len() == reference.len() { control } else { reference };
    let differ = |mine: Option<usize>, theirs: Option<usize>| {
        if mine
            .zip(theirs)
            .is_some_and(|(mine, theirs)| alike(&subject[mine], &reference[theirs], &control[theirs]))
        {
            return None;
        }
        let what = format!("{stream}, line {}", theirs.or(mine)? + 1);
        let quote = |line: Option<&String>| line.map_or("no such line".into(), |line| format!("\"{line}\""));
        Difference::between(
            &what,
            &quote(mine.map(|at| &subject[at])),
            &quote(theirs.map(|at| &reference[at])),
        )
    };
    if subject.len() == reference.len() {
        return (0..subject.len()).filter_map(|at| differ(Some(at), Some(at))).collect();
    }
    let deadline = Some(Instant::now() + ALIGNMENT_LIMIT);
    let mut found = Vec::new();
    for change in similar::capture_diff_slices_deadline(Algorithm::Myers, subject, reference, deadline) {
        let (tag, mut mine, mut theirs) = change.as_tag_tuple();
        if tag != DiffTag::Equal {
            found
                .extend((0..mine.len().max(theirs.len())).filter_map(|_| differ(mine.next(), theirs.next())));
        }
    }
    found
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

fn without_layout(lines: &[String], hints: &Hints) -> Vec<String> {
    let mut in_df = false;
    let mut plain = Vec::new();
    for (at, line) in lines.iter().enumerate() {
        let mut words: Vec<_> = line.split_whitespace().collect();
        in_df =
            line.starts_with("Filesystem ") && line.ends_with(" Mounted on") || in_df && line.contains("% /");
        let before_listing = lines.get(at + 1).and_then(|next| mode_column(next)).is_some();
        plain.push(match (mode_column(line), line.split_once('\t')) {
            _ if in_df => "(df)".into(),
            (Some(mode), _) => {
                if words[mode].starts_with('d') && is_figure(words[mode + 1]) {
                    words[mode + SIZE_COLUMN] = "-";
                }
                words.join(" ")
            }
            (_, Some((blocks, name))) if hints.runs_du && is_figure(blocks) => format!("-\t{name}"),
            _ if before_listing && matches!(words[..], ["total", blocks] if is_figure(blocks)) => {
                "total".into()
            }
            _ => line.clone(),
        });
    }
    plain
}

/// Whether `word` is like `12` or `4.0K`.
fn is_figure(word: &str) -> bool {
    word.trim_end_matches(['K', 'M', 'G', 'T']).parse::<f64>().is_ok()
}

/// Sorts each run of lines that name files, by the name.
fn with_listings_sorted(mut lines: Vec<String>, names: &BTreeSet<String>) -> Vec<String> {
    let name_in = |line: &str| {
        let is_name = |word: &&str| word.contains('/') || [".", ".."].contains(word) || names.contains(*word);
        let mut words =
            [line].into_iter().filter(|line| names.contains(*line)).chain(line.split_whitespace().rev());
        words.find(is_name).map(str::to_owned)
    };
    for listing in lines.chunk_by_mut(|left, right| name_in(left).is_some() && name_in(right).is_some()) {
        listing.sort_by_cached_key(|line| name_in(line));
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    fn count(subject: &str, reference: &str) -> usize {
        let [subject, reference] =
            [subject, reference].map(|text| Vec::from_iter(text.lines().map(String::from)));
        let hints = Hints { names: BTreeSet::from(["a".into(), "b".into()]), runs_du: false };
        differences("output", [&subject, &reference, &reference], &hints).len()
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
    fn a_long_listing_keeps_all_but_its_layout() {
        let listing = |total, size, mode| format!("total {total}\n{mode} 2 me me {size} Jan 1 1970 a");
        assert_eq!(count(&listing(0, 60, "drwxr-xr-x"), &listing(4, 4096, "drwxr-xr-x")), 0);
        assert_eq!(count(&listing(4, 60, "-rwxr-xr-x"), &listing(4, 4096, "-rwxr-xr-x")), 1);
        assert_eq!(count(&listing(4, 60, "drwx------"), &listing(4, 60, "drwxr-xr-x")), 1);
    }
}
