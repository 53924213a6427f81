//! The messages of the control socket, one line of JSON each, and the check of who may send them.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use nix::sys::socket::{MsgFlags, getsockopt, recv, sockopt::PeerCredentials};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::MountPoint;
use crate::disk::Fault;

const MAX_MESSAGE_BYTES: usize = 64 << 20;
const PEEK_BYTES: usize = 16 << 10;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ControlRequest {
    Stats {
        reset: bool,
    },
    Fault(FaultRequest),
    /// After the reply the client unmounts, and says so. A second reply tells how the last writes went.
    Unmount,
    /// The client is about to abort the connection. Replies of `false` tell that the daemon is still
    /// writing back dirty mmap pages, and `true` that it has finished.
    PrepareAbort,
    PowerCut {
        seed: Option<u64>,
    },
    /// New options, as words of `-o`. The reply has the flags for mount(2), which the client calls.
    /// A trial only checks them.
    Remount {
        options: Vec<String>,
        is_trial: bool,
    },
    /// The replies are the pieces of a copy of the disk.
    Snapshot,
    /// After the reply the connection speaks the file protocol.
    Shell,
    /// After the reply the connection belongs to `explain` or `watch`.
    Observe,
}

/// Each is answered with the faults that are armed afterwards.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum FaultRequest {
    /// `file` is a path from the file system's root, and replaces `fault.place`.
    Add {
        fault: Fault,
        file: Option<Vec<u8>>,
    },
    List,
    Clear,
}

/// A failure crosses as its message. The daemon's first line is a `ControlReply<()>`, too: whether it will listen.
pub type ControlReply<T> = Result<T, String>;

/// How the names of a mount's socket begin.
pub fn socket_prefix(point: &MountPoint) -> String {
    format!("platterfs/mount/{}/", point.device)
}

/// Whether the other end is the mount's owner or root, as the kernel says.
pub fn is_trusted(stream: &UnixStream, point: &MountPoint) -> bool {
    getsockopt(stream, PeerCredentials).is_ok_and(|peer| [0, point.owner].contains(&peer.uid()))
}

pub fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}

/// Reads one message, and not a byte beyond it: after `Shell`, what follows belongs to the file server.
pub fn receive<T: DeserializeOwned>(mut stream: &UnixStream) -> io::Result<T> {
    let (mut line, mut buffer) = (Vec::new(), vec![0; PEEK_BYTES]);
    while line.last() != Some(&b'\n') {
        let seen = match recv(stream.as_raw_fd(), &mut buffer, MsgFlags::MSG_PEEK) {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Ok(_) if line.len() > MAX_MESSAGE_BYTES => {
                return Err(io::Error::other("the message is too long"));
            }
            Err(nix::errno::Errno::EINTR) => continue,
            seen => seen?,
        };
        let wanted = buffer[..seen].iter().position(|&byte| byte == b'\n').map_or(seen, |end| end + 1);
        stream.read_exact(&mut buffer[..wanted])?;
        line.extend(&buffer[..wanted]);
    }
    Ok(serde_json::from_slice(&line)?)
}
