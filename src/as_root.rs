//! Tests that need root. Their names end in `_as_root`, by which `make test` skips them for another user.
//!
//! The integration tests include this file too, so it uses nothing else of the crate.

/// The first step of such a test. It fails without root, so a test that was run has checked something.
#[track_caller]
pub fn require_root() {
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    assert!(test.ends_with("_as_root"), "{test} needs root, so its name must end in _as_root");
    assert!(nix::unistd::geteuid().is_root(), "{test} needs root: without it, `make test` skips such tests");
}
