//! The text of the file protocol: how requests, refusals and listings are written. It does no I/O.
//!
//! The server and the shell both use this module, so they cannot disagree on where a word ends or on which
//! commands exist. The shell uses nothing else of the server.

pub mod words;
pub mod verbs;
pub(super) mod refusal;
pub(super) mod flags;
pub mod mode;
pub mod request;
pub mod listing;

/// The longest request of a client that has logged in.
pub const MAX_REQUEST_BYTES: usize = 64 << 20;
/// Ends the refusal of a `cat` of 4 GiB or more. The shell recognises it, and reads the file with `r`.
pub const TOO_LONG_FOR_A_FRAME: &str = "more than a frame can hold; read it in parts with r";
/// The request by which the shell recognises our server, of any release and in any state, so its reply must not
/// change. To a server of the course it is a harmless `cat` of a file that does not exist.
pub const FINGERPRINT: &[u8] = b"cat '";
pub const FINGERPRINT_REPLY: &[u8] = b"No a quote is never closed; usage: cat f";
/// The shell adds advice to this refusal.
pub const TOO_MANY_WORDS: &str = "too many words; quotes hold a name with spaces";
/// The two reasons for which `p` is refused. The shell makes its prompt from them.
pub const NOT_FORMATTED: &str = "not formatted";
pub const NOT_LOGGED_IN: &str = "not logged in; use login name key";

/// The prompt to show, given the reply to `p`.
pub fn prompt_from(reply: &str) -> String {
    match reply.strip_prefix("No ") {
        Some(NOT_FORMATTED) => "(not formatted)$ ".into(),
        Some(_) => "(not logged in)$ ".into(),
        None => reply.into(),
    }
}
