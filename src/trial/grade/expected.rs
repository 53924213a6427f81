//! What a step expects, whether a reply is that, and words for both.

use anyhow::{Context, Result, bail};

use super::template::Values;
use crate::course::disk_client::dialect::SectorDialect;
use crate::course::manners::Manners;
use crate::course::shell::lines::without_line_end;
use crate::course::shell::reply::{after_yes, is_no, is_refusal, is_yes};
use crate::text::{Escaped, counted};

const SHOWN_BYTES: usize = 72;

pub enum Expected {
    /// Anything but a refusal.
    Success,
    Yes,
    /// A refusal, with one of these words if there are any.
    No(Vec<Vec<u8>>),
    /// A refusal, silence or a closed connection.
    NotYes,
    Any,
    Data(Vec<u8>),
    Start(Vec<u8>),
    Length(usize),
    Lists(Vec<Vec<u8>>),
    Omits(Vec<Vec<u8>>),
    Counts(usize, Vec<u8>),
}

/// Where the data in a subject's replies is.
#[derive(Clone, Copy)]
pub enum Reader {
    Sectors(SectorDialect),
    /// A file or a listing need not follow a `Yes`.
    Files(Manners),
    Calls,
}

impl Reader {
    fn data_in(self, reply: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Sectors(dialect) => dialect.data_in(reply),
            _ if is_no(reply) => None,
            _ => Some(after_yes(reply).unwrap_or(reply).into()),
        }
    }

    fn is_ending(self, tail: &[u8]) -> bool {
        match self {
            Self::Sectors(SectorDialect { manners, .. }) | Self::Files(manners) => manners.is_ending(tail),
            Self::Calls => tail.is_empty(),
        }
    }
}

impl Expected {
    /// Reads what follows a step's `=>`.
    pub fn parse(text: &str, values: &Values) -> Result<Self> {
        let (word, rest) = text.split_once([' ', '\t']).unwrap_or((text, ""));
        let words = |text: &str| -> Result<Vec<Vec<u8>>> {
            let bytes = values.expand(text)?;
            Ok(bytes.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).map(Vec::from).collect())
        };
        let count = |word: &[u8]| str::from_utf8(word).ok().and_then(|word| word.parse().ok());
        Ok(match (&*word.to_ascii_lowercase(), rest.trim()) {
            ("", _) => Self::Success,
            ("yes", "") => Self::Yes,
            ("yes", data) => Self::Data(values.expand(data)?),
            ("no", reasons) => Self::No(words(reasons)?),
            ("not", yes) if yes.eq_ignore_ascii_case("yes") => Self::NotYes,
            ("any", "") => Self::Any,
            ("empty", "") => Self::Data(Vec::new()),
            ("starts", data) if !data.is_empty() => Self::Start(values.expand(data)?),
            ("length", length) => {
                Self::Length(count(&values.expand(length)?).context("length takes a number")?)
            }
            ("lists", names) if !names.is_empty() => Self::Lists(words(names)?),
            ("omits", names) if !names.is_empty() => Self::Omits(words(names)?),
            ("counts", rest) => match &words(rest)?[..] {
                [times, name] if let Some(times) = count(times) => Self::Counts(times, name.clone()),
                _ => bail!("counts takes a number and a word"),
            },
            _ => bail!(
                "after => comes Yes, Yes DATA, empty, starts DATA, length N, No, not Yes, any, lists WORDS, \
                 omits WORDS or counts N WORD"
            ),
        })
    }

    pub fn is_listing(&self) -> bool {
        matches!(self, Self::Lists(_) | Self::Omits(_) | Self::Counts(..))
    }

    pub fn allows_refusal(&self) -> bool {
        matches!(self, Self::No(_) | Self::NotYes | Self::Any)
    }

    pub fn is_met_by(&self, reply: &[u8], reader: Reader) -> bool {
        let data = || reader.data_in(reply);
        let has = |word: &Vec<u8>| occurrences(reply, word).any(|next| !next.is_ascii_alphanumeric());
        match self {
            Self::Success => !is_refusal(reply),
            Self::Yes => is_yes(reply),
            Self::No(reasons) => is_refusal(reply) && (reasons.is_empty() || reasons.iter().any(has)),
            Self::NotYes => !is_yes(reply),
            Self::Any => true,
            Self::Data(wanted) => data()
                .is_some_and(|it| it.strip_prefix(&wanted[..]).is_some_and(|tail| reader.is_ending(tail))),
            Self::Start(wanted) => data().is_some_and(|it| it.starts_with(wanted)),
            Self::Length(length) => {
                data().is_some_and(|it| it.get(*length..).is_some_and(|it| reader.is_ending(it)))
            }
            Self::Lists(names) => names.iter().all(has),
            Self::Omits(names) => !is_refusal(reply) && !names.iter().any(has),
            Self::Counts(times, name) => occurrences(reply, name).count() == *times,
        }
    }

    /// What should have come in place of `reply`.
    pub fn describe(&self, reply: &[u8], reader: Reader) -> String {
        let list =
            |words: &[Vec<u8>], joint| Vec::from_iter(words.iter().map(|word| brief(word))).join(joint);
        match self {
            Self::Success | Self::Yes => "Yes".into(),
            Self::No(reasons) => format!("No {}", list(reasons, " or ")).trim_end().into(),
            Self::NotYes => "No".into(),
            Self::Any => "a reply".into(),
            Self::Data(wanted) if wanted.is_empty() => "Yes, and no data".into(),
            Self::Data(wanted) => format!("Yes {}{}", brief(wanted), difference(wanted, reply, reader)),
            Self::Start(wanted) => {
                format!("Yes, and data that starts {}{}", brief(wanted), difference(wanted, reply, reader))
            }
            Self::Length(length) => format!("Yes, and {}", counted(*length, "byte")),
            Self::Lists(names) => format!("a reply with {}", list(names, " and ")),
            Self::Omits(names) => format!("a reply without {}", list(names, " or ")),
            Self::Counts(times, name) => {
                let (wanted, found) = (counted(*times, "name"), occurrences(reply, name).count());
                format!("{wanted} with {}, not {found}", brief(name))
            }
        }
    }
}

