//! The drive's mechanics, and the image under it.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::resource::{UsageWho, getrusage};

use super::scheduler::{MAX_OVERTAKES, Queue};
use super::*;

const DATA: Tag = Tag::of(Content::Data);

fn geometry() -> Geometry {
    Geometry::new(200, 8, 512).unwrap()
}

fn start_of(cylinder: u64) -> Sector {
    Sector(cylinder * 8)
}

fn drive(timing: Timing, clock: Clock) -> Drive {
    let mechanics = Mechanics { timing, clock, ..Mechanics::default() };
    Drive::new(Arc::new(MemoryDisk::new(geometry())), mechanics, None)
}

#[test]
fn a_lone_client_moves_the_head_alike_under_every_scheduler_and_clock() {
    for scheduler in Scheduler::ALL {
        for clock in [Clock::Real, Clock::Virtual] {
            let mechanics =
                Mechanics { timing: Timing::SeekDelay(Duration::from_micros(1)), clock, scheduler };
            let drive = Drive::new(Arc::new(MemoryDisk::new(geometry())), mechanics, None);
            for cylinder in [53, 98, 183, 37, 122, 14, 124, 65, 67] {
                drive.read(start_of(cylinder), &mut [0; 512], DATA).unwrap();
            }
            assert_eq!(drive.counters().totals().cylinders_travelled, 53 + 640, "{mechanics}");
        }
    }
}

#[test]
fn a_stream_of_near_requests_does_not_starve_a_far_one() {
    for scheduler in Scheduler::ALL {
        let mut queue = Queue::new(scheduler, geometry());
        let far = queue.join(start_of(3));
        let is_served = (0..=MAX_OVERTAKES).any(|_| {
            queue.join(start_of(100));
            queue.next(100).unwrap().ticket == far
        });
        assert!(is_served, "{scheduler:?}");
    }
}

#[test]
fn a_virtual_clock_adds_up_hours_without_waiting() {
    let drive = drive(Timing::SeekDelay(Duration::from_secs(60)), Clock::Virtual);
    assert!(drive.hints().rewards_batching && !drive.hints().would_wait(Operation::Read));
    drive.write(start_of(150), &[1; 512], DATA).unwrap();
    drive.read(start_of(50), &mut [0; 3 * 4096], DATA).unwrap();
    drive.read(start_of(53), &mut [0; 512], DATA).unwrap();
    drive.flush().unwrap();
    let expected = Totals {
        reads: 2,
        writes: 1,
        flushes: 1,
        bytes_read: 3 * 4096 + 512,
        bytes_written: 512,
        seeks: 2,
        cylinders_travelled: 150 + 100 + 2 + 1,
        disk_seconds: 253.0 * 60.0,
    };
    assert_eq!(drive.counters().reset(), expected);
    assert_eq!(drive.counters().totals(), Totals::default());
}

#[test]
fn an_instant_drive_still_counts_and_a_refused_request_moves_nothing() {
    let drive = drive(Timing::Instant, Clock::Real);
    assert!(!drive.hints().rewards_batching && !drive.hints().would_wait(Operation::Write));
    drive.read(start_of(7), &mut [0; 512], DATA).unwrap();
    drive.read(start_of(200), &mut [0; 512], DATA).unwrap_err();
    drive.write(start_of(100), &[0; 100], DATA).unwrap_err();
    let totals = drive.counters().totals();
    assert_eq!((totals.seeks, totals.cylinders_travelled, totals.disk_seconds), (1, 7, 0.0));
}

#[test]
fn threads_share_one_head_and_wait_its_whole_time() {
    let drive = drive(Timing::SeekDelay(Duration::from_micros(3)), Clock::Real);
    assert!(drive.hints().would_wait(Operation::Read));
    let began = Instant::now();
    thread::scope(|scope| {
        for seed in 0..8 {
            let (drive, mut dice) = (&drive, fastrand::Rng::with_seed(seed));
            scope.spawn(move || {
                (0..100).for_each(|_| drive.write(start_of(dice.u64(..200)), &[1; 512], DATA).unwrap())
            });
        }
    });
    let totals = drive.counters().totals();
    assert_eq!(totals.writes, 800);
    assert_eq!(totals.disk_seconds, Duration::from_micros(3 * totals.cylinders_travelled).as_secs_f64());
    assert!(began.elapsed().as_secs_f64() >= totals.disk_seconds);
}

#[test]
fn short_delays_are_not_each_rounded_up_to_a_sleep() {
    let sleeps = || getrusage(UsageWho::RUSAGE_THREAD).unwrap().voluntary_context_switches();
    let drive = drive(Timing::SeekDelay(Duration::from_micros(1)), Clock::Real);
    let before = sleeps();
    for request in 0..10_000 {
        drive.read(start_of(request % 2), &mut [0; 512], DATA).unwrap();
    }
    assert!(sleeps() - before < 2000, "slept {} times", sleeps() - before);
}

#[test]
fn an_image_outlives_being_truncated() {
    let file = tempfile::tempfile().unwrap();
    file.set_len(geometry().total_bytes()).unwrap();
    let image = Arc::new(Image::new(file.try_clone().unwrap(), 0, geometry()).unwrap());
    let drive = Drive::new(image, Mechanics::default(), None);
    drive.write(Sector(1001), &[7; 1 << 16], DATA).unwrap();
    let mut found = vec![0; 1 << 16];
    drive.read(Sector(1001), &mut found, DATA).unwrap();
    assert_eq!(found, [7; 1 << 16]);
    assert_eq!(drive.counters().totals().bytes_read, 1 << 16);
    drive.flush().unwrap();

    file.set_len(4096).unwrap();
    assert!(drive.read(Sector(1001), &mut [0; 512], DATA).unwrap_err().to_string().contains("truncated"));
    drive.flush().unwrap_err();
    file.set_len(geometry().total_bytes()).unwrap();
    drive.flush().unwrap_err();
}

#[test]
fn an_image_notices_any_truncation_whatever_follows_it() {
    let total_bytes = geometry().total_bytes();
    let last = Sector(geometry().total_sectors() - 1);
    let requests: [fn(&Image, Sector) -> bool; 3] = [
        |image, last| image.read(last, &mut [0; 512], DATA).is_ok(),
        |image, last| image.write(last, &[1; 512], DATA).is_ok(),
        |image, _| image.flush().is_ok(),
    ];
    for lengths in
        [&[total_bytes - 1][..], &[0], &[0, total_bytes], &[total_bytes - (1 << 16), 2 * total_bytes]]
    {
        for (index, succeeds) in requests.iter().enumerate() {
            let file = tempfile::tempfile().unwrap();
            file.set_len(total_bytes).unwrap();
            let image = Image::new(file.try_clone().unwrap(), 0, geometry()).unwrap();
            // The canary is neither in the image nor hurt by requests for its page.
            let mut found = [1; 512];
            image.read(last, &mut found, DATA).unwrap();
            assert_eq!(found, [0; 512]);
            assert!(requests.iter().all(|succeeds| succeeds(&image, last)));
            lengths.iter().for_each(|&length| file.set_len(length).unwrap());
            assert!(!succeeds(&image, last), "request {index} after {lengths:?}");
            assert_eq!(Some(&file.metadata().unwrap().len()), lengths.last());
        }
    }
}
