//! The simulated drive, and how commands open a disk.

mod opening;
mod holding;
mod names;
mod spans;
mod host;
mod mechanics;
mod traces;
