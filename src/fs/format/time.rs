//! A point in time, to the nanosecond.

use std::time::{Duration, SystemTime};

use zerocopy::little_endian::{I64, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

const NANOSECONDS_PER_SECOND: i128 = 1_000_000_000;

/// Seconds since 1970, and nanoseconds after that second: -0.5 s is second -1 and 500,000,000 ns.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, FromBytes, IntoBytes, Immutable, KnownLayout,
)]
#[repr(C)]
pub struct Timestamp {
    pub seconds: I64,
    pub nanoseconds: U32,
}
const _: () = assert!(size_of::<Timestamp>() == 12);

impl Timestamp {
    pub(super) fn is_valid(self) -> bool {
        i128::from(self.nanoseconds.get()) < NANOSECONDS_PER_SECOND
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let nanoseconds = match time.duration_since(SystemTime::UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self {
            seconds: (nanoseconds.div_euclid(NANOSECONDS_PER_SECOND) as i64).into(),
            nanoseconds: (nanoseconds.rem_euclid(NANOSECONDS_PER_SECOND) as u32).into(),
        }
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        let seconds = Duration::from_secs(time.seconds.get().unsigned_abs());
        let second = if time.seconds < 0 { Self::UNIX_EPOCH - seconds } else { Self::UNIX_EPOCH + seconds };
        second.checked_add(Duration::from_nanos(time.nanoseconds.get().into())).unwrap_or(second)
    }
}
