//! Hashing keys with Argon2id. A hash takes much memory, so few run at once and the rest wait in order.

use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use argon2::{Argon2, Params};
use parking_lot::{Condvar, Mutex};

use super::protocol::refusal::{Outcome, Refusal};

const HASHED_AT_ONCE: u64 = 2;
/// From 32 MiB on, malloc always uses mmap, so the memory is returned and not kept for each thread.
const MEMORY_KIB: u32 = 32 << 10;
const PASSES: u32 = 2;
/// A stored hash names its own cost, and the disk is untrusted.
const MAX_COST_FACTOR: u32 = 8;

#[derive(Default)]
struct Tickets {
    issued: u64,
    returned: u64,
}

#[derive(Default)]
pub struct Keys {
    tickets: Mutex<Tickets>,
    ticket_returned: Condvar,
}

struct HashPermit<'a>(&'a Keys);

impl Drop for HashPermit<'_> {
    fn drop(&mut self) {
        self.0.tickets.lock().returned += 1;
        self.0.ticket_returned.notify_all();
    }
}

impl Keys {
    /// The queue is as long as the limit on connections allows.
    fn wait_for_turn(&self) -> HashPermit<'_> {
        let mut tickets = self.tickets.lock();
        let mine = tickets.issued;
        tickets.issued += 1;
        self.ticket_returned.wait_while(&mut tickets, |tickets| mine >= tickets.returned + HASHED_AT_ONCE);
        HashPermit(self)
    }

    /// A PHC string with a fresh salt.
    pub fn hash(&self, key: &[u8]) -> Outcome<String> {
        let params = Params::new(MEMORY_KIB, PASSES, 1, None).expect("the constants are in range");
        let _turn = self.wait_for_turn();
        let hash = Argon2::from(params).hash_password(key);
        hash.map(|hash| hash.to_string())
            .map_err(|error| Refusal::because(format!("cannot hash the key: {error}")))
    }

    /// Whether `key` is the one hashed. With no stored hash it hashes anyway, so that the time
    /// taken does not show which users exist.
    pub fn verify(&self, key: &[u8], stored: Option<&str>) -> bool {
        match stored.and_then(|stored| PasswordHash::new(stored).ok()).filter(is_affordable) {
            Some(hash) => {
                let _turn = self.wait_for_turn();
                Argon2::default().verify_password(key, &hash).is_ok()
            }
            None => {
                std::hint::black_box(self.hash(key).ok());
                false
            }
        }
    }
}

fn is_affordable(hash: &PasswordHash) -> bool {
    Params::try_from(hash).is_ok_and(|params| {
        params.m_cost() <= MEMORY_KIB * MAX_COST_FACTOR && params.t_cost() <= PASSES * MAX_COST_FACTOR
    })
}
