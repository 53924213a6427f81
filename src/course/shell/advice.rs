//! Notes on a typed line: data that its count leaves out, and the course's word for a Unix command.
//!
//! A note goes to standard error. It never changes what is sent, the reply or the exit code.

use std::fmt::Display;
use std::io::{self, Write};

use crate::course::file_server::protocol::TOO_MANY_WORDS;
use crate::course::file_server::protocol::mode::Mode;
use crate::course::file_server::protocol::words::{Words, as_word, is_digits, shown};
use crate::disk::remote::framing::Counted;
use crate::fs::error::Error;
use crate::text::counted;

/// Prints a note. A closed standard error does not fail the shell.
pub fn note(text: &str) {
    writeln!(io::stderr(), "platterfs: note: {text}").ok();
}

/// What follows the counted data of `line`, unless that is only blanks or a comment.
pub fn on_surplus(line: &[u8], Counted { start, length_bytes }: Counted) -> Option<String> {
    let data = line.get(start..)?;
    let surplus = data.get(usize::try_from(length_bytes).ok()?..)?;
    let is_comment = surplus.first()?.is_ascii_whitespace() && Words::new(surplus).next().is_none();
    let (size, whole) = (counted(surplus.len(), "byte"), data.len());
    let text = shown(surplus);
    (!is_comment).then(|| {
        format!("the count is {length_bytes}, so \"{text}\" ({size}) was left out; all of the data is {whole} bytes")
    })
}

/// How the course says what a refused line seems to mean.
pub fn on_refusal(line: &[u8], reply: &[u8]) -> Option<String> {
    let words: Vec<_> = Words::new(line).take(8).collect::<Result<_, _>>().ok()?;
    let (name, rest) = words.split_first()?;
    let is_flag = |word: &&Vec<u8>| word.len() > 1 && word.starts_with(b"-");
    let flags: Vec<u8> = rest.iter().filter(is_flag).flatten().copied().collect();
    let operands: Vec<_> = rest.iter().filter(|word| !is_flag(word)).map(|word| as_word(word)).collect();
    let operand = |index: usize, example| operands.get(index).map_or(example, String::as_str);
    let (file, name) = (operand(0, "f"), str::from_utf8(name).ok()?);
    let is_mode = |word: &str| Mode::parse(word.as_bytes()).is_some();
    let is_recursive = flags.iter().any(|letter| b"rR".contains(letter));
    // Only words cross the wire, so they are taken from where the server takes them.
    let says = |why: &dyn Display| String::from_utf8_lossy(reply).contains(&why.to_string());
    Some(match name {
        "touch" | "create" | "mkfile" => format!("`mk {file}` creates an empty file"),
        "ls" if !flags.is_empty() => {
            let command = ["ls", operand(0, "")].join(" ");
            format!("`{}` takes no options, and always lists everything in full", command.trim_end())
        }
        "ll" | "la" | "dir" | "tree" | "find" => "`ls` lists a directory".into(),
        "rm" | "rmdir"
            if (is_recursive && flags != b"-r")
                || (name == "rm" && (is_recursive || says(&Error::IsADirectory))) =>
        {
            format!("`rmdir -r {}` removes a directory and all that is in it", operand(0, "d"))
        }
        "mkdir" if !flags.is_empty() => "`mkdir d` takes no options; make each level in turn".into(),
        "rm" | "mv" | "cat" | "mk" if !flags.is_empty() && says(&TOO_MANY_WORDS) => {
            format!("`{name} {}` takes no options", operands.join(" "))
        }
        "rm" | "mk" | "mkdir" | "rmdir" | "cat" if operands.len() > 1 && says(&TOO_MANY_WORDS) => {
            format!("{name} takes one name at a time: `{name} {file}`")
        }
        "chmod" if operands.len() == 2 && is_mode(file) && !is_mode(&operands[1]) => {
            format!("the name comes before the mode: `chmod {} {file}`", operands[1])
        }
        "chmod"
            if rest.iter().any(|word| word.iter().any(|byte| b"+-=".contains(byte)))
                && !is_mode(operand(1, "")) =>
        {
            "the name comes first, and the mode is a number, as in `chmod f 755`".into()
        }
        "cd" if rest.is_empty() || file == "~" => "`cd /` goes to the root, and a home is `/name`".into(),
        "cd.." => "`cd ..` needs its space".into(),
        "w" if rest.len() > 1 && !is_digits(&rest[1]) && !is_flag(&&rest[1]) => {
            let mut words = Words::new(line);
            words.nth(2);
            let data = &line[words.start..];
            format!("the data's length in bytes comes before it: `w {file} {} {}`", data.len(), shown(data))
        }
        "w" | "i" if says(&Error::NotFound) => {
            format!("{name} needs a file that exists; `mk {file}` creates it")
        }
        "echo" | "printf" | "write" | "vi" | "vim" | "nano" | "emacs" | "edit" => {
            "`w f 5 hello` replaces a file's contents, `i` inserts and `d` deletes".into()
        }
        "less" | "more" | "type" | "read" => format!("`cat {file}` shows a file"),
        "head" | "tail" => "`r f pos l` shows a part of a file".into(),
        "del" | "delete" | "unlink" => format!("`rm {file}` removes a file"),
        "md" => "`mkdir d` creates a directory".into(),
        "rd" => "`rmdir d` removes a directory".into(),
        "rename" | "ren" | "move" => "`mv a b` renames".into(),
        "cp" | "copy" | "scp" => {
            "`put` copies from this machine and `get` to it; nothing copies within the disk".into()
        }
        "mkfs" | "format" => "`f` formats the disk".into(),
        "useradd" | "adduser" => "`cr name key` creates a user".into(),
        "userdel" | "rmuser" => "`deluser name` deletes a user".into(),
        "su" | "sudo" => "`login name key` changes the user".into(),
        "whoami" | "id" => "`p` shows the user and the directory".into(),
        "man" => "`help` lists the commands".into(),
        "q" | "bye" => "`e` leaves".into(),
        "I" | "R" | "W" | "X" => {
            "that is a request for a disk server, whose client is `platterfs disk shell`".into()
        }
        _ => return None,
    })
}
