//! The `-o` options that concern the drive.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use super::Span;
use crate::disk::remote::RECONNECT_FOR;
use crate::disk::{Clock, Mechanics, Scheduler, Timing};
use crate::units::{BareNumber, choose, invalid, parse_duration, parse_size};

const CLOCKS: [(&str, Clock); 2] = [("real", Clock::Real), ("virtual", Clock::Virtual)];
const MAX_SEEK_DELAY: Duration = Duration::from_secs(3600);
const MAX_RECONNECT: Duration = Duration::from_secs(7 * 24 * 3600);

/// How a disk is to behave once it is attached.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DriveOptions {
    pub mechanics: Mechanics,
    pub trace: Option<PathBuf>,
    /// How long a disk across a network may be unreachable before its requests fail.
    pub reconnect: Duration,
    pub span: Span,
}

impl Default for DriveOptions {
    fn default() -> Self {
        Self { mechanics: Mechanics::default(), trace: None, reconnect: RECONNECT_FOR, span: Span::default() }
    }
}

impl DriveOptions {
    /// Applies `key=value`. Returns false if `key` is not an option of the drive.
    pub fn set(&mut self, key: &str, value: &str) -> io::Result<bool> {
        self.apply(key, value).map_err(|error| invalid(format!("option {key}: {error}")))
    }

    fn apply(&mut self, key: &str, value: &str) -> io::Result<bool> {
        match key {
            "seek-delay" => match parse_duration(value, BareNumber::Microseconds)? {
                Duration::ZERO if self.mechanics.timing == Timing::Hdd => {}
                Duration::ZERO => self.mechanics.timing = Timing::Instant,
                delay if delay > MAX_SEEK_DELAY => return Err(invalid("the longest delay is 1h")),
                delay => self.set_timing(Timing::SeekDelay(delay))?,
            },
            "profile" => self.set_timing(choose(value, &[("hdd", Timing::Hdd)], "unknown")?)?,
            "clock" => self.mechanics.clock = choose(value, &CLOCKS, "unknown")?,
            "scheduler" => self.mechanics.scheduler = Scheduler::named(value)?,
            "trace" if value.is_empty() => return Err(invalid("it needs a file, as in trace=disk.trace")),
            // A daemon leaves the directory that it was started in.
            "trace" => self.trace = Some(std::path::absolute(value)?),
            "reconnect" => match parse_duration(value, BareNumber::Seconds)? {
                time if time > MAX_RECONNECT => return Err(invalid("the longest wait is a week")),
                time => self.reconnect = time,
            },
            "offset" => self.span.offset_bytes = parse_size(value)?,
            "sizelimit" => self.span.limit_bytes = parse_size(value)?,
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn set_timing(&mut self, timing: Timing) -> io::Result<()> {
        if let (Timing::Hdd, Timing::SeekDelay(_)) | (Timing::SeekDelay(_), Timing::Hdd) =
            (self.mechanics.timing, timing)
        {
            return Err(invalid("profile=hdd has its own seek times; give it or seek-delay, not both"));
        }
        self.mechanics.timing = timing;
        Ok(())
    }
}
