//! The simulated drive, and how commands open a disk.

mod opening;
mod holding;
mod names;
mod host;
mod mechanics;
mod traces;
