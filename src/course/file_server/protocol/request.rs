//! From a request's bytes to a command. A refusal from here never repeats a key.

use super::flags::FlagChange;
use super::mode::Mode;
use super::refusal::{Outcome, Refusal};
use super::verbs::Verb;
use super::words::{Words, is_digits, shown};
use crate::disk::remote::framing::{Counted, Incoming, TextRequest, first_line};
use crate::fs::format::InodeFlags;

const MAX_KEY_BYTES: usize = 1024;

type Word = Vec<u8>;

/// A parsed request. `Read` stands for `cat` and `r`, and `ReplaceRange` for `w`, `i` and `d`.
pub enum FileCommand<'a> {
    Format,
    Exit,
    LoginByKey { name: Word, key: Word },
    LoginByUid(u32),
    Logout,
    Stats,
    CreateUser { name: Word, key: Word },
    DeleteUser(Word),
    SetKey { name: Option<Word>, key: Word },
    ChangeDirectory(Word),
    ShowDirectory,
    Prompt,
    List(Word),
    Stat(Word),
    MakeFile(Word),
    MakeDirectory(Word),
    RemoveFile(Word),
    RemoveDirectory { path: Word, recursive: bool },
    Rename { from: Word, to: Word },
    ChangeMode { path: Word, mode: Mode },
    ChangeFlags { change: FlagChange, path: Word },
    ShowFlags(Word),
    Read { path: Word, offset: u64, length_bytes: u64 },
    ReplaceRange { path: Word, offset: u64, removed_bytes: u64, data: &'a [u8] },
    Draft(Word),
    Add(&'a [u8]),
    Publish,
    Discard,
}

/// Where the data of `w`, `i` or `add` lies, once its count and the space after that have come.
pub fn find_counted(head: &[u8]) -> Option<Counted> {
    let mut words = Words::new(head);
    let words_before_count = match &words.next()?.ok()?[..] {
        b"add" => 0,
        b"w" => 1,
        b"i" => 2,
        _ => return None,
    };
    let count = words.nth(words_before_count)?.ok().filter(|count| is_digits(count))?;
    let length_bytes = String::from_utf8(count).ok()?.parse().unwrap_or(u64::MAX);
    (head.get(words.end) == Some(&b' ')).then_some(Counted { start: words.end + 1, length_bytes })
}

/// The refusal for a count that is longer than its data.
pub fn too_short(announced_bytes: u64, received_bytes: usize) -> Refusal {
    Refusal::misuse(format!("the count is {announced_bytes} but the data ends after {received_bytes}"))
}

/// Where the data of a line that the shell is about to send lies.
pub fn count_in(line: &[u8]) -> Option<Counted> {
    find_counted(first_line(line))
}

/// The refusal that our server would give a line with less data than its count.
pub fn check_count(line: &[u8]) -> Option<Refusal> {
    // The space stands in for the one that a line lacks if it ends at its count.
    let Counted { start, length_bytes } = count_in(&[first_line(line), b" "].concat())?;
    match line.get(start..) {
        Some(data) => ((data.len() as u64) < length_bytes).then(|| too_short(length_bytes, data.len())),
        // The parser sees such a line, and may find an earlier fault in it.
        None => match Incoming::from_message(line.into(), |_| None) {
            Incoming::Request(request) if length_bytes > 0 => parse(&request).err(),
            _ => None,
        },
    }
}

pub fn parse(request: &TextRequest) -> Outcome<FileCommand<'_>> {
    let mut arguments = Arguments(Words::new(request.head()));
    let name = arguments.word("the command")?;
    let unknown = || Refusal::because(format!("unknown command {}", shown(&name)));
    let verb = Verb::of(request.head()).ok_or_else(unknown)?;
    let command = arguments.of(verb, request.data())?;
    arguments.end()?;
    Ok(command)
}

pub struct Arguments<'a>(pub Words<'a>);

