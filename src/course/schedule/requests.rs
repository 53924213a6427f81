//! A list of cylinders, as books print it and people save it.
//!
//! A comma may part two requests, as in `98,183,37`, or the thousands of one, as in `2,069, 1,212`. Where the
//! list does not show which, it is refused.

use anyhow::{Context, Result, bail, ensure};

use crate::text::shown;

/// Whether `word` could be one number with its thousands marked.
fn is_grouped(word: &str) -> bool {
    let Some((first, groups)) = word.split_once(',') else { return false };
    (1..=3).contains(&first.len())
        && !first.starts_with('0')
        && groups.split(',').all(|group| group.len() == 3)
}

/// One cylinder, or a number of them.
pub fn parse_number(word: &str) -> Result<u32> {
    let digits = if is_grouped(word) { word.replace(',', "") } else { word.into() };
    let start: String = word.chars().take(24).collect();
    digits.parse().ok().with_context(|| format!("\"{}\" is not a whole number, from 0", shown(&start)))
}

/// A line without its comment and brackets. A spreadsheet quotes a number that has a comma in it.
fn bare(line: &str) -> String {
    // A spreadsheet's `#N/A` is no comment.
    let line = line.split("# ").next().unwrap_or_default().trim().trim_end_matches('#');
    let line = line.trim_start_matches(['[', '(', '{']).trim_end_matches([']', ')', '}', '.']);
    let part = |(at, part): (usize, &str)| match at % 2 == 1 && is_grouped(part.trim()) {
        true => part.replace(',', ""),
        false => part.replace([';', '|', '，', '、'], ", "),
    };
    line.split('"').enumerate().map(part).collect()
}

/// The requests in `text`, for a disk of so many `cylinders`.
pub fn parse_requests(text: &str, cylinders: u32) -> Result<Vec<u32>> {
    let text = Vec::from_iter(text.lines().map(bare)).join("\n");
    // A space that does not break marks thousands too, so it is left to be refused.
    let words = Vec::from_iter(text.split_ascii_whitespace().map(|word| word.trim_matches(',')));
    let with_commas = || words.iter().filter(|word| word.contains(','));
    let pieces = || words.iter().flat_map(|word| word.split(',')).filter(|piece| !piece.is_empty());
    let is_padded = pieces().all(|piece| Some(piece.len()) == pieces().next().map(str::len));
    let as_thousands = pieces().find(|piece| piece.len() == 3 && piece.starts_with('0') && !is_padded);
    let has_other_commas = text.split_ascii_whitespace().any(|word| word.ends_with(','));
    if let Some(example) = with_commas().next().filter(|_| with_commas().all(|word| is_grouped(word))) {
        let whole = words.iter().filter(|word| !word.is_empty()).map(|word| parse_number(word));
        if as_thousands.is_some() || has_other_commas {
            return whole.collect();
        }
        if whole.into_iter().all(|number| number.is_ok_and(|number| number < cylinders)) {
            let (one, several) = (example.replace(',', ""), example.replace(',', " "));
            bail!("{example} may be one request or several; write {one} or {several}");
        }
    }
    let requests = pieces().map(parse_number).collect::<Result<_>>()?;
    let piece = as_thousands.unwrap_or_default();
    ensure!(
        piece.is_empty(),
        "{piece} looks like the end of a larger number; write each without marks, as in 2069"
    );
    Ok(requests)
}

#[test]
fn a_list_is_read_right_or_refused() {
    let read = |text: &str, cylinders| parse_requests(text, cylinders).ok();
    for text in ["2,069, 1,212, 544", "2,069; 1,212; 544.", "2,069\n1,212\n544", r#""2,069","1,212",544"#] {
        assert_eq!(read(text, 5000), Some(vec![2069, 1212, 544]), "{text}");
    }
    for text in ["98,183,137", "98, 183, 137,", "[98, 183, 137]", "98\t183 # two\n\n137", "098,183,137"] {
        assert_eq!(read(text, 200), Some(vec![98, 183, 137]), "{text}");
    }
    for text in [
        "1,212",
        "1,212 2,296",
        "2,069,1,212",
        "2 069",
        "1\u{a0}212",
        "1.212",
        "-1",
        "#N/A, 5",
        "cylinder\n5",
    ] {
        assert_eq!(read(text, 5000), None, "{text}");
    }
}
