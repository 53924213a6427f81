//! Sockets for both servers and their clients. Nothing here knows a protocol.
//!
//! A [`Listener`] is a bound TCP or Unix socket, and [`serve`] gives each of its connections a thread, until a
//! [`Stop`] is requested. A connection is a [`Stream`], whose reader can notice a peer that has fallen silent.
//!
//! Invariant: the number of connections is bounded, and idle ones give way to new ones. So no client can keep the
//! others out just by connecting.

mod stream;
mod stop;
mod listener;
mod accept;
mod peer;

pub use accept::{Connection, STALL_TIMEOUT, serve};
pub use listener::Listener;
pub use peer::{Peer, PeerFinder};
pub use stop::Stop;
pub use stream::{StandardStreams, Stream, Wire};
