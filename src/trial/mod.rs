//! The testers: they run other people's programs, and judge what those leave on a disk.
//!
//! | module | its job |
//! | --- | --- |
//! | [`harness`] | running a user's programs: processes, Ctrl-C, shrinking, progress |
//! | [`rig`] | what `crashtest` and `faulttest` share: three phases, their mounts, sampling, jobs and the report |
//! | `compare`, `grade`, [`crashtest`], [`faulttest`] | the commands of those names |
//! | `proof` | the crash proof of platterfs itself, built only for tests |

pub mod harness;
pub mod rig;
#[cfg(feature = "cli")]
pub mod compare;
#[cfg(feature = "cli")]
pub mod grade;
pub mod crashtest;
pub mod faulttest;
#[cfg(all(test, feature = "cli"))]
mod proof;
