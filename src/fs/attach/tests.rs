//! Geometries, options, and the wait for a daemon. Refusals are tested through the commands.

use std::thread;
use std::time::Duration;

use super::*;
use crate::disk::{Clock, Geometry, Mechanics, Scheduler, Timing};

fn sized(size_bytes: u64) -> Shape {
    Shape { size_bytes: Some(size_bytes), ..Shape::default() }
}

#[test]
fn a_shape_becomes_a_geometry() {
    let cases = [
        (Shape::default(), (1024, 2048, 512)),
        (sized(256 << 10), (16, 32, 512)),
        (sized(64 << 20), (1024, 128, 512)),
        (sized(1 << 40), (1 << 20, 2048, 512)),
        (sized(1_000_000_000), (3125, 625, 512)),
        (Shape { sector_bytes: Some(4096), ..Shape::default() }, (1024, 256, 4096)),
        (Shape { cylinders: Some(8), ..sized(1 << 20) }, (8, 256, 512)),
        (Shape { sectors: Some(8), ..sized(1 << 20) }, (256, 8, 512)),
        (
            Shape { size_bytes: None, cylinders: Some(16), sectors: Some(64), sector_bytes: Some(256) },
            (16, 64, 256),
        ),
    ];
    for (shape, (cylinders, sectors, bytes)) in cases {
        assert_eq!(shape.geometry().unwrap(), Geometry::new(cylinders, sectors, bytes).unwrap(), "{shape:?}");
    }
    let refused = [
        sized(0),
        sized(100),
        sized(u64::MAX),
        Shape { cylinders: Some(16), ..Shape::default() },
        Shape { cylinders: Some(0), ..sized(1 << 20) },
        Shape { sectors: Some(0), ..sized(1 << 20) },
        Shape { sector_bytes: Some(0), ..Shape::default() },
        Shape { cylinders: Some(16), sectors: Some(64), ..sized(1 << 20) },
    ];
    for shape in refused {
        assert!(shape.geometry().is_err(), "{shape:?}");
    }
}

#[test]
fn any_size_is_kept_to_within_a_cylinder() {
    crate::seeds::for_seeds(0..2000, |seed| {
        let mut dice = fastrand::Rng::with_seed(seed);
        let power = dice.u32(10..46);
        let size_bytes = dice.u64(512..1 << power);
        let geometry = sized(size_bytes).geometry().unwrap();
        let cylinder_bytes = u64::from(geometry.sectors_per_cylinder()) * 512;
        assert!(size_bytes - geometry.total_bytes() < cylinder_bytes, "{size_bytes}");
        assert_eq!(sized(size_bytes).confirm(geometry).unwrap(), geometry);
    });
}

#[test]
fn options_are_taken_or_refused_by_name() {
    let mut options = DriveOptions::default();
    for (key, value) in
        [("seek-delay", "2000"), ("clock", "virtual"), ("scheduler", "sstf"), ("reconnect", "1.5")]
    {
        assert!(options.set(key, value).unwrap());
    }
    let timing = Timing::SeekDelay(Duration::from_millis(2));
    assert_eq!(options.mechanics, Mechanics { timing, clock: Clock::Virtual, scheduler: Scheduler::Sstf });
    assert_eq!(options.reconnect, Duration::from_millis(1500));
    assert!(!options.set("cache", "64M").unwrap());
    let refused =
        [("profile", "hdd"), ("profile", "ssd"), ("seek-delay", "2h"), ("trace", ""), ("reconnect", "-1")];
    for (key, value) in refused {
        assert!(options.set(key, value).unwrap_err().to_string().contains(key));
    }
}

#[test]
fn only_a_daemon_on_its_way_out_is_waited_for() {
    let directory = tempfile::tempdir().unwrap();
    let attach = |name| {
        open_raw(&Location::Image(directory.path().join(name)), &sized(1 << 20), &DriveOptions::default())
    };
    let (mut owner, _staying) = (attach("disk.img").unwrap(), attach("witness.img").unwrap());
    for announce in [Attached::announce_mount, Attached::announce_leaving] {
        announce(&owner);
        owner = thread::scope(|scope| {
            let next = scope.spawn(|| attach("disk.img"));
            // Meanwhile the wait for any other owner runs out twice.
            for _ in 0..2 {
                assert_eq!(attach("witness.img").err().unwrap().kind(), io::ErrorKind::ResourceBusy);
            }
            assert!(!next.is_finished());
            drop(owner);
            next.join().unwrap().unwrap()
        });
    }
}
