//! Reads scripts as people save them: with CRLF, a byte-order mark or in UTF-16, executable or not.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::saved_text;
use crate::trial::compare::shown;

const LIMIT_BYTES: usize = 1 << 20;

pub struct Text {
    /// With Unix line ends, and no byte-order mark.
    pub bytes: Vec<u8>,
    /// Whether the file holds just these bytes.
    verbatim: bool,
}

/// Reads a file, or standard input for `-`.
pub fn read_text(path: &Path) -> Result<Text> {
    let read = || {
        let input: Box<dyn Read> =
            if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
        let mut raw = Vec::new();
        input.take(LIMIT_BYTES as u64 + 1).read_to_end(&mut raw)?;
        ensure!(raw.len() <= LIMIT_BYTES, "larger than the limit of 1 MiB; split it up");
        let bytes = clean(&raw)?;
        Ok(Text { verbatim: bytes == raw, bytes })
    };
    read().with_context(|| shown(path).to_string())
}

fn clean(raw: &[u8]) -> Result<Vec<u8>> {
    let mut bytes = saved_text::clean(raw)?;
    ensure!(!bytes.contains(&0), "holds NUL bytes, so is not text; save it as UTF-8");
    if !bytes.contains(&b'\n') && raw.contains(&b'\r') {
        // The lines end in CR alone.
        bytes = bytes.split(|&byte| byte == b'\r').flat_map(|line| [line, b"\n"].concat()).collect();
    }
    Ok(bytes)
}

pub struct Script {
    /// As the user gave it.
    pub name: PathBuf,
    /// Where it is, unless it came through a pipe.
    location: Option<PathBuf>,
    text: Text,
}

impl Script {
    /// Reads a file, or standard input for `-`.
    pub fn read(path: &Path) -> Result<Self> {
        let text = read_text(path)?;
        let location = path.canonicalize().ok().filter(|location| path != "-" && location.is_file());
        Ok(Self { name: path.into(), location, text })
    }

    pub fn is_on_disk(&self) -> bool {
        self.location.is_some()
    }

    pub fn text(&self) -> &[u8] {
        &self.text.bytes
    }

    pub fn mentions(&self, word: &str) -> bool {
        self.text().split(|byte| !byte.is_ascii_alphanumeric()).any(|found| found == word.as_bytes())
    }

    /// The `#!` line, if there is one.
    fn first_line(&self) -> Option<&[u8]> {
        let line = self.text().trim_ascii_start().split(|&byte| byte == b'\n').next()?;
        line.starts_with(b"#!").then_some(line)
    }

    /// The lines after the `#!` line.
    pub fn body(&self) -> Vec<&[u8]> {
        let text = self.text().trim_ascii_start();
        text.split(|&byte| byte == b'\n').skip(self.first_line().iter().count()).collect()
    }

    /// The same script with another body, as it would be if it came through a pipe.
    pub fn with_body(&self, body: &[&[u8]]) -> Self {
        let lines = self.first_line().into_iter().chain(body.iter().copied());
        let bytes = lines.flat_map(|line| [line, b"\n"]).collect::<Vec<_>>().concat();
        Self { name: "-".into(), location: None, text: Text { bytes, verbatim: false } }
    }

    /// The command that runs it. If need be, a clean copy is put in `scratch`.
    pub fn command(&self, scratch: &Path) -> io::Result<Command> {
        let line = self.first_line().map_or(&b""[..], |line| &line[2..]);
        let words: Vec<_> = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect();
        let mut command =
            Command::new(words.first().map_or(OsStr::new("sh"), |word| OsStr::from_bytes(word)));
        command.args(words.iter().skip(1).map(|word| OsStr::from_bytes(word)));
        let is_shell = words.is_empty() || words.iter().any(|word| word.ends_with(b"sh"));
        let copy = scratch.join("script");
        fs::write(&copy, self.text())?;
        match &self.location {
            Some(location) if self.text.verbatim => command.arg(location),
            // This way `$0` still leads to the files beside the original.
            Some(location) if is_shell => {
                command.env("PLATTERFS_SCRIPT", copy).args(["-c", ". \"$PLATTERFS_SCRIPT\""]).arg(location)
            }
            _ => command.arg(copy),
        };
        Ok(command)
    }
}

#[cfg(test)]
mod tests {
    use super::clean;

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let utf16: Vec<_> = "\u{feff}a\r\né\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for raw in ["a\né\n".as_bytes(), "\u{feff}a\r\né\r\n".as_bytes(), "a\ré\r".as_bytes(), &utf16] {
            assert_eq!(clean(raw).unwrap(), "a\né\n".as_bytes());
        }
        assert!(clean(b"\x7fELF\0").is_err());
    }
}
