//! What requests cost on a disk, so that the layers above can choose how to use it. Hints affect speed only.

use super::Operation;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hints {
    /// Each request has a price (a moving head, real or virtual, or a network), so reading ahead and
    /// gathering writes pay off.
    pub rewards_batching: bool,
    /// A read or a write may take much longer than copying its bytes would.
    pub transfers_wait: bool,
    pub flushes_wait: bool,
}

impl Hints {
    pub const MEMORY: Self = Self { rewards_batching: false, transfers_wait: false, flushes_wait: false };
    pub const SLOW: Self = Self { rewards_batching: true, ..Self::MEMORY }.waiting_if(true);

    /// These hints, for a layer that may delay any request.
    pub const fn waiting_if(self, delays: bool) -> Self {
        Self {
            transfers_wait: self.transfers_wait || delays,
            flushes_wait: self.flushes_wait || delays,
            ..self
        }
    }

    pub fn would_wait(self, operation: Operation) -> bool {
        if operation == Operation::Flush { self.flushes_wait } else { self.transfers_wait }
    }
}
