//! The text of the file protocol: how requests, refusals and listings are written. It does no I/O.
//!
//! The server and the shell both use this module, so they cannot disagree on where a word ends or on which
//! commands exist. The shell uses nothing else of the server.

pub mod words;
pub mod verbs;
pub(super) mod refusal;
pub(super) mod mode;
pub(super) mod flags;
pub mod request;
pub mod listing;

/// The longest request of a client that has logged in.
pub const MAX_REQUEST_BYTES: usize = 64 << 20;
/// Ends the refusal of a `cat` of 4 GiB or more. The shell recognises it, and reads the file with `r`.
pub const TOO_LONG_FOR_A_FRAME: &str = "more than a frame can hold; read it in parts with r";
