//! Disks across a network, and the plumbing that both servers share.

pub mod net;
pub mod framing;
