//! Each parser against its table of answers, and against seeded nonsense.

use std::sync::Arc;

use fastrand::Rng;
use zerocopy::IntoBytes;

use crate::disk::remote::framing::Incoming;
use crate::disk::remote::nbd::{self, command, magic};
use crate::disk::remote::sectors::{Dialect, Parser, SectorCommand};
use crate::disk::remote::{DiskServer, fuzz};
use crate::disk::{Disk, Geometry, MemoryDisk, Sector, Tag};
use crate::seeds::for_seeds;

const PLAIN: Dialect = Dialect { hex: false, linear: false, yes_geometry: false };
const HEX: Dialect = Dialect { hex: true, ..PLAIN };
const LINEAR: Dialect = Dialect { linear: true, ..PLAIN };

fn geometry() -> Geometry {
    Geometry::new(256, 16, 256).unwrap()
}

fn parse(dialect: Dialect, request: impl AsRef<[u8]>) -> Result<SectorCommand, String> {
    let parser = Parser { geometry: geometry(), dialect };
    parser.parse(&Incoming::from_message(request.as_ref().to_vec(), |head| parser.find_counted(head)))
}

fn stores(sector: u64, data: &[u8]) -> Result<SectorCommand, String> {
    let mut bytes = data.to_vec();
    bytes.resize(256, 0);
    Ok(SectorCommand::Write { sector: Sector(sector), bytes })
}

#[test]
fn each_form_of_write_stores_what_it_says() {
    assert_eq!(parse(PLAIN, "W 13 12 4 abcdefgh"), stores(220, b"abcd"));
    assert_eq!(parse(PLAIN, "W  0\t1  3  \n\0"), stores(1, b" \n\0"));
    assert_eq!(parse(PLAIN, "W 0 1 two  words \r\n\0"), stores(1, b"two  words "));
    assert_eq!(parse(PLAIN, "W 0 1 12abc"), stores(1, b"12abc"));
    assert_eq!(parse(PLAIN, "W 0 1 cafe"), stores(1, b"cafe"));
    assert_eq!(parse(PLAIN, "W 0 1 0"), stores(1, b""));
    assert_eq!(parse(PLAIN, format!("W 0 1 {}", "aB".repeat(256))), stores(1, &[0xab; 256]));
    assert_eq!(parse(PLAIN, format!("W 0 1 {} ", "01".repeat(256))), stores(1, &[1; 256]));
    assert_eq!(parse(HEX, "W 0 1 1234"), stores(1, b"\x12\x34"));
    assert_eq!(parse(HEX, "W 0 1 2 hi"), stores(1, b"hi"));
    assert_eq!(parse(LINEAR, "W 4095 2 7 x"), stores(4095, b"7 "));
}

#[test]
fn each_refusal_names_its_cause() {
    let (long_text, long_data) =
        (format!("W 0 0 {}", "x".repeat(257)), format!("W 0 0 257 {}", "x".repeat(257)));
    for (dialect, request, cause) in [
        (PLAIN, "R 13 16", "sector \"16\" is out of range: the last is 15"),
        (PLAIN, "W 256 11 2 hi", "cylinder \"256\" is out of range"),
        (PLAIN, "R 4096", "index \"4096\" is out of range"),
        (PLAIN, "R 18446744073709551616 0", "out of range"),
        (PLAIN, "R x 0", "\"x\" is not a number"),
        (PLAIN, "R +1 0", "is not a number"),
        (PLAIN, "R 0 -1", "is negative"),
        (PLAIN, "W 0 0 -1 a", "is negative"),
        (PLAIN, "R", "cylinder is missing"),
        (PLAIN, "W 0 0", "missing"),
        (PLAIN, "W 0 0 5", "no data follows"),
        (PLAIN, "W 0 0 5 abc", "only 3 bytes follow"),
        (PLAIN, "R 0 0 0", "too many"),
        (PLAIN, "", "not a request"),
        (PLAIN, &long_text, "257 bytes do not fit"),
        (PLAIN, &long_data, "257 bytes do not fit"),
        (HEX, "W 0 0 hello", "hex digits"),
        (HEX, "W 0 0 abc", "hex digits"),
        (LINEAR, "W 0 x hi", "is not a number"),
    ] {
        let reason = parse(dialect, request).unwrap_err();
        assert!(reason.contains(cause), "{request}: {reason}");
    }
}

fn request(command: u16, offset: u64, length_bytes: u32) -> Vec<u8> {
    let (magic, flags, cookie) = (magic::REQUEST.into(), 0.into(), 9.into());
    let (command, offset, length_bytes) = (command.into(), offset.into(), length_bytes.into());
    nbd::RequestHeader { magic, flags, command, cookie, offset, length_bytes }.as_bytes().to_vec()
}

fn reply(error: u32, cookie: u64) -> Vec<u8> {
    nbd::SimpleReply { magic: magic::REPLY.into(), error: error.into(), cookie: cookie.into() }
        .as_bytes()
        .to_vec()
}

