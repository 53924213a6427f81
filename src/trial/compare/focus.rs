//! What `--only` and `--ignore` leave to be compared: aspects of a file or a run, and kinds of call.
//!
//! Which files there are, their types, and the result of each call that is made are always compared.

use std::sync::OnceLock;

use anyhow::{Result, bail, ensure};

use super::random::CALL_NAMES;

const TIMES: [&str; 4] = ["atime", "mtime", "ctime", "birth"];
const OTHER_ASPECTS: [&str; 12] = [
    "mode", "owner", "links", "size", "contents", "target", "xattrs", "flags", "exit", "stdout", "stderr",
    "removal",
];

/// Child processes inherit it.
static FOCUS: OnceLock<Focus> = OnceLock::new();

#[derive(Default)]
struct Focus {
    left_out: Vec<&'static str>,
    /// The flags, as they are typed.
    arguments: String,
}

/// Call it before any work starts. An `only` that names no aspect keeps them all, and likewise for calls.
pub fn narrow(only: &[String], ignore: &[String], makes_calls: bool) -> Result<()> {
    let aspects = [&TIMES[..], &OTHER_ASPECTS].concat();
    let meant = |word: &String| -> Result<Vec<&'static str>> {
        let word = word.trim().to_ascii_lowercase();
        match aspects.iter().chain(CALL_NAMES).find(|name| **name == word) {
            None if word == "times" => Ok(TIMES.into()),
            Some(name) if makes_calls || aspects.contains(name) => Ok(vec![name]),
            _ => {
                let calls = if makes_calls { ", or a call such as mkdir" } else { "" };
                bail!(
                    "{word:?} is nothing that is compared; choose from times, {}{calls}",
                    aspects.join(", ")
                )
            }
        }
    };
    let all_meant = |words: &[String]| {
        Ok::<_, anyhow::Error>(words.iter().map(meant).collect::<Result<Vec<_>>>()?.concat())
    };
    let (only, ignore) = (all_meant(only)?, all_meant(ignore)?);
    let mut focus = Focus { left_out: ignore.clone(), ..Focus::default() };
    for group in
        [&aspects[..], CALL_NAMES].into_iter().filter(|group| only.iter().any(|it| group.contains(it)))
    {
        focus.left_out.extend(group.iter().filter(|name| !only.contains(name)));
    }
    ensure!(CALL_NAMES.iter().any(|name| !focus.left_out.contains(name)), "no call is left to make");
    for (flag, names) in
        [("--only", only), ("--ignore", ignore)].into_iter().filter(|(_, names)| !names.is_empty())
    {
        focus.arguments += &format!(" {flag} {}", names.join(","));
    }
    FOCUS.get_or_init(|| focus);
    Ok(())
}

/// Whether an aspect is compared, or a call made.
pub fn has(name: &str) -> bool {
    FOCUS.get().is_none_or(|focus| !focus.left_out.contains(&name))
}

/// `text`, if it tells of an aspect that is compared.
pub fn told(aspect: &str, text: impl Into<String>) -> String {
    if has(aspect) { text.into() } else { String::new() }
}

pub fn arguments() -> &'static str {
    FOCUS.get().map_or("", |focus| &focus.arguments)
}
