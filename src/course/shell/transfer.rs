//! `put` and `get`. Both move a piece at a time, and the file that they write is the old one or the new one.
//!
//! Each succeeds only if the server answered `Yes` to every request that carried its data.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::lines::ReplyLength;
use super::link::{ServerLink, ShellError};
use super::{Shell, plain_transfer};
use crate::course::file_server::protocol::request::Arguments;
use crate::course::file_server::protocol::verbs::Verb;
use crate::course::file_server::protocol::words::{as_word, shown};
use crate::text::Escaped;

const PIECE_BYTES: u64 = 1 << 20;

/// Copies from the first name to the second, and returns how many bytes that was.
type Copy<'a> = fn(&mut Shell<'a>, &[u8], Option<&[u8]>) -> Result<u64, ShellError>;

impl<'a> Shell<'a> {
    pub(super) fn transfer(
        &mut self,
        verb: &Verb,
        mut arguments: Arguments,
        copy: Copy<'a>,
    ) -> Result<(), ShellError> {
        let mut names = || {
            let names = (arguments.word("the name")?, arguments.optional()?);
            arguments.end().map(|()| names)
        };
        let (from, to) = names().map_err(|refusal| ShellError::No(refusal.reply(Some(verb)).into()))?;
        let _stoppable = self.link.interrupt.catch();
        let copied_bytes = copy(self, &from, to.as_deref())?;
        self.show_stray().map_err(ShellError::Fatal)?;
        self.screen.line(format!("Yes {copied_bytes} bytes").as_bytes()).map_err(ShellError::Fatal)
    }

    pub(super) fn put(&mut self, from: &[u8], to: Option<&[u8]>) -> Result<u64, ShellError> {
        let source = host_path(from);
        let failed = |error| host_failure(&source, &error);
        let mut file = File::open(&source).map_err(failed)?;
        let progress = self.progress(file.metadata().map_err(failed)?.len());
        let is_ours = self.link.identify()?;
        let target = match to {
            Some(to) if is_ours => match stat(&mut self.link, to) {
                Ok(Stat { is_directory: true, .. }) => [to, b"/", last_name(from)].concat(),
                Ok(_) | Err(ShellError::No(_)) => to.to_vec(),
                Err(failure) => return Err(failure),
            },
            Some(to) if to.ends_with(b"/") => [to, last_name(from)].concat(),
            Some(to) => to.to_vec(),
            None => last_name(from).to_vec(),
        };
        if !is_ours {
            return plain_transfer::put(&mut self.link, file, &target);
        }
        self.link.require(format!("draft {}", as_word(&target)).as_bytes(), ReplyLength::Line)?;
        // Each piece is read in behind the room for its request's head, so that it need not be copied.
        let head_of = |length_bytes: u64| format!("add {length_bytes} ");
        let (room_bytes, mut request, mut copied_bytes) = (head_of(PIECE_BYTES).len(), Vec::new(), 0);
        let mut send = || loop {
            request.resize(room_bytes, 0);
            let piece_bytes = (&mut file).take(PIECE_BYTES).read_to_end(&mut request).map_err(failed)? as u64;
            if piece_bytes == 0 {
                return self.link.require(b"publish", ReplyLength::Line);
            }
            let head = head_of(piece_bytes);
            let request = &mut request[room_bytes - head.len()..];
            request[..head.len()].copy_from_slice(head.as_bytes());
            self.link.require(request, ReplyLength::Line)?;
            copied_bytes += piece_bytes;
            progress.set_position(copied_bytes);
        };
        send().inspect_err(|_| drop(self.link.ask_if_connected(b"discard"))).map(|_| copied_bytes)
    }

    pub(super) fn get(&mut self, from: &[u8], to: Option<&[u8]>) -> Result<u64, ShellError> {
        let mut target = to.map_or_else(|| ".".into(), host_path);
        if target.is_dir() {
            target.push(OsStr::from_bytes(last_name(from)));
        }
        let failed = |error| host_failure(&target, &error);
        if !self.link.identify()? {
            let data = plain_transfer::get(&mut self.link, from)?;
            let mut download = Download::begin(&target).map_err(failed)?;
            download.file.write_all(&data).map_err(failed)?;
            download.finish().map_err(failed)?;
            return Ok(data.len() as u64);
        }
        // Read zero bytes first, so that the server can refuse before a host file is touched.
        self.link.require(format!("r {} 0 0", as_word(from)).as_bytes(), ReplyLength::Line)?;
        let mut download = Download::begin(&target).map_err(failed)?;
        let progress = self.progress(0);
        let copied_bytes = read_in_parts(&mut self.link, from, |piece, size_bytes| {
            progress.set_length(size_bytes);
            progress.inc(piece.len() as u64);
            download.file.write_all(piece).map_err(failed)
        })?;
        download.finish().map_err(failed)?;
        Ok(copied_bytes)
    }