/// What the server sends after its handshake.
fn transmit(disk: &Arc<MemoryDisk>, requests: &[Vec<u8>]) -> Vec<u8> {
    let input = [b"\0\0\0\x03IHAVEOPT\0\0\0\x01\0\0\0\0", &requests.concat()[..]].concat();
    let mut output = Vec::new();
    let _ = DiskServer::new(disk.clone(), PLAIN, true).replay_nbd(&input, &mut output);
    output.split_off(28)
}

#[test]
fn a_bad_nbd_request_gets_its_error_and_the_next_is_served() {
    let disk = Arc::new(MemoryDisk::new(geometry()));
    let end = geometry().total_bytes();
    let requests = [
        [request(command::WRITE, end - 1, 2), vec![1, 1]].concat(),
        [request(command::WRITE, u64::MAX, 2), vec![1, 1]].concat(),
        request(command::READ, end, 1),
        request(command::READ, 0, u32::MAX),
        request(77, 0, 0),
        request(command::READ, end - 1, 1),
        request(command::WRITE, 0, u32::MAX),
        request(command::FLUSH, 0, 0),
    ];
    let expected = [28, 28, 22, 22, 22, 0].map(|error| reply(error, 9)).concat();
    assert_eq!(transmit(&disk, &requests), [expected, vec![0]].concat());
}

/// Runs of these fragments reach much deeper than random bytes do.
fn medley(random: &mut Rng, fragments: &[Vec<u8>]) -> Vec<u8> {
    let part = |random: &mut Rng| match random.u8(..7) {
        0 => noise(random, 5),
        _ => random.choice(fragments).unwrap().clone(),
    };
    (0..random.usize(..40)).flat_map(|_| part(random)).collect()
}

fn noise(random: &mut Rng, most_bytes: usize) -> Vec<u8> {
    (0..random.usize(..=most_bytes)).map(|_| random.u8(..)).collect()
}

fn text_fragments() -> Vec<Vec<u8>> {
    let words = b"W ,W 1 2 ,R ,X ,I,NBD,0,1 ,15 ,256 ,-1,99999999999999999999 ,ab, ,\n,\r\n,\0,\0\0\0\x08,\xfe,\xfe\xfe";
    words.split(|&byte| byte == b',').map(<[u8]>::to_vec).collect()
}

fn nbd_fragments() -> Vec<Vec<u8>> {
    let numbers = [0, 1, 2, 3, 6, 7, 12, 4096, u32::MAX].map(|number| number.to_be_bytes().to_vec());
    let options =
        [3, 6, 7, 99].map(|option| [&magic::OPTION[..], &[0, 0, 0, option, 0, 0, 0, 6], &[0; 6]].concat());
    let answers = [(1, 0), (3, 12), (3, 14), (1 << 31 | 1, 0)].map(|(answer, length): (u32, u32)| {
        [&magic::OPTION_REPLY.to_be_bytes()[..], &[0, 0, 0, 7], &answer.to_be_bytes(), &length.to_be_bytes()]
            .concat()
    });
    let requests = [0, 1, 2, 3].map(|command| request(command, 255, 4));
    let replies = [reply(0, 0), reply(0, 1), reply(0, 2), reply(5, 2), reply(5, 0), reply(0, 3)];
    [&numbers[..], &options, &answers, &requests, &replies].concat()
}

#[test]
fn counted_data_is_stored_exactly() {
    for_seeds(0..1000, |seed| {
        let mut random = Rng::with_seed(seed);
        let (sector, data) = (random.u64(..4096), noise(&mut random, 256));
        let head = format!("W {} {} {} ", sector / 16, sector % 16, data.len());
        assert_eq!(parse(PLAIN, [head.as_bytes(), &data, b"\n\0"].concat()), stores(sector, &data));
    });
}

#[test]
fn nbd_writes_exactly_the_bytes_that_it_names() {
    for_seeds(0..1000, |seed| {
        let mut random = Rng::with_seed(seed);
        let (offset, length) = (random.usize(..600), random.usize(..600));
        let disk = Arc::new(MemoryDisk::new(geometry()));
        disk.write(Sector(0), &[1; 1280], Tag::default()).unwrap();
        let mut expected = vec![1; 1279];
        expected[offset..][..length].fill(2);
        let write = [request(command::WRITE, offset as u64 + 1, length as u32), vec![2; length]].concat();
        let output = transmit(&disk, &[write, request(command::READ, 1, 1279)]);
        assert_eq!(output, [reply(0, 9), reply(0, 9), expected].concat());
    });
}

#[test]
fn the_sector_server_survives_nonsense() {
    for_seeds(0..1000, |seed| {
        fuzz::sector_server(
            &[vec![seed as u8], medley(&mut Rng::with_seed(seed), &text_fragments())].concat(),
        );
    });
}

#[test]
fn both_ends_of_nbd_survive_nonsense() {
    for_seeds(0..1000, |seed| {
        let bytes = medley(&mut Rng::with_seed(seed), &nbd_fragments());
        fuzz::nbd_server(&bytes);
        fuzz::clients(&bytes);
    });
}