impl Arguments<'_> {
    fn of<'d>(&mut self, verb: &Verb, data: Option<&'d [u8]>) -> Outcome<FileCommand<'d>> {
        use FileCommand::*;
        Ok(match verb.name() {
            "f" => Format,
            "e" => Exit,
            "login" => self.login()?,
            "logout" => Logout,
            "stats" => Stats,
            "cr" => CreateUser { name: self.word("the name")?, key: check_key(self.word("the key")?)? },
            "deluser" => DeleteUser(self.word("the name")?),
            "passwd" => match (self.word("the key")?, self.optional()?) {
                (name, Some(key)) => SetKey { name: Some(name), key: check_key(key)? },
                (key, None) => SetKey { name: None, key: check_key(key)? },
            },
            "cd" => ChangeDirectory(self.path()?),
            "pwd" => ShowDirectory,
            "p" => Prompt,
            "ls" => List(self.optional()?.unwrap_or_else(|| b".".into())),
            "stat" => Stat(self.path()?),
            "mk" => MakeFile(self.path()?),
            "mkdir" => MakeDirectory(self.path()?),
            "rm" => RemoveFile(self.path()?),
            "rmdir" => match self.path()? {
                flag if flag == b"-r" => RemoveDirectory { path: self.path()?, recursive: true },
                path => RemoveDirectory { path, recursive: false },
            },
            "mv" => Rename { from: self.path()?, to: self.word("the new name")? },
            "chmod" => ChangeMode { path: self.path()?, mode: self.mode()? },
            "chattr" => ChangeFlags { change: self.flag_change()?, path: self.path()? },
            "lsattr" => ShowFlags(self.path()?),
            "cat" => Read { path: self.path()?, offset: 0, length_bytes: u64::MAX },
            "r" => Read { path: self.path()?, offset: self.position()?, length_bytes: self.length()? },
            "w" => ReplaceRange {
                path: self.path()?,
                offset: 0,
                removed_bytes: u64::MAX,
                data: self.data(data)?,
            },
            "i" => {
                let (path, offset) = (self.path()?, self.position()?);
                ReplaceRange { path, offset, removed_bytes: 0, data: self.data(data)? }
            }
            "d" => {
                let (path, offset) = (self.path()?, self.position()?);
                ReplaceRange { path, offset, removed_bytes: self.length()?, data: b"" }
            }
            "draft" => Draft(self.path()?),
            "add" => Add(self.data(data)?),
            "publish" => Publish,
            "discard" => Discard,
            name => unreachable!("{name} is in the table of commands, and has no parser"),
        })
    }

    pub fn optional(&mut self) -> Outcome<Option<Word>> {
        self.0.next().transpose().map_err(|_| Refusal::misuse("a quote is never closed"))
    }

    pub fn word(&mut self, what: &str) -> Outcome<Word> {
        self.optional()?.ok_or_else(|| Refusal::misuse(format!("{what} is missing")))
    }

    pub fn end(&mut self) -> Outcome {
        match self.optional()? {
            Some(_) => Err(Refusal::misuse(super::TOO_MANY_WORDS)),
            None => Ok(()),
        }
    }

    fn path(&mut self) -> Outcome<Word> {
        self.word("the name")
    }

    fn number(&mut self, what: &str) -> Outcome<u64> {
        let word = self.word(what)?;
        let fault = match &word[..] {
            digits if is_digits(digits) => match String::from_utf8_lossy(digits).parse() {
                Ok(number) => return Ok(number),
                Err(_) => "is too large",
            },
            [b'-', digits @ ..] if is_digits(digits) => "is negative",
            _ => "is not a number",
        };
        Err(Refusal::misuse(format!("{what} {} {fault}", shown(&word))))
    }

    fn position(&mut self) -> Outcome<u64> {
        self.number("the position")
    }

    fn length(&mut self) -> Outcome<u64> {
        self.number("the count")
    }

    /// Reads the count. `data` is what the framing cut out, or `None` if no space followed the count.
    fn data<'d>(&mut self, data: Option<&'d [u8]>) -> Outcome<&'d [u8]> {
        match (self.length()?, data) {
            (_, Some(data)) => Ok(data),
            (0, None) => Ok(b""),
            (announced_bytes, None) => Err(too_short(announced_bytes, 0)),
        }
    }

    fn mode(&mut self) -> Outcome<Mode> {
        let word = self.word("the mode")?;
        let fault = "is neither three or four octal digits nor a number from 0 to 63";
        Mode::parse(&word).ok_or_else(|| Refusal::misuse(format!("the mode {} {fault}", shown(&word))))
    }

    fn flag_change(&mut self) -> Outcome<FlagChange> {
        let word = self.word("the change")?;
        let fault = format!("is not +, - or = with letters from {}", InodeFlags::all().letters());
        FlagChange::parse(&word)
            .ok_or_else(|| Refusal::misuse(format!("the change {} {fault}", shown(&word))))
    }

    fn login<'d>(&mut self) -> Outcome<FileCommand<'d>> {
        match (self.word("the name")?, self.optional()?) {
            (name, Some(key)) => Ok(FileCommand::LoginByKey { name, key: check_key(key)? }),
            (word, None) if is_digits(word.strip_prefix(b"-").unwrap_or(&word)) => {
                let uid = String::from_utf8_lossy(&word).parse().ok().filter(|&uid| uid != u32::MAX);
                uid.map(FileCommand::LoginByUid)
                    .ok_or_else(|| Refusal::misuse("a uid is from 0 to 4294967294"))
            }
            (_, None) => Err(Refusal::misuse("the key is missing")),
        }
    }
}

fn check_key(key: Word) -> Outcome<Word> {
    if key.is_empty() || key.len() > MAX_KEY_BYTES {
        return Err(Refusal::misuse(format!("a key has 1 to {MAX_KEY_BYTES} bytes")));
    }
    Ok(key)
}

/// Runs the framing and the parser on any bytes. A panic is a finding.
#[cfg(any(test, fuzzing))]
pub fn fuzz(bytes: &[u8]) {
    use crate::disk::remote::framing::{Conversation, script::ScriptedPeer};

    let mut script = ScriptedPeer::new(bytes.split(|&byte| byte == 0xfe));
    let mut conversation = Conversation::new(&mut script);
    while let Ok(incoming @ (Incoming::Request(_) | Incoming::Short { .. })) =
        conversation.next(8192, find_counted)
    {
        if let Incoming::Request(request) = incoming
            && let Err(refusal) = parse(&request)
        {
            assert!(!refusal.reply(Verb::of(request.head())).contains(char::is_control));
        }
    }
}
