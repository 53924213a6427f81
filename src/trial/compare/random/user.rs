//! The users that root takes turns to be. None of them needs an account.

use std::io;

use nix::unistd::{Gid, Uid, getegid, getgroups, setgroups, setresgid, setresuid};

const ROOT: Uid = Uid::from_raw(0);
/// setresgid(2) takes -1 for an id that it is to leave alone.
const SAME_GROUP: Gid = Gid::from_raw(u32::MAX);

/// A user, whose primary group has the same number.
#[derive(Clone, Copy, PartialEq)]
pub struct TestUser {
    pub id: u32,
    secondary_groups: &'static [u32],
}

pub const SHARED_GROUP: u32 = 60010;

pub const USERS: [TestUser; 3] = [
    TestUser { id: 60001, secondary_groups: &[SHARED_GROUP] },
    TestUser { id: 60002, secondary_groups: &[60001, SHARED_GROUP] },
    TestUser { id: 4_000_000_000, secondary_groups: &[] },
];

/// While this lives the process acts as another user; afterwards it is root again.
pub struct Acting {
    group: Gid,
    secondary_groups: Vec<Gid>,
}

impl TestUser {
    pub fn act(self) -> io::Result<Acting> {
        let acting = Acting { group: getegid(), secondary_groups: getgroups()? };
        let (user, group) = (Uid::from_raw(self.id), Gid::from_raw(self.id));
        setgroups(&Vec::from_iter(self.secondary_groups.iter().copied().map(Gid::from_raw)))?;
        setresgid(group, group, SAME_GROUP)?;
        // The saved id stays root's, so that the process can become root again.
        setresuid(user, user, ROOT)?;
        Ok(acting)
    }
}

impl Drop for Acting {
    fn drop(&mut self) {
        // These fail only where `act` failed too, and so changed nothing.
        let _ = setresuid(ROOT, ROOT, ROOT);
        let _ = setresgid(self.group, self.group, SAME_GROUP);
        let _ = setgroups(&self.secondary_groups);
    }
}
