//! Finding a disk server's control socket from its address.
//!
//! The kernel's table of TCP sockets tells who listens there, as the mount table tells who owns a mount. So the
//! two ends check each other in the same way, and nothing is sent to the address itself.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs, UdpSocket};

use procfs::net::{TcpNetEntry, TcpState};

use super::MountPoint;
use crate::disk::remote::NBD_PORT;
use crate::disk::remote::net::Listener;
use crate::disk::remote::sectors::PORT;
use crate::units::invalid;

/// `HOST:PORT`, if `word` is that, a port, or a URL of a server.
pub fn as_address(word: &str) -> Option<String> {
    let server = word.strip_prefix("tcp://").or(word.strip_prefix("nbd://")).map(|url| url.split('/').next());
    let has_port = || word.rsplit(':').next().is_some_and(|port| port.parse::<u16>().is_ok());
    let server = server.flatten().or((!word.contains('/') && has_port()).then_some(word))?;
    Some(Listener::full_address(server, if word.starts_with("nbd://") { NBD_PORT } else { PORT }))
}

/// The program on this machine that listens at `address`.
pub fn listening_at(address: &str) -> io::Result<MountPoint> {
    let wanted = Vec::from_iter(address.to_socket_addrs()?);
    // Only an address of this machine can be bound.
    let is_local = |address: &SocketAddr| UdpSocket::bind((address.ip(), 0)).is_ok();
    let takes = |own: SocketAddr, address: &SocketAddr| {
        own.port() == address.port()
            && (own.ip() == address.ip() || own.ip().is_unspecified() && is_local(address))
    };
    let sockets = [procfs::net::tcp(), procfs::net::tcp6()].into_iter().flatten().flatten();
    let is_it = |socket: &TcpNetEntry| {
        socket.state == TcpState::Listen && wanted.iter().any(|address| takes(socket.local_address, address))
    };
    let absent =
        || invalid("nothing listens there on this machine, and a server is controlled only from its own");
    let socket = { sockets }.find(is_it).ok_or_else(absent)?;
    Ok(MountPoint::of_listener(address, socket.inode, socket.uid))
}
