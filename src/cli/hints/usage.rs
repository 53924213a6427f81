//! The command that a wrong command line meant.
//!
//! Each rule rewrites the words. A rewriting is suggested only if it parses, and its disk and directory are
//! what they should be.

use std::ffi::OsString;

use super::words::{Invocation, command, is_number, typed};
use crate::cli::options::{OptionSet, Scope};
use crate::units::parse_size;

/// Moving a word is tried at every pair of places, so longer lines are left alone.
const MAX_WORDS: usize = 16;
/// A lone number after a geometry is a port from here on, and a delay below.
const FIRST_PORT: u16 = 1024;

type Line = Vec<String>;

/// `complaint`, with the command that was meant in place of clap's guess.
pub fn explain(words: &[OsString], complaint: &str) -> Option<String> {
    if words.len() > MAX_WORDS {
        return None;
    }
    let line: Line = words.iter().map(|word| word.to_str().map(String::from)).collect::<Option<_>>()?;
    let candidates = match parse(&line) {
        None => {
            let line = gather_options(&line);
            // `schedule` and `random` are commands of `disk`.
            let of_disk = [&["disk".into()], &line[..]].concat();
            let of_disk = matches!(line.first()?.as_str(), "schedule" | "random").then_some(of_disk);
            let rewritten = name_operands(&line).into_iter().chain(of_disk).chain(reorderings(&line));
            [line.clone()].into_iter().chain(rewritten).collect()
        }
        // `mount mnt disk.img` parses.
        Some(invocation) if invocation.command == "mount" && !invocation.is_plausible() => {
            let (disk, directory) = (invocation.disk()?.to_str()?, invocation.value("directory")?.to_str()?);
            let place = |operand| line.iter().skip(1).position(|word| word == operand).map(|at| at + 1);
            let mut swapped = line.clone();
            swapped.swap(place(disk)?, place(directory)?);
            vec![swapped]
        }
        // So does `explain -- ls mnt`, with `ls` for the directory.
        Some(invocation)
            if invocation.command == "explain" && line[1] == "--" && !invocation.is_plausible() =>
        {
            let meant = [&["explain".into(), "DIR".into()], &line[1..]].concat();
            return Some(format!("{complaint}; the mount point comes first: {}", command(&meant)));
        }
        Some(_) => return None,
    };
    let cause = complaint.trim_end_matches("; see `--help`").split("; tip:").next()?;
    let is_meant = |candidate: &&Line| parse(candidate).is_some_and(|it| it.is_plausible());
    match candidates.iter().find(is_meant) {
        Some(meant) => Some(format!("{cause}; did you mean {}?", command(meant))),
        None => advise(&line).map(|advice| format!("{cause}; {advice}")),
    }
}

fn parse(line: &[String]) -> Option<Invocation> {
    Invocation::parse(&line.iter().map(OsString::from).collect::<Vec<_>>())
}

/// For mistakes that leave no whole command to suggest.
fn advise(line: &[String]) -> Option<String> {
    let words: Vec<&str> = line.iter().map(String::as_str).collect();
    Some(match words[..] {
        ["inspect", disk, "inode"] => {
            let example = command(&["inspect", disk, "inode", "#2"]);
            format!("give a path, or a number in quotes, since a bare # starts a comment: {example}")
        }
        ["fault", "add" | "list" | "clear", ..] => {
            format!("the mount point comes first: {}", command(&[&["fault", "DIR"], &words[1..]].concat()))
        }
        ["disk", "shell" | "random", image, ..] if std::path::Path::new(image).is_file() => {
            super::mix_ups::image_for_disk_client(image.as_ref())
        }
        _ if parse(line).is_some() => return None,
        [name, ..] => {
            let gathered = gather_options(line);
            let [.., flag, options] = &gathered[..] else { return None };
            let is_new = flag == "-o" && !line.windows(2).any(|pair| pair[0] == *flag && pair[1] == *options);
            let owner = match name {
                "mount" | "serve" | "shell" | "disk" => "",
                "mkfs" | "stats" => " of `platterfs mount`",
                _ => return None,
            };
            is_new.then(|| format!("that is an option{owner}, written `-o {}`", typed(options)))?
        }
        [] => return None,
    })
}

