//! What the tests share: programs run with a time limit, and disks and mounts that clean up after themselves.

#[path = "../../../src/trial/harness/group.rs"]
mod group;
#[path = "../../../src/seeds.rs"]
mod seeds;
#[path = "../../../src/as_root.rs"]
mod as_root;
mod run;
mod disk;
mod user;

pub use as_root::require_root;
pub use disk::{Disk, Mount, Scratch};
pub use run::{BINARY, Outcome, Run, Running, eventually, platterfs, sh};
pub use seeds::for_seeds;
pub use user::{OrdinaryUser, as_user, isolated};
