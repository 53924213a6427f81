//! Which connections are safe from being displaced by newcomers: those of users, up to a share for each.

use std::sync::Arc;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

const MAX_SEATS_OF_A_USER: usize = 128;

/// Counts against its user for as long as it lives.
pub struct Seat {
    _count: Arc<()>,
}

#[derive(Default)]
pub struct Seats {
    by_uid: Mutex<FxHashMap<u32, Arc<()>>>,
}

impl Seats {
    /// `None` if the user has their share already.
    pub fn take(&self, uid: u32) -> Option<Seat> {
        let seats = |count: &Arc<()>| Arc::strong_count(count) - 1;
        let mut by_uid = self.by_uid.lock();
        by_uid.retain(|_, count| seats(count) > 0);
        let count = by_uid.entry(uid).or_default();
        (seats(count) < MAX_SEATS_OF_A_USER).then(|| Seat { _count: Arc::clone(count) })
    }
}
