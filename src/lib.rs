//! A POSIX file system on a simulated disk that you can watch, slow down and break.

// Each module uses only those listed before it.
mod text;
mod disk;
mod format;
mod error;
mod remote;
mod attach;
mod cache;
mod journal;
mod store;
mod fs;
mod fsck;
mod inspect;
mod command;
mod control;
mod fuse;
mod lab;
mod cli;

#[doc(hidden)]
pub use cli::main as run_command_line;
