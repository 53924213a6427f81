//! What a server lets a client on this machine do: no more than the client's user could do by opening the image.
//!
//! The kernel judges only the process that asks, so its rules are applied here: the modes, groups and ACLs of the
//! image and of the directories above it, as they are when the client connects.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use nix::unistd::geteuid;

use crate::course::file_server::user_on_host;
use crate::disk::remote::Permission;
use crate::disk::remote::net::{Peer, PeerFinder, Stream};
use crate::fs::attach::{Location, prefixed};
use crate::fs::{Access, User};
use crate::proc;

/// No user or group has this number.
const NO_ID: u32 = u32::MAX;

pub enum Admission {
    Everyone,
    /// The handle follows the image if it is renamed. A disk on another server has none: that has admitted only
    /// this process's user.
    ByUser(PeerFinder, Option<File>),
}

impl Admission {
    pub fn to(disk: &Location, allows_other: bool) -> io::Result<Self> {
        let image = match disk {
            _ if allows_other => return Ok(Self::Everyone),
            Location::Image(path) => Some(File::options().read(true).custom_flags(libc::O_PATH).open(path)?),
            Location::Remote(_) => None,
        };
        let remedy = "without --allow-other, the kernel has to name each client's user";
        let peers = PeerFinder::new().map_err(|error| prefixed(remedy, error))?;
        Ok(Self::ByUser(peers, image))
    }

    pub fn permission_of(&self, client: &Stream) -> Permission {
        self.judge(client).unwrap_or_else(|error| {
            log::warn!("a client is refused, since its user's rights cannot be told: {error}");
            Permission::Nothing
        })
    }

    fn judge(&self, client: &Stream) -> io::Result<Permission> {
        let Self::ByUser(peers, image) = self else { return Ok(Permission::Write) };
        match (peers.peer_of(client)?, image) {
            (Peer::Remote, _) => Ok(Permission::Write),
            (Peer::Local { uid, .. }, _) if uid == 0 || uid == geteuid().as_raw() => Ok(Permission::Write),
            (_, None) => Ok(Permission::Nothing),
            (Peer::Local { uid, inode }, Some(image)) => {
                let permissions = identities(uid, inode).into_iter().map(|user| permission_on(image, &user));
                Ok(permissions
                    .collect::<io::Result<Vec<_>>>()?
                    .into_iter()
                    .max()
                    .unwrap_or(Permission::Nothing))
            }
            (Peer::Departed, Some(image)) => {
                permission_on(image, &User { uid: NO_ID, gid: NO_ID, ..User::ROOT })
            }
        }
    }
}

/// The groups with which `uid` may have opened the socket `inode`. Only root can see which process has a socket, so for
/// another server any process of that user counts. If none shows, the user's account does.
fn identities(uid: u32, inode: u32) -> Vec<User> {
    let socket = format!("socket:[{inode}]");
    let may_have_socket = |process: &str| {
        fs::read_dir(proc::path(process, "fd")).map_or(true, |descriptors| {
            descriptors
                .flatten()
                .any(|it| fs::read_link(it.path()).is_ok_and(|target| target == Path::new(&socket)))
        })
    };
    let identity = |process: String| {
        let status = proc::text(&process, "status")?;
        // The real ids: what a setuid or setgid program may open, its user may not.
        proc::ids(&status, "Uid").next().filter(|&real| real == uid && may_have_socket(&process))?;
        let (gid, groups) = (proc::ids(&status, "Gid").next()?, proc::ids(&status, "Groups").collect());
        Some(User { uid, gid, groups, privileged: false })
    };
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    let names = processes.filter_map(|entry| entry.file_name().into_string().ok());
    let mut users = Vec::from_iter(names.filter(|name| name.parse::<u32>().is_ok()).filter_map(identity));
    users.dedup();
    if users.is_empty() { vec![user_on_host(uid)] } else { users }
}

fn permission_on(image: &File, user: &User) -> io::Result<Permission> {
    let handle = proc::path_of(image);
    for directory in fs::read_link(&handle)?.ancestors().skip(1) {
        if !user.may_use_on_host(directory, Access::EXECUTE)? {
            return Ok(Permission::Nothing);
        }
    }
    Ok(if image.metadata()?.nlink() == 0 || !user.may_use_on_host(&handle, Access::READ)? {
        Permission::Nothing
    } else if user.may_use_on_host(&handle, Access::READ | Access::WRITE)? {
        Permission::Write
    } else {
        Permission::Read
    })
}