/// Turns `--profile hdd`, `--cache=1M`, `--read-only` and a bare `profile=hdd` into one `-o`.
fn gather_options(line: &[String]) -> Line {
    let parses = |word: &str, scope| OptionSet::parse(&[word.into()], scope).is_ok();
    let is_whole = |word: &str| !word.is_empty() && parses(word, Scope::Mount);
    // An option with a bad value is still an option, and is all that a sloppy mount refuses.
    let is_option = |word: &str| is_whole(word) || !parses(word, Scope::SloppyMount);
    let (mut kept, mut options, mut words) = (Line::new(), Line::new(), line.iter().peekable());
    while let Some(word) = words.next() {
        let name = match word.strip_prefix("--") {
            Some("read-only" | "readonly") => "ro".into(),
            Some(name @ ("allow-other" | "allow-root" | "auto-unmount")) => name.replace('-', "_"),
            Some(name) => name.into(),
            None if word.contains('=') => word.clone(),
            None => String::new(),
        };
        if word == "-o" {
            options.extend(words.next().cloned());
        } else if name.contains('=') && name.split(',').all(is_option) || is_whole(&name) {
            options.push(name);
        } else if is_option(&name)
            && let Some(value) = words.next()
        {
            options.push(format!("{name}={value}"));
        } else {
            kept.push(word.clone());
        }
    }
    if !options.is_empty() {
        kept.extend(["-o".into(), options.join(",")]);
    }
    kept
}

/// Gives flags to the operands that other tools, and the course's own programs, take by position.
fn name_operands(line: &[String]) -> Option<Line> {
    let flags_start =
        line.iter().position(|word| word.starts_with('-') && word != "-s").unwrap_or(line.len());
    let words: Vec<&str> = line[..flags_start].iter().map(String::as_str).collect();
    let is_size = |word| parse_size(word).is_ok();
    let are_numbers = |words: &[&str]| words.iter().all(|word| is_number(word));
    let is_address = |word: &str| is_number(word.rsplit(':').next().unwrap_or(word));
    let local = |port: &str| if is_number(port) { format!("127.0.0.1:{port}") } else { port.into() };
    let (start, flags) = match words[..] {
        ["mkfs", disk, "-s", size] | ["mkfs", "-s", size, disk] => {
            (vec!["mkfs", disk], format!("--size {size}"))
        }
        ["mkfs", disk, size] if is_size(size.trim_start_matches("size=")) => {
            (vec!["mkfs", disk], format!("--size {}", size.trim_start_matches("size=")))
        }
        ["mkfs", size, disk] if is_size(size) => (vec!["mkfs", disk], format!("--size {size}")),
        ["mkfs", disk, cylinders, sectors] if are_numbers(&words[2..]) => {
            (vec!["mkfs", disk], format!("--cylinders {cylinders} --sectors {sectors}"))
        }
        ["disk", "serve", _, port] if is_address(port) => {
            (words[..3].into(), format!("--listen {}", local(port)))
        }
        ["disk", "serve", _, cylinders, sectors, ref rest @ ..] if are_numbers(&words[3..]) => {
            let rest = match *rest {
                [] => String::new(),
                [port] if port.parse().is_ok_and(|port: u16| port >= FIRST_PORT) => {
                    format!("--listen {}", local(port))
                }
                [delay] => format!("-o seek-delay={delay}"),
                [delay, port] => format!("-o seek-delay={delay} --listen {}", local(port)),
                _ => return None,
            };
            (words[..3].into(), format!("--cylinders {cylinders} --sectors {sectors} {rest}"))
        }
        ["serve", disk, port] if is_number(disk) && is_address(port) => {
            (vec!["serve"], format!("tcp://{} --listen {}", local(disk), local(port)))
        }
        ["serve", disk, port] if is_address(port) => {
            (vec!["serve", disk], format!("--listen {}", local(port)))
        }
        ["serve", host, disk, port] if are_numbers(&words[2..]) => {
            (vec!["serve"], format!("tcp://{host}:{disk} --listen {}", local(port)))
        }
        ["shell", host, port] if is_number(port) => (vec!["shell"], format!("--connect {host}:{port}")),
        ["shell", address] if is_address(address) => (vec!["shell"], format!("--connect {address}")),
        ["disk", "shell", host, port] if is_number(port) => (words[..2].into(), format!("{host}:{port}")),
        ["disk", "random", host, port, count] if are_numbers(&words[3..]) => {
            (words[..2].into(), format!("{host}:{port} {count}"))
        }
        ["unmount" | "umount", _, directory] => (vec!["unmount", directory], String::new()),
        _ => return None,
    };
    let named = start.into_iter().chain(flags.split_whitespace()).map(String::from);
    Some(named.chain(line[flags_start..].iter().cloned()).collect())
}

/// The line with one operand moved to another place. Flags and what follows them stay where they are.
fn reorderings(line: &[String]) -> impl Iterator<Item = Line> {
    let count = line.iter().position(|word| word.starts_with('-')).unwrap_or(line.len());
    let moves = (0..count).flat_map(move |from| (0..count).map(move |to| (from, to)));
    moves.filter(|(from, to)| from != to).map(|(from, to)| {
        let mut moved = line.to_vec();
        let word = moved.remove(from);
        moved.insert(to, word);
        moved
    })
}
