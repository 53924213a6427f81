//! A mounted file system as a subject. It may lack nearly every operation, and any call may hang.
//!
//! So nothing is done to it that no check has shown to work. The first checks make their files in the directory
//! itself. Once directories are known to nest, the rest get one of their own: a call that hangs keeps its directory
//! locked, and the next check can then move on to another. Files are removed once `unlink` is known to work.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::calls::{self, Call, NO_STRANGERS};
use super::expected::Reader;
use super::program::Program;
use super::server::SLOW;
use super::subject::{CheckEnd, Move, Subject, Trouble};
use crate::text::shown;
use crate::trial::compare::watchdog::{Errand, in_child};
use crate::{fuse, proc};

pub struct Mounted {
    directory: PathBuf,
    /// The mount that holds the directory. Once it is gone, the directory beneath must not be marked for it.
    mount: proc::Mount,
    program: Option<Program>,
    timeout: Duration,
    /// Where the checks work, if not in the directory itself.
    own_directory: Option<PathBuf>,
    stem: String,
    /// Every path that the steps have named, and that may still exist.
    named: BTreeSet<PathBuf>,
    /// Those that a call may still have locked.
    out_of_reach: BTreeSet<PathBuf>,
    /// The calls of the present check, and of all that have passed. A path of three names counts as `nest`.
    tried: BTreeSet<Vec<u8>>,
    working: BTreeSet<Vec<u8>>,
    calls: BTreeMap<usize, Errand>,
    /// Why it could not be revived.
    gone: Option<String>,
}

/// The mount that holds `directory`, by the table alone.
fn mount_of(directory: &Path) -> Result<proc::Mount> {
    let above = proc::mounts()?.into_iter().filter(|mount| directory.starts_with(&mount.directory));
    above.max_by_key(|mount| mount.directory.components().count()).context("it is on no mount")
}

/// `directory` without symbolic links. Its last names may not exist until something is mounted.
fn resolve(directory: &Path) -> Result<OsString> {
    let whole = std::path::absolute(directory)?;
    let resolved = |start: &Path| {
        let rest = whole.strip_prefix(start).ok()?;
        Some(start.canonicalize().ok()?.components().chain(rest.components()).collect::<PathBuf>())
    };
    Ok(whole.ancestors().find_map(resolved).unwrap_or(whole.clone()).into())
}

fn start(program: &mut Program, directory: &Path, timeout: Duration) -> Result<proc::Mount> {
    let beneath = mount_of(directory)?.id;
    let is_mounted = || mount_of(directory).is_ok_and(|mount| mount.id != beneath);
    program.start(timeout * SLOW, "mount a file system there", is_mounted)?;
    mount_of(directory)
}

impl Mounted {
    pub fn meet(given: &Path, mut program: Option<Program>, timeout: Duration) -> Result<Self> {
        let meet = || {
            let directory = PathBuf::from(in_child(timeout, || resolve(given))?);
            let mount = match &mut program {
                Some(program) => start(program, &directory, timeout)?,
                None => mount_of(&directory)?,
            };
            let (own_directory, stem, named, out_of_reach, tried, working, calls, gone) = Default::default();
            let mounted = Self {
                directory,
                mount,
                program,
                timeout,
                own_directory,
                stem,
                named,
                out_of_reach,
                tried,
                working,
                calls,
                gone,
            };
            mounted.probe(timeout * SLOW).map(|()| mounted)
        };
        meet().with_context(|| shown(given).to_string())
    }

    fn is_mounted(&self) -> bool {
        mount_of(&self.directory).is_ok_and(|mount| mount.id == self.mount.id)
    }

    fn probe(&self, timeout: Duration) -> Result<()> {
        ensure!(self.is_mounted(), "the file system is no longer mounted");
        let kind = in_child(timeout, || {
            // A lookup waits if a call that hangs has the directory locked.
            let _ = self.directory.join(format!("{}z", self.stem)).symlink_metadata();
            Ok(calls::field(&self.directory, b"type")?)
        })?;
        ensure!(kind == "directory", "not a directory");
        Ok(())
    }

    fn place(&self) -> &Path {
        self.own_directory.as_deref().unwrap_or(&self.directory)
    }

    /// An unmount is how a file system is asked to save its work. One that has broken down is just killed.
    fn stop(&mut self, is_sound: bool) {
        let (is_mounted, at) = (self.is_mounted(), &self.mount.directory);
        let Some(program) = &mut self.program else { return };
        if is_sound && is_mounted && in_child(self.timeout, || Ok(fuse::unmount(at)?)).is_ok() {
            return program.stop(self.timeout, self.timeout);
        }
        program.kill();
        if self.is_mounted() {
            let _ = fuse::detach(&self.mount.directory);
        }
    }

    fn restart(&mut self, is_sound: bool) -> Result<()> {
        self.stop(is_sound);
        let program = self.program.as_mut().context("`-- COMMAND` would start it again")?;
        self.mount = start(program, &self.directory, self.timeout)?;
        self.probe(self.timeout * SLOW)
    }

    /// Returns whether all is gone.
    fn remove_files(&mut self) -> bool {
        let removed = in_child(self.timeout, || Ok(calls::remove_all(self.named.iter())));
        self.named.retain(|_| !matches!(removed, Ok(true)));
        removed.inspect_err(|_| self.working.retain(|call| call != b"unlink")).unwrap_or(false)
    }