/// The byte after each occurrence of `word`, or a space at the end.
fn occurrences(text: &[u8], word: &[u8]) -> impl Iterator<Item = u8> {
    let found = text.windows(word.len()).enumerate().filter(move |(_, window)| *window == word);
    found.map(|(at, _)| text.get(at + word.len()).copied().unwrap_or(b' '))
}

/// Where the data of `reply` first departs from `wanted`, as a further line.
fn difference(wanted: &[u8], reply: &[u8], reader: Reader) -> String {
    let Some(found) = reader.data_in(reply).filter(|_| !is_refusal(reply)) else { return String::new() };
    let at = wanted.iter().zip(&found).take_while(|(wanted, found)| wanted == found).count();
    let from_there = |bytes: &[u8]| visible(&bytes[at..bytes.len().min(at + 12)]);
    match (wanted.len() - at, reader.is_ending(&found[at..])) {
        (0, _) => format!(
            "\nthe data should end after {}, but \"{}\" follows",
            counted(at, "byte"),
            from_there(&found)
        ),
        (_, true) => format!("\nthe data ends after {at} of its {}", counted(wanted.len(), "byte")),
        _ => format!("\nfrom byte {at} on, \"{}\" came for \"{}\"", from_there(&found), from_there(wanted)),
    }
}

fn visible(bytes: &[u8]) -> String {
    let parts = bytes.split(|&byte| byte == 0).map(|part| Escaped(part).to_string());
    Vec::from_iter(parts).join("\\0")
}

/// Bytes as a short line of plain text.
pub fn brief(bytes: &[u8]) -> String {
    let used = without_line_end(bytes);
    match visible(&used[..used.len().min(SHOWN_BYTES)]) {
        start if used.len() > SHOWN_BYTES => format!("{start}... ({} bytes in all)", bytes.len()),
        start if bytes.len() > used.len() + 3 => format!("{start} and {} NULs", bytes.len() - used.len()),
        start => start,
    }
}
