//! Sockets for both servers and their clients: TCP and Unix streams, one thread a connection.

mod stream;
mod stop;
mod listener;
mod accept;

pub use accept::{Connection, STALL_TIMEOUT, serve};
pub use listener::Listener;
pub use stop::Stop;
pub use stream::{StandardStreams, Stream, Wire};
