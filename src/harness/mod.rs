//! What the commands that run a user's programs have in common.

pub mod interrupt;
pub mod printing;
pub mod progress;
