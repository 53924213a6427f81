//! Who is at the other end of a TCP connection.
//!
//! TCP carries no credentials. But a peer on this machine has a socket here too, and sock_diag(7) names its owner.

use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr};

use nix::ifaddrs::getifaddrs;
use nix::sys::socket::SockaddrStorage;
use parking_lot::Mutex;
use socket2::{Domain, Socket, Type};
use zerocopy::big_endian::U16;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::Stream;

const SOCK_DIAG_BY_FAMILY: u16 = 20;
const TCP_LISTEN: u8 = 10;
const ANY_COOKIE: [u32; 2] = [u32::MAX; 2];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    /// On another machine, or in another network namespace.
    Remote,
    Local {
        uid: u32,
        /// The inode number of its socket.
        inode: u32,
    },
    /// On this machine, but it has closed its socket, and the kernel has forgotten whose that was.
    Departed,
}

/// `struct nlmsghdr`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    length_bytes: u32,
    kind: u16,
    flags: u16,
    sequence_and_sender: [u32; 2],
}

/// `struct inet_diag_sockid`. Of each pair, the socket's own end comes first.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct SocketId {
    ports: [U16; 2],
    addresses: [[u8; 16]; 2],
    interface: u32,
    cookie: [u32; 2],
}

/// `struct inet_diag_req_v2`.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Question {
    header: Header,
    family: u8,
    protocol: u8,
    extensions: u16,
    states: u32,
    id: SocketId,
}

/// `struct inet_diag_msg`.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Answer {
    header: Header,
    family: u8,
    state: u8,
    timer: u16,
    id: SocketId,
    expiry_and_queues: [u32; 3],
    uid: u32,
    inode: u32,
}

/// It gets its descriptor beforehand, so it still works when a flood of clients has taken all the others.
pub struct PeerFinder {
    kernel: Mutex<Socket>,
    /// This machine's addresses, as they were when they could last be listed.
    addresses: Mutex<Vec<IpAddr>>,
}

impl PeerFinder {
    pub fn new() -> io::Result<Self> {
        let kernel =
            Socket::new(Domain::from(libc::AF_NETLINK), Type::DGRAM, Some(libc::NETLINK_SOCK_DIAG.into()))?;
        Ok(Self { kernel: kernel.into(), addresses: own_addresses()?.into() })
    }

    pub fn peer_of(&self, stream: &Stream) -> io::Result<Peer> {
        let not_tcp = || io::Error::from(io::ErrorKind::InvalidInput);
        let theirs = stream.socket().peer_addr()?.as_socket().ok_or_else(not_tcp)?;
        let ours = stream.socket().local_addr()?.as_socket().ok_or_else(not_tcp)?;
        // A route can make addresses local that no interface lists, so the kernel is asked about every peer.
        let Answer { header, state, uid, inode, .. } = look_up(&mut self.kernel.lock(), theirs, ours)?;
        // Without such a connection, the kernel answers with an error, or with a listener on the same port.
        // A socket that has been closed has no inode, and may show as root's.
        let is_known = header.kind == SOCK_DIAG_BY_FAMILY && state != TCP_LISTEN && (uid, inode) != (0, 0);
        Ok(if is_known {
            Peer::Local { uid, inode }
        } else if ours.ip().to_canonical().is_loopback()
            || self.is_of_this_machine(theirs.ip().to_canonical())
        {
            Peer::Departed
        } else {
            Peer::Remote
        })
    }

    fn is_of_this_machine(&self, address: IpAddr) -> bool {
        address.is_loopback() || {
            let mut addresses = self.addresses.lock();
            own_addresses().map(|present| *addresses = present).ok();
            addresses.contains(&address)
        }
    }
}

fn own_addresses() -> io::Result<Vec<IpAddr>> {
    let ip = |own: SockaddrStorage| {
        own.as_sockaddr_in().map(|own| own.ip().into()).or(own.as_sockaddr_in6().map(|own| own.ip().into()))
    };
    Ok(getifaddrs()?.filter_map(|interface| ip(interface.address?)).collect())
}

/// What the kernel knows of the socket at `from` that is connected to `to`.
fn look_up(kernel: &mut Socket, from: SocketAddr, to: SocketAddr) -> io::Result<Answer> {
    let octets = |end: SocketAddr| match end.ip().to_canonical() {
        IpAddr::V4(address) => (u128::from(address.to_bits()) << 96).to_be_bytes(),
        IpAddr::V6(address) => address.octets(),
    };
    let question = Question {
        header: Header {
            length_bytes: size_of::<Question>() as u32,
            kind: SOCK_DIAG_BY_FAMILY,
            flags: libc::NLM_F_REQUEST as u16,
            sequence_and_sender: [0; 2],
        },
        family: if from.ip().to_canonical().is_ipv4() { libc::AF_INET } else { libc::AF_INET6 } as u8,
        protocol: libc::IPPROTO_TCP as u8,
        extensions: 0,
        states: u32::MAX,
        id: SocketId {
            ports: [from, to].map(|end| end.port().into()),
            addresses: [from, to].map(octets),
            interface: if let SocketAddr::V6(from) = from { from.scope_id() } else { 0 },
            cookie: ANY_COOKIE,
        },
    };
    kernel.write_all(question.as_bytes())?;
    let mut answer = Answer::new_zeroed();
    // One read is one message, and the attributes that do not fit are dropped.
    kernel.read(answer.as_mut_bytes()).map(|_| answer)
}
