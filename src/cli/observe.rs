//! Both ends of what `explain`, `watch` and `scrub` say to a mount's daemon, once the control socket has handed over.
//!
//! The client always asks and the daemon answers, on the connection's own thread and with no lock held. So a
//! client that is slow or stopped holds up nothing else. When it hangs up, the daemon stops listening.

use std::io;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::fs::attach::Attached;
use crate::fs::{FileSystem, Scrubbed, scrub};
use crate::fuse::Mounted;
use crate::fuse::control_socket::{ControlClient, receive, send};
use crate::view::explain::{Ending, StoryRecorder, StoryStep};
use crate::view::inspect::MapPicture;
use crate::view::watch::{Glance, RecentRequests};

/// A story crosses in parts, since a message has a greatest length.
const STEPS_A_MESSAGE: usize = 256;
/// Around a story the kernel drops the pages of this many files, so that reading one of them is a part of it.
/// A command's own stores need no collecting: the kernel writes them back when their mapping ends.
const FILES_DROPPED: usize = 200;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Question {
    /// Answered once the daemon listens. The client then runs its command, and sends a `null`.
    Explain {
        checkpoint: bool,
    },
    Glance,
    Map {
        cells: u64,
    },
    /// Answered with [`ScrubNews`] until its end.
    Scrub {
        records_losses: bool,
    },
}

#[derive(Serialize, Deserialize)]
enum ScrubNews {
    /// A path, what was found there, and about how many bytes the whole scrub reads.
    Found(Vec<u8>, Scrubbed, u64),
    /// Whether the disk has sums.
    End(Result<bool, String>),
}

/// The parts of a mount that can be observed.
pub struct Observed<'a> {
    pub files: &'a FileSystem,
    pub attached: &'a Attached,
    pub mounted: &'a Mounted,
}

/// Answers until the client hangs up. A disk server has no `mount`.
pub fn attend(stream: &UnixStream, attached: &Attached, mount: Option<&Observed>) -> io::Result<()> {
    let (recent, mut listening) = (Arc::new(RecentRequests::default()), None);
    loop {
        match (receive(stream)?, mount) {
            (Question::Glance, _) => {
                listening.get_or_insert_with(|| attached.drive.probe.listen(recent.clone()));
                send(stream, &Glance::take(mount.map(|mount| mount.files), &attached.drive, &recent))?;
            }
            (Question::Map { cells }, _) => send(stream, &MapPicture::draw(attached.medium(), cells).ok())?,
            (Question::Explain { checkpoint }, Some(mount)) => return mount.explain(stream, checkpoint),
            (Question::Scrub { records_losses }, Some(mount)) => return mount.scrub(stream, records_losses),
            (_, None) => return Err(io::ErrorKind::Unsupported.into()),
        }
    }
}

impl Observed<'_> {
    pub fn attend(&self, stream: &UnixStream) -> io::Result<()> {
        attend(stream, self.attached, Some(self))
    }

    fn scrub(&self, stream: &UnixStream, records_losses: bool) -> io::Result<()> {
        let outcome = self.files.usage().and_then(|usage| {
            let used_bytes = (usage.blocks - usage.free_blocks) * u64::from(usage.block_bytes);
            scrub::scrub(self.files, records_losses, |path, news| {
                Ok(send(stream, &ScrubNews::Found(path.into(), news, used_bytes))?)
            })
        });
        send(
            stream,
            &ScrubNews::End(outcome.map(|()| self.files.has_sums()).map_err(|error| error.to_string())),
        )
    }

    fn explain(&self, stream: &UnixStream, checkpoint: bool) -> io::Result<()> {
        let sync = || {
            let collected = self.mounted.collect_latest(FILES_DROPPED);
            self.files.settle().and(collected)
        };
        let empty_journal = || if checkpoint { self.files.checkpoint() } else { Ok(()) };
        // Earlier work is no part of the story. If it cannot be written, the sync below fails too, and says so.
        sync().and_then(|()| empty_journal()).ok();
        let recorder = Arc::new(StoryRecorder::new(*self.files.layout()));
        let listening = (self.files.listen(&recorder), self.attached.drive.probe.listen(recorder.clone()));
        send(stream, &())?;
        receive::<()>(stream)?;
        recorder.mark(StoryStep::Sync);
        let mut outcome = sync();
        if checkpoint && outcome.is_ok() {
            recorder.mark(StoryStep::Checkpoint);
            outcome = empty_journal();
        }
        drop(listening);
        let blocks_in_journal = self.files.journal_gauge().logged_blocks;
        let (steps, ending) = recorder.finish(self.files, self.attached.medium());
        for part in steps.chunks(STEPS_A_MESSAGE).chain([&[][..]]) {
            send(stream, &part)?;
        }
        send(stream, &Ending { blocks_in_journal, error: outcome.err().map(|why| why.to_string()), ..ending })
    }
}

/// The client's end. Once the mount has ended, each call fails.
pub struct Observation(UnixStream);

impl Observation {
    /// Also returns the mount point's canonical path.
    pub fn open(directory: &Path) -> io::Result<(Self, std::path::PathBuf)> {
        let client = ControlClient::connect(directory)?;
        let place = client.point.directory.clone();
        Ok((Self(client.observe()?), place))
    }

    /// Of a mount, or of a disk server.
    pub fn of_drive(place: &Path) -> io::Result<Self> {
        Ok(Self(ControlClient::connect_to_drive(place)?.observe()?))
    }

    fn ask<T: DeserializeOwned>(&self, question: &impl Serialize) -> io::Result<T> {
        send(&self.0, question)?;
        receive(&self.0)
    }

    pub fn begin_story(&self, checkpoint: bool) -> io::Result<()> {
        self.ask(&Question::Explain { checkpoint })
    }

    pub fn end_story(self) -> io::Result<(Vec<StoryStep>, Ending)> {
        let (mut steps, mut part) = (Vec::new(), self.ask::<Vec<StoryStep>>(&())?);
        while !part.is_empty() {
            steps.extend(std::mem::replace(&mut part, receive(&self.0)?));
        }
        Ok((steps, receive(&self.0)?))
    }

    /// Returns whether the disk has sums.
    pub fn scrub(self, records_losses: bool, mut hear: impl FnMut(&[u8], Scrubbed, u64)) -> io::Result<bool> {
        send(&self.0, &Question::Scrub { records_losses })?;
        loop {
            match receive(&self.0).map_err(|_| io::Error::other("the mount ended before the scrub did"))? {
                ScrubNews::Found(path, news, total_bytes) => hear(&path, news, total_bytes),
                ScrubNews::End(outcome) => return outcome.map_err(io::Error::other),
            }
        }
    }

    pub fn glance(&self) -> io::Result<Glance> {
        self.ask(&Question::Glance)
    }

    /// `None` if the disk cannot be read.
    pub fn map(&self, cells: u64) -> io::Result<Option<MapPicture>> {
        self.ask(&Question::Map { cells })
    }
}
