//! The per-user quota of connections that are exempt from eviction. It is half of the server's limit on
//! connections, so one user cannot lock the others out.

use std::sync::Arc;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

const MAX_EXEMPT_PER_USER: usize = 128;

/// Counts against its user for as long as it lives.
pub type Exemption = Arc<()>;

#[derive(Default)]
pub struct ConnectionQuota {
    by_uid: Mutex<FxHashMap<u32, Arc<()>>>,
}

impl ConnectionQuota {
    /// `None` if the user has used up the quota.
    pub fn take(&self, uid: u32) -> Option<Exemption> {
        // Each exemption owns a clone of its user's `Arc`, and the map owns one more.
        let in_use = |count: &Arc<()>| Arc::strong_count(count) - 1;
        let mut by_uid = self.by_uid.lock();
        by_uid.retain(|_, count| in_use(count) > 0);
        let count = by_uid.entry(uid).or_default();
        (in_use(count) < MAX_EXEMPT_PER_USER).then(|| Arc::clone(count))
    }
}
