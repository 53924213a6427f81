//! Tab completion: commands, the server's paths, and the host's paths where `put` and `get` take one.

use std::cell::RefCell;
use std::os::unix::ffi::OsStringExt;

use rustyline::completion::{Completer, Pair};

use super::transfer::host_path;
use super::{OWN_VERBS, Shell};
use crate::course::file_server::protocol::listing::ListingLine;
use crate::course::file_server::protocol::verbs::{self, Verb};
use crate::course::file_server::protocol::words::{OpenQuote, Words, needs_quotes, quote, unescape};
use crate::text::Escaped;

pub(super) struct Completion<'a, 'b>(pub RefCell<&'a mut Shell<'b>>);

/// The names in a directory, each with a slash after it if it is a directory too.
type NameList = Vec<Vec<u8>>;

fn marked(mut name: Vec<u8>, is_directory: bool) -> Vec<u8> {
    name.extend(is_directory.then_some(b'/'));
    name
}

fn names_on_host(directory: &[u8]) -> NameList {
    let entries = host_path(directory).read_dir().into_iter().flatten().flatten();
    entries.map(|entry| marked(entry.file_name().into_vec(), entry.path().is_dir())).collect()
}

/// The words before the one at the end of `line`, where that one starts, and what it means so far.
fn split_last(line: &[u8]) -> (NameList, usize, Vec<u8>) {
    let (mut words, mut before) = (Words::new(line), Vec::new());
    while let Some(word) = words.next() {
        let word = word.unwrap_or_else(|OpenQuote(quote)| {
            let closed = [&line[words.start..], &[quote]].concat();
            Words::new(&closed).next().and_then(Result::ok).unwrap_or_default()
        });
        if words.end == line.len() {
            return (before, words.start, word);
        }
        before.push(word);
    }
    (before, line.len(), Vec::new())
}

impl Completion<'_, '_> {
    fn names_on_server(&self, directory: &[u8]) -> NameList {
        let reply = self.0.borrow_mut().link.ask_ours(&format!("ls {}", quote(directory)));
        let reply = String::from_utf8_lossy(reply.as_deref().unwrap_or_default());
        let lines = ListingLine::all_in(&reply).unwrap_or_default();
        lines.iter().map(|line| marked(unescape(line.name.as_bytes()), line.is_directory())).collect()
    }

    /// What may follow the words `before`, in `directory`.
    fn choices(&self, before: &[Vec<u8>], directory: &[u8]) -> NameList {
        let directory = if directory.is_empty() { b"./" } else { directory };
        match (before.first().map_or(&b"help"[..], Vec::as_slice), before.len()) {
            (b"help", 0 | 1) => {
                verbs::TYPED.iter().chain(&OWN_VERBS).map(|verb| verb.name().into()).collect()
            }
            (b"put", 1) | (b"get", 2) => names_on_host(directory),
            (b"cd" | b"rmdir", _) => {
                self.names_on_server(directory).into_iter().filter(|name| name.ends_with(b"/")).collect()
            }
            (name, _) if Verb::of(name).is_some_and(Verb::takes_a_key) => Vec::new(),
            (_, 1) | (b"mv" | b"put", 2) => self.names_on_server(directory),
            _ => Vec::new(),
        }
    }
}

impl Completer for Completion<'_, '_> {
    type Candidate = Pair;

    fn complete(
        &self,
        line: &str,
        cursor: usize,
        _: &rustyline::Context,
    ) -> rustyline::Result<(usize, Vec<Pair>)> {
        let (before, start, word) = split_last(&line.as_bytes()[..cursor]);
        let (directory, begun) =
            word.split_at(word.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1));
        let mut names = self.choices(&before, directory);
        names.retain(|name| name.starts_with(begun));
        names.sort();
        // All are quoted or none is, so that what they have in common can be filled in.
        let quotes = line[start..].starts_with(['"', '\''])
            || names.iter().any(|name| needs_quotes(&[directory, name].concat()));
        let candidate = |name: &Vec<u8>| {
            let path = [directory, name].concat();
            let mut replacement = if quotes { quote(&path) } else { Escaped(&path).to_string() };
            replacement.extend((!name.ends_with(b"/")).then_some(' '));
            Pair { display: Escaped(name).to_string(), replacement }
        };
        Ok((start, names.iter().map(candidate).collect()))
    }
}

impl rustyline::hint::Hinter for Completion<'_, '_> {
    type Hint = String;
}

impl rustyline::highlight::Highlighter for Completion<'_, '_> {}

impl rustyline::validate::Validator for Completion<'_, '_> {}

impl rustyline::Helper for Completion<'_, '_> {}
