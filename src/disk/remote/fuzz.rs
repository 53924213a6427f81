//! Entry points to each parser for the property tests and the fuzzer. Any bytes will do as input, and a
//! panic is a finding.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use super::DiskServer;
use super::client::link::{Link, Reported};
use super::client::{course, handshake, pipeline::Pipeline};
use super::framing::{Conversation, read_frame, script::ScriptedPeer};
use super::sectors::Dialect;
use crate::disk::{Geometry, MemoryDisk};

/// Cuts the input into the parts of a [`ScriptedPeer`]. Two in a row are a silence.
const SEPARATOR: u8 = 0xfe;
/// What a socket takes before a write to it blocks.
const SOCKET_BYTES: usize = 32 << 10;

fn server(dialect: Dialect) -> DiskServer {
    DiskServer::new(Arc::new(MemoryDisk::new(Geometry::new(16, 16, 256).unwrap())), dialect, true)
}

/// The framing and the sector protocol. The first byte picks the dialect.
pub fn sector_server(bytes: &[u8]) {
    let Some((choice, bytes)) = bytes.split_first() else { return };
    let mut script = ScriptedPeer::new(bytes.split(|&byte| byte == SEPARATOR));
    let server = server(Dialect { hex: choice & 1 != 0, linear: choice & 2 != 0, ..Dialect::default() });
    let _ = server.converse(Conversation::new(&mut script), "script");
    for reply in &script.heard {
        let body = read_frame(&mut reply.as_slice(), 1024).unwrap_or_else(|_| reply.clone());
        let known =
            ["Yes", "No", "16 16", "Goodbye", "Bye!"].iter().any(|word| body.starts_with(word.as_bytes()));
        assert!(known, "an unknown reply: {}", reply.escape_ascii());
    }
}

/// The NBD server: the input as a handshake, and then as the requests that follow a good one.
pub fn nbd_server(bytes: &[u8]) {
    let server = server(Dialect::default());
    for prefix in [&b"\0\0\0\x03"[..], b"\0\0\0\x03IHAVEOPT\0\0\0\x01\0\0\0\0"] {
        let _ = server.replay_nbd(&[prefix, bytes].concat(), &mut Vec::new());
    }
}

/// Our clients: the input as a course server's reply, an NBD server's handshake, and its replies.
pub fn clients(bytes: &[u8]) {
    let _ = read_frame(&mut { bytes }, course::REPLY_LIMIT_BYTES);
    course::parse_shape(bytes);
    course::sector_bytes_in_hex(bytes);
    assert!(course::parse_sector(bytes).is_none_or(|sector| [256, 512, 4096].contains(&sector.len())));
    for prefix in [&b"NBDMAGIC"[..], b"NBDMAGICIHAVEOPT\0\x03"] {
        if let Ok(offer) = handshake::negotiate(&mut ScriptedPeer::new([prefix, bytes]), "", None, None) {
            assert!(offer.alignment_bytes > 0 && offer.payload_limit_bytes >= offer.alignment_bytes);
        }
    }
    let (ours, mut theirs) = UnixStream::pair().unwrap();
    theirs.write_all(&bytes[..bytes.len().min(SOCKET_BYTES)]).unwrap();
    theirs.shutdown(std::net::Shutdown::Write).unwrap();
    let link =
        Pipeline::new(ours.into(), handshake::Offer::new(1 << 20, 0b101), Duration::from_secs(1)).unwrap();
    let _ = link.write(0, &[1; 8], Reported::AtFlush).and(link.write(8, &[2; 8], Reported::AtConfirm));
    let _ = link.read(16, &mut [0; 8]).and(link.confirm(&(8..16)));
    let _ = link.begin_flush().and_then(|ticket| link.finish_flush(ticket)).and(link.read(0, &mut [0; 8]));
    link.disconnect();
}
