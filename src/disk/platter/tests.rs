//! The times that a head takes on the platter.

use super::Operation::{Read, Write};
use super::*;
use crate::disk::Timing;
use crate::disk::mechanics::Head;

const CYLINDERS: u32 = 4096;
const CYLINDER: u64 = 2048;
const TURN: u128 = 8333;
/// The microseconds in which 4 KiB pass.
const BLOCK: u128 = 27;

fn geometry() -> Geometry {
    Geometry::new(CYLINDERS, CYLINDER as u32, 512).unwrap()
}

fn micros(head: &mut Head, operation: Operation, first: u64) -> u128 {
    head.serve(operation, first..first + 8, &[]).cost.as_micros()
}

/// The published figures, and their sources, are in `docs/drive.md`.
#[test]
fn the_averages_are_those_of_a_real_drive() {
    let (mut head, platter) = (Head::new(geometry(), Timing::Hdd), Spindle::new(geometry()));
    let (mut random, mut seeking, mut in_all) = (fastrand::Rng::with_seed(1), 0, 0);
    for _ in 0..20_000 {
        let (from, first) = (head.cylinder(), random.u64(..geometry().total_sectors() / 8) * 8);
        in_all += micros(&mut head, Read, first) - BLOCK;
        seeking += platter.seek_time(from.abs_diff(head.cylinder())).as_micros();
    }
    let (seek, latency) = (seeking / 20_000, (in_all - seeking) / 20_000);
    assert!((8400..8550).contains(&seek) && (4100..4220).contains(&latency), "{seek} and {latency}");
}

#[test]
fn a_write_waits_for_its_sector_to_come_round() {
    let mut head = Head::new(geometry(), Timing::Hdd);
    micros(&mut head, Write, 0);
    assert_eq!(micros(&mut head, Write, 8), BLOCK, "straight on");
    assert_eq!(micros(&mut head, Write, 8), TURN, "the same block again");
    head.note_flush();
    assert_eq!(micros(&mut head, Write, 16), TURN + BLOCK, "straight on, but after a flush");
    head.rest(Duration::from_millis(3));
    assert_eq!(micros(&mut head, Write, 16), TURN - 3000, "the platter turned during the pause");
    head.note_flush();
    assert_eq!(micros(&mut head, Write, 24 + 80), 300, "ten blocks on is far enough to be in time");
}

#[test]
fn the_track_buffer_has_the_rest_of_the_last_cylinders() {
    let mut head = Head::new(geometry(), Timing::Hdd);
    for cylinder in 1..=17 {
        assert!(micros(&mut head, Read, cylinder * CYLINDER + 800) > 1000);
    }
    assert_eq!(micros(&mut head, Read, 2 * CYLINDER + 2000), BLOCK);
    assert_eq!(head.cylinder(), 17, "the head stays");
    assert!(micros(&mut head, Read, CYLINDER + 2000) > 1000, "the oldest was dropped");
    assert!(micros(&mut head, Read, 5 * CYLINDER) > 1000, "it lies before what was read");
    assert!(micros(&mut head, Write, 9 * CYLINDER + 2000) > 1000, "a write needs the platter");
}
