//! A live view of a mount, in a terminal.
//!
//! The viewer asks for each [`Glance`] when it is ready to draw one, and the daemon queues nothing for it. So a
//! slow viewer only sees fewer frames. Colour repeats what letters already say, and all of it is ASCII.

mod glance;
mod frame;
mod terminal;

pub use frame::{WatchFrame, map_cells, waiting_rows};
pub use glance::{Glance, RecentRequests};
pub use terminal::FullScreen;
