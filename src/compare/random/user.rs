//! The users that root takes turns to be. None of them needs an account.

use std::io;

use rustix::process::{Gid, Uid, getegid, getgroups};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};

/// A user, whose primary group has the same number.
#[derive(Clone, Copy, PartialEq)]
pub struct User {
    pub id: u32,
    secondary_groups: &'static [u32],
}

pub const SHARED_GROUP: u32 = 60010;

pub const USERS: [User; 3] = [
    User { id: 60001, secondary_groups: &[SHARED_GROUP] },
    User { id: 60002, secondary_groups: &[60001, SHARED_GROUP] },
    User { id: 4_000_000_000, secondary_groups: &[] },
];

/// While this lives the thread acts as another user; afterwards it is root again.
pub struct Acting {
    group: Gid,
    secondary_groups: Vec<Gid>,
}

impl User {
    pub fn act(self) -> io::Result<Acting> {
        let acting = Acting { group: getegid(), secondary_groups: getgroups()? };
        let (user, group) = (Uid::from_raw(self.id), Gid::from_raw(self.id));
        set_thread_groups(&Vec::from_iter(self.secondary_groups.iter().copied().map(Gid::from_raw)))?;
        set_thread_res_gid(group, group, None)?;
        // The saved id stays root's, which is the way back.
        set_thread_res_uid(user, user, Uid::ROOT)?;
        Ok(acting)
    }
}

impl Drop for Acting {
    fn drop(&mut self) {
        // These fail only where `act` failed too, and so changed nothing.
        let _ = set_thread_res_uid(Uid::ROOT, Uid::ROOT, None);
        let _ = set_thread_res_gid(self.group, self.group, None);
        let _ = set_thread_groups(&self.secondary_groups);
    }
}
