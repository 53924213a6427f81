//! The `-o` options that concern the drive.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use super::invalid;
use crate::disk::{Clock, Mechanics, Scheduler, Timing, parse_duration};
use crate::remote::RECONNECT_FOR;

const MAX_SEEK_DELAY: Duration = Duration::from_secs(3600);
const MAX_RECONNECT: Duration = Duration::from_secs(7 * 24 * 3600);

/// How a disk is to behave once it is attached.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DriveOptions {
    pub mechanics: Mechanics,
    pub trace: Option<PathBuf>,
    /// How long a disk across a network may be unreachable before its requests fail.
    pub reconnect: Duration,
}

impl Default for DriveOptions {
    fn default() -> Self {
        Self { mechanics: Mechanics::default(), trace: None, reconnect: RECONNECT_FOR }
    }
}

impl DriveOptions {
    /// Takes in `key=value`. `Ok(false)` means that `key` is none of the drive's.
    pub fn set(&mut self, key: &str, value: &str) -> io::Result<bool> {
        self.apply(key, value).map_err(|error| invalid(format!("option {key}: {error}")))
    }

    fn apply(&mut self, key: &str, value: &str) -> io::Result<bool> {
        match key {
            "seek-delay" => match parse_duration(value)? {
                Duration::ZERO if self.mechanics.timing == Timing::Hdd => {}
                Duration::ZERO => self.mechanics.timing = Timing::Instant,
                delay if delay > MAX_SEEK_DELAY => return Err(invalid("the longest delay is 1h")),
                delay => self.set_timing(Timing::SeekDelay(delay))?,
            },
            "profile" => self.set_timing(choose(value, &[("hdd", Timing::Hdd)])?)?,
            "clock" => {
                self.mechanics.clock = choose(value, &[("real", Clock::Real), ("virtual", Clock::Virtual)])?
            }
            "scheduler" => {
                self.mechanics.scheduler = choose(value, &Scheduler::ALL.map(|it| (it.name(), it)))?
            }
            "trace" if value.is_empty() => return Err(invalid("it needs a file, as in trace=disk.trace")),
            // A daemon leaves the directory that it was started in.
            "trace" => self.trace = Some(std::path::absolute(value)?),
            "reconnect" => self.reconnect = parse_seconds(value)?,
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn set_timing(&mut self, timing: Timing) -> io::Result<()> {
        match (self.mechanics.timing, timing) {
            (Timing::Hdd, Timing::SeekDelay(_)) | (Timing::SeekDelay(_), Timing::Hdd) => {
                Err(invalid("profile=hdd has its own seek times; give it or seek-delay, not both"))
            }
            _ => {
                self.mechanics.timing = timing;
                Ok(())
            }
        }
    }
}

fn choose<T: Copy>(value: &str, choices: &[(&str, T)]) -> io::Result<T> {
    choices.iter().find(|(name, _)| *name == value).map(|&(_, choice)| choice).ok_or_else(|| {
        let names: Vec<&str> = choices.iter().map(|&(name, _)| name).collect();
        invalid(format!("{value:?} is unknown; choose from {}", names.join(", ")))
    })
}

fn parse_seconds(value: &str) -> io::Result<Duration> {
    let bare = value.parse().ok().map(|seconds| Duration::try_from_secs_f64(seconds).ok());
    bare.unwrap_or_else(|| humantime::parse_duration(value).ok())
        .filter(|time| *time <= MAX_RECONNECT)
        .ok_or_else(|| invalid(format!("{value:?} is not a number of seconds, from 0 to a week's")))
}
