use super::script::ScriptedPeer;
use super::*;
use crate::seeds::for_seeds;

const LIMIT_BYTES: usize = 100;
const SILENCE: &str = "";

/// The test protocol's only counted request is `w LENGTH DATA`.
fn find_counted(head: &[u8]) -> Option<Counted> {
    let rest = head.strip_prefix(b"w ")?;
    let digits = rest.iter().position(|&byte| byte == b' ')?;
    Some(Counted { start: digits + 3, length_bytes: str::from_utf8(&rest[..digits]).ok()?.parse().ok()? })
}

fn requests(parts: &[impl AsRef<[u8]>]) -> Vec<String> {
    let mut script = ScriptedPeer::new(parts);
    let mut conversation = Conversation::new(&mut script);
    let mut seen = Vec::new();
    loop {
        match conversation.next(LIMIT_BYTES, find_counted) {
            Ok(Incoming::Request(request)) => seen.push(match request.data() {
                Some(data) => format!("{}<{}>", request.head().escape_ascii(), data.escape_ascii()),
                None => request.head().escape_ascii().to_string(),
            }),
            Ok(Incoming::Short { received_bytes, .. }) => seen.push(format!("short {received_bytes}")),
            Ok(Incoming::End) => return seen,
            other => return [seen, vec![format!("{:?}", other.map_err(|error| error.kind()))]].concat(),
        }
    }
}

fn frame(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut framed = Vec::new();
    write_frame(&mut framed, &[bytes.as_ref()]).unwrap();
    framed
}

#[test]
fn lines_skip_padding_blanks_and_a_byte_order_mark() {
    assert_eq!(requests(&["\u{feff}a\r\n\n \t\r\n\0\0b c\n\0\0", "d"]), ["a", "b c", "d"]);
    assert_eq!(requests(&["a\0\0\0b\0\0\0w 1 \n\0\0", "c\0"]), ["a", "b", r"w 1 <\n>", "c"]);
    assert_eq!(requests(&["a\0b\n"]), [r"a\x00b"]);
}

#[test]
fn silence_ends_a_request_only_until_the_first_newline() {
    assert_eq!(requests(&["a", SILENCE, "b", "c\nd", SILENCE, "e\n"]), ["a", "bc", "de"]);
    assert_eq!(requests(&["w 2 a\n", SILENCE, "b", SILENCE, "c"]), [r"w 2 <a\n>", "b", "c"]);
}

#[test]
fn counted_data_is_raw_and_what_follows_it_is_ignored() {
    assert_eq!(requests(&["w 5  \n\0\r\nrest\nb\n"]), [r"w 5 < \n\x00\r\n>", "b"]);
    assert_eq!(requests(&[frame("w 2 a\n\0"), frame("b\n\0"), frame("")]), [r"w 2 <a\n>", "b", ""]);
}

#[test]
fn short_data_is_refused_and_the_conversation_goes_on() {
    assert_eq!(requests(&["w 9 ab\n", SILENCE, "c\nw 3 d"]), ["short 3", "c", "short 1"]);
    assert_eq!(requests(&[frame("w 99999 ab"), frame("c")]), ["short 2", "c"]);
}

#[test]
fn what_is_past_the_limit_is_refused_before_it_arrives() {
    assert_eq!(requests(&["w 18446744073709551615 "]), ["Ok(TooLong)"]);
    assert_eq!(requests(&[[0, 0, 0, 101]]), ["Ok(TooLong)"]);
    assert_eq!(requests(&["a".repeat(101) + "\n"]), ["Ok(TooLong)"]);
    assert_eq!(requests(&["a".repeat(100) + "\n"]), ["a".repeat(100)]);
}

#[test]
fn half_a_frame_is_never_a_request() {
    assert_eq!(requests(&[&frame("abc")[..6]]), ["Err(UnexpectedEof)"]);
}

#[test]
fn http_is_recognised_and_data_that_mentions_it_is_not() {
    assert_eq!(requests(&["POST / HTTP/1.1\r\n\r\nw 1 x\n"]), ["Ok(Http)"]);
    assert_eq!(requests(&["W 0 0 GET / HTTP/1.1\n"]), ["W 0 0 GET / HTTP/1.1"]);
}

#[test]
fn a_reply_of_64_kib_goes_out_in_one_piece_in_either_framing() {
    let body = vec![7; 64 << 10];
    for (request, expected) in [(frame("a"), frame(&body)), (b"a\n".to_vec(), [&body[..], b"\n"].concat())] {
        let mut script = ScriptedPeer::new([request]);
        let mut conversation = Conversation::new(&mut script);
        conversation.next(LIMIT_BYTES, find_counted).unwrap();
        conversation.reply(&body).unwrap();
        assert!(script.heard == [expected]);
    }
}

#[test]
fn requests_survive_being_split_anywhere() {
    for_seeds(0..256, |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        let (framed, mut stream, mut expected) = (random.bool(), Vec::new(), Vec::new());
        for _ in 0..random.usize(1..6) {
            let data: Vec<u8> = (0..random.usize(..40)).map(|_| b"\0\n\r w1"[random.usize(..6)]).collect();
            let request = [format!("w {} ", data.len()).as_bytes(), &data, b"\n"].concat();
            stream.extend(if framed { frame(request) } else { request });
            expected.push(format!("w {} <{}>", data.len(), data.escape_ascii()));
        }
        assert_eq!(requests(&stream.chunks(random.usize(1..50)).collect::<Vec<_>>()), expected);
    });
}
