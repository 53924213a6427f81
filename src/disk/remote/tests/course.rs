//! The link to a course's server, against replies that are given beforehand.

use std::os::unix::net::UnixStream;
use std::time::Duration;

use crate::disk::remote::client::course::CourseLink;
use crate::disk::remote::client::link::{Link, LinkError, Reported};
use crate::disk::remote::framing::write_frame;

/// A link that will hear `replies`, and the server's end of it.
fn link_hearing(replies: &[&[u8]]) -> (CourseLink, UnixStream) {
    let (ours, mut theirs) = UnixStream::pair().unwrap();
    let sector = [&b"Yes "[..], &[0; 256]].concat();
    for reply in [&b"16 16"[..], &sector].iter().chain(replies) {
        write_frame(&mut theirs, &[reply]).unwrap();
    }
    (CourseLink::open(ours.into(), Duration::from_millis(100)).unwrap().0, theirs)
}

#[test]
fn a_refused_sector_of_data_fails_until_it_is_written_again() {
    let (link, _server) = link_hearing(&[b"No", b"Yes", b"Yes", b"No"]);
    link.write(0, &[1; 512], Reported::AtConfirm).unwrap();
    assert!(link.begin_flush().and_then(|ticket| link.finish_flush(ticket)).is_ok());
    assert!(link.confirm(&(0..512)).is_err() && link.read(0, &mut [0; 256]).is_err());
    link.confirm(&(256..512)).unwrap();
    link.write(0, &[1; 256], Reported::AtConfirm).unwrap();
    link.confirm(&(0..512)).unwrap();
    assert!(matches!(link.write(0, &[1; 256], Reported::AtFlush), Err(LinkError::Refused(..))));
}

#[test]
fn a_write_that_meets_nonsense_is_sent_again_only_once_the_server_has_closed() {
    for closes in [false, true] {
        let (link, server) = link_hearing(&[b"What?"]);
        if closes {
            server.shutdown(std::net::Shutdown::Write).unwrap();
        }
        let failure = link.write(0, &[1; 256], Reported::AtFlush).unwrap_err();
        assert_eq!((matches!(failure, LinkError::Lost(_)), failure == LinkError::Silent), (closes, !closes));
        assert!(link.unanswered().writes.contains(&255));
    }
}