    fn progress(&self, size_bytes: u64) -> ProgressBar {
        let style =
            ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes} {eta}").expect("it is valid");
        let bar = if self.at_terminal { ProgressBar::new(size_bytes) } else { ProgressBar::hidden() };
        bar.with_style(style).with_finish(ProgressFinish::AndClear)
    }
}

#[derive(PartialEq, Eq)]
struct Stat {
    is_directory: bool,
    size_bytes: u64,
    version: String,
}

fn stat(link: &mut ServerLink, path: &[u8]) -> Result<Stat, ShellError> {
    let reply = link.require(format!("stat {}", as_word(path)).as_bytes(), ReplyLength::Line)?;
    if let ["Yes", mode, size, version] = String::from_utf8_lossy(&reply).split(' ').collect::<Vec<_>>()[..]
        && let Ok(size_bytes) = size.parse()
    {
        return Ok(Stat { is_directory: mode.starts_with('d'), size_bytes, version: version.into() });
    }
    Err(ShellError::no(format!("the server's reply to stat makes no sense: {}", shown(&reply))))
}

/// Passes each piece of a file to `take`, with the file's size, which it returns. It fails if the pieces
/// are not all of one version.
pub fn read_in_parts(
    link: &mut ServerLink,
    path: &[u8],
    mut take: impl FnMut(&[u8], u64) -> Result<(), ShellError>,
) -> Result<u64, ShellError> {
    let before = stat(link, path)?;
    for offset in (0..before.size_bytes).step_by(PIECE_BYTES as usize) {
        let piece_bytes = PIECE_BYTES.min(before.size_bytes - offset) as usize;
        let request = format!("r {} {offset} {PIECE_BYTES}", as_word(path));
        let reply = link.require(request.as_bytes(), ReplyLength::Bytes("Yes ".len() + piece_bytes))?;
        let is_whole = |piece: &&[u8]| piece.len() == piece_bytes;
        match reply.strip_prefix(b"Yes ").filter(is_whole) {
            Some(piece) if stat(link, path)? == before => take(piece, before.size_bytes)?,
            _ => {
                let why = format!("{}: it changed while it was being read; try again", shown(path));
                return Err(ShellError::no(why));
            }
        }
    }
    Ok(before.size_bytes)
}

/// A host file being written: under a temporary name, unless it is a device or a pipe.
struct Download {
    file: File,
    renaming: Option<(tempfile::TempPath, PathBuf)>,
}

impl Download {
    fn begin(target: &Path) -> io::Result<Self> {
        let target = target.canonicalize().or_else(|_| std::path::absolute(target))?;
        let old = fs::metadata(&target).ok();
        if let Some(old) = &old {
            // This also refuses a file that may not be written, which a rename would replace.
            let file = File::options().write(true).open(&target)?;
            if !old.is_file() {
                return Ok(Self { file, renaming: None });
            }
        }
        let permissions = old.as_ref().map_or(0o666, |old| old.permissions().mode() & 0o777);
        let mut builder = tempfile::Builder::new();
        builder.prefix(".platterfs-get-").permissions(Permissions::from_mode(permissions));
        let (file, path) = builder.tempfile_in(target.parent().unwrap_or(&target))?.into_parts();
        if old.is_some() {
            file.set_permissions(Permissions::from_mode(permissions))?;
        }
        Ok(Self { file, renaming: Some((path, target)) })
    }

    fn finish(self) -> io::Result<()> {
        let Some((path, target)) = self.renaming else { return Ok(()) };
        self.file.sync_all()?;
        Ok(path.persist(target)?)
    }
}

/// A path on this machine, in which `~/` is the home directory.
pub fn host_path(name: &[u8]) -> PathBuf {
    match (name.strip_prefix(b"~/"), std::env::home_dir()) {
        (Some(rest), Some(home)) => home.join(OsStr::from_bytes(rest)),
        _ => OsStr::from_bytes(name).into(),
    }
}

fn last_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').find(|name| !name.is_empty()).unwrap_or(path)
}

fn host_failure(path: &Path, error: &io::Error) -> ShellError {
    ShellError::no(format!("host file {}: {error}", Escaped(path.as_os_str().as_bytes())))
}