    fn breakdown(&self, what: impl std::fmt::Display) -> Trouble {
        let post_mortem = self.program.as_ref().map_or(String::new(), Program::post_mortem);
        Trouble::Breakdown(format!("{what}{post_mortem}"))
    }
}

impl Subject for Mounted {
    fn dialect(&self) -> String {
        format!("File system: {} on {}", shown(&self.mount.kind), shown(&self.mount.directory))
    }

    fn reader(&self) -> Reader {
        Reader::Calls
    }

    fn meets(&self, condition: &str) -> bool {
        condition == "command" && self.program.is_some()
    }

    fn begin(&mut self, stem: &str) -> Result<(), String> {
        if self.gone.is_none()
            && let Err(error) = self.probe(self.timeout)
            && let Err(further) = self.restart(false)
        {
            self.gone = Some(format!("the file system is gone ({error:#}); {further:#}").replace('\n', "; "));
        }
        self.gone.clone().map_or(Ok(()), Err)?;
        self.stem = stem.into();
        if self.working.contains(&b"nest"[..]) {
            let own = self.own_directory.take().unwrap_or_else(|| self.directory.join(stem));
            let make = || Ok(own.is_dir() || std::fs::create_dir(&own).is_ok());
            self.own_directory = matches!(in_child(self.timeout, make), Ok(true)).then_some(own);
        }
        Ok(())
    }

    fn send(&mut self, step: &Move) -> Result<Vec<u8>, Trouble> {
        if step.request == b"restart" {
            let outcome = self.restart(true).map(|()| step.request.into());
            return outcome.map_err(|error| Trouble::Breakdown(format!("after the restart: {error:#}")));
        }
        let cannot = |error: anyhow::Error| Trouble::CannotRun(format!("{error:#}"));
        let call = Call::parse(step.request).map_err(cannot)?;
        let words = step.request.split(|byte| !byte.is_ascii_alphanumeric() && !b"/.-_".contains(byte));
        self.tried.extend(words.clone().next().map(Vec::from));
        for name in words.filter(|word| word.starts_with(self.stem.as_bytes())) {
            let path = Path::new(OsStr::from_bytes(name));
            self.tried.extend((path.components().count() >= 3).then(|| b"nest".into()));
            // What is removed must be the check's own, wherever a link or a `..` leads.
            let parts = path.iter().take_while(|part| part.as_bytes().starts_with(self.stem.as_bytes()));
            self.named.insert(self.place().join(PathBuf::from_iter(parts)));
        }
        let errand = Errand::start(|| Ok(hex::encode(call.reply(self.place())))).map_err(cannot)?;
        self.calls.insert(step.client, errand);
        Ok(step.request.into())
    }

    fn receive(&mut self, step: &Move) -> Result<Vec<u8>, Trouble> {
        let Some(errand) = self.calls.remove(&step.client) else { return Ok(b"Yes".into()) };
        let hung = |_| self.breakdown(format!("no answer in {}", humantime::format_duration(step.timeout)));
        let reply = hex::decode(errand.finish::<String>(step.timeout).map_err(hung)?).unwrap_or_default();
        if reply == NO_STRANGERS {
            Err(Trouble::CannotRun("no mode refuses root, and no other user may enter the directory".into()))
        } else if reply.starts_with(b"No ENOTCONN") || reply.starts_with(b"No ECONNABORTED") {
            Err(self.breakdown("the file system's program ended during the call"))
        } else {
            Ok(reply)
        }
    }

    fn check_alive(&mut self) -> Result<(), Trouble> {
        self.probe(self.timeout).map_err(|error| self.breakdown(format!("{error:#}")))
    }

    fn end(&mut self, end: CheckEnd) {
        for errand in std::mem::take(&mut self.calls).into_values() {
            let _ = errand.finish::<String>(if end == CheckEnd::BrokeDown {
                Duration::ZERO
            } else {
                self.timeout
            });
        }
        let tried = std::mem::take(&mut self.tried);
        match end {
            CheckEnd::Passed => self.working.extend(tried),
            CheckEnd::Failed => {}
            // The call that broke it must not be made again by the way, nor its directory be used.
            CheckEnd::BrokeDown => {
                self.working.retain(|call| call != b"unlink" || !tried.contains(call));
                self.named.extend(self.own_directory.take());
                if self.program.is_none() {
                    self.out_of_reach.append(&mut self.named);
                }
                return self.stop(false);
            }
        }
        if self.working.contains(&b"unlink"[..]) && self.working.contains(&b"rmdir"[..]) {
            self.remove_files();
        } else if self.working.contains(&b"unlink"[..]) {
            let _ = in_child(self.timeout, || {
                Ok(self.named.iter().filter(|it| std::fs::remove_file(it).is_ok()).count())
            });
        }
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        self.named.extend(self.own_directory.take());
        let is_sound = self.gone.is_none() && self.is_mounted();
        let is_clean = self.named.is_empty() || is_sound && self.remove_files();
        if !(is_clean && self.out_of_reach.is_empty()) && self.program.is_none() {
            let _ = writeln!(
                io::stderr(),
                "platterfs: the checks' files may be left in {}",
                shown(&self.directory)
            );
        }
        self.stop(is_sound);
    }
}
