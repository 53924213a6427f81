//! What the host knows of users: who is at the other end of a socket, and which groups a uid has.

use std::ffi::CString;
use std::io;

use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::{self, Gid, Uid};

use crate::disk::remote::net::Stream;
use crate::fs::User;
use crate::proc;

fn user(uid: u32, gid: u32, groups: impl IntoIterator<Item = Gid>) -> User {
    User { uid, gid, groups: groups.into_iter().map(Gid::as_raw).collect(), privileged: false }
}

fn host_account(uid: u32) -> Option<unistd::User> {
    unistd::User::from_uid(Uid::from_raw(uid)).ok().flatten()
}

/// The user who runs this process.
pub fn own() -> User {
    user(unistd::geteuid().as_raw(), unistd::getegid().as_raw(), unistd::getgroups().unwrap_or_default())
}

/// The user at the other end of a Unix socket, if that is root or the user who runs this process.
pub fn trusted_peer(stream: &Stream) -> io::Result<Option<User>> {
    let peer = getsockopt(stream.socket(), PeerCredentials)?;
    let is_trusted = peer.uid() == 0 || peer.uid() == unistd::geteuid().as_raw();
    Ok(is_trusted.then(|| user(peer.uid(), peer.gid(), groups_of_process(peer.pid()))))
}

fn groups_of_process(pid: i32) -> Vec<Gid> {
    proc::ids(&proc::text(pid, "status").unwrap_or_default(), "Groups").map(Gid::from_raw).collect()
}

/// A user with a group of the same number, and no other.
pub fn with_own_group(uid: u32) -> User {
    user(uid, uid, [])
}

/// A uid with the groups that it would have after logging in to the host, if it has an account there.
pub fn on_host(uid: u32) -> User {
    let Some(account) = host_account(uid) else { return with_own_group(uid) };
    let groups =
        CString::new(account.name).ok().and_then(|name| unistd::getgrouplist(&name, account.gid).ok());
    user(uid, account.gid.as_raw(), groups.unwrap_or_default())
}

pub fn name_on_host(uid: u32) -> Option<String> {
    host_account(uid).map(|account| account.name)
}

/// Whether the host has a user or a group of this number.
pub fn is_taken_on_host(id: u32) -> bool {
    host_account(id).is_some()
        || unistd::Group::from_gid(Gid::from_raw(id)).is_ok_and(|group| group.is_some())
}
