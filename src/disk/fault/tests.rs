//! Each kind of fault, in each place, at each time.

use std::thread;
use std::time::{Duration, Instant};

use super::*;
use crate::disk::{Content, MemoryDisk, PowerSwitch};

const DATA: Tag = Tag::of(Content::Data);

/// A faulty disk, and the medium under it.
fn armed(kind: FaultKind, place: Place, when: When) -> (Faults, Arc<MemoryDisk>) {
    let medium = Arc::new(MemoryDisk::new(Geometry::new(16, 16, 256).unwrap()));
    let faults = Faults::new(medium.clone());
    let below_checksums = matches!(kind, FaultKind::CorruptRead | FaultKind::CorruptWrite);
    faults.add(Fault { kind, place, when, below_checksums }).unwrap();
    (faults, medium)
}

fn sector(disk: &dyn Disk, number: u64) -> io::Result<[u8; 256]> {
    let mut bytes = [0; 256];
    disk.read(Sector(number), &mut bytes, DATA).map(|()| bytes)
}

fn failures(when: When) -> Vec<usize> {
    let (faults, _) = armed(FaultKind::ReadError, Place::Disk, when);
    let failures: Vec<usize> = (0..100).filter(|_| sector(&faults, 0).is_err()).collect();
    assert_eq!(faults.list()[0].fired, failures.len() as u64);
    failures
}

#[test]
fn a_fault_strikes_when_it_was_told_to() {
    let always = When::default();
    assert_eq!(failures(always).len(), 100);
    assert_eq!(failures(When { once: true, ..always }), [0]);
    assert_eq!(failures(When { after: 97, ..always }), [97, 98, 99]);
    assert_eq!(failures(When { after: 5, once: true, ..always }), [5]);
    let by_chance = |seed| failures(When { probability: Some(0.3), seed, ..always });
    assert!((15..45).contains(&by_chance(1).len()));
    assert_eq!(by_chance(1), by_chance(1));
    assert_ne!(by_chance(1), by_chance(2));
}

#[test]
fn a_failed_write_stores_nothing_and_spares_other_places() {
    let (faults, medium) = armed(FaultKind::WriteError, Place::Sectors(4..6), When::default());
    faults.write(Sector(3), &[1; 512], DATA).unwrap_err();
    assert_eq!(sector(&*medium, 3).unwrap(), [0; 256]);
    faults.write(Sector(2), &[1; 512], DATA).unwrap();
    faults.write(Sector(6), &[1; 256], DATA).unwrap();
    sector(&faults, 4).unwrap();
}

#[test]
fn a_file_is_found_by_its_tag_or_its_sectors() {
    let place = Place::File { inode: 9, name: "f".into(), sectors: vec![10..12, 20..21] };
    let (faults, _) = armed(FaultKind::ReadError, place, When::default());
    let fails =
        |first, content, file| faults.read(Sector(first), &mut [0; 256], Tag { content, file }).is_err();
    assert!(fails(0, Content::Data, Some(9)) && fails(20, Content::Data, Some(8)));
    assert!(fails(20, Content::Unknown, None) && !fails(20, Content::Data, None));
    assert!(!fails(0, Content::Data, Some(8)) && !fails(0, Content::Inode, Some(9)));
    assert!(!fails(12, Content::Data, None));
}

#[test]
fn a_flush_fails_in_a_place_only_after_a_write_there() {
    let (faults, _) = armed(FaultKind::FlushError, Place::Sectors(4..5), When::default());
    faults.write(Sector(0), &[1; 256], DATA).unwrap();
    faults.flush().unwrap();
    faults.write(Sector(4), &[1; 256], DATA).unwrap();
    faults.flush().unwrap_err();
    faults.flush().unwrap_err();
    assert_eq!(faults.hints(), crate::disk::Hints::MEMORY, "an error that is armed steers no request");
    faults.clear();
    faults.flush().unwrap();
}

#[test]
fn corruption_is_silent_and_keeps_to_its_place() {
    for (kind, harms_medium) in [(FaultKind::CorruptRead, false), (FaultKind::CorruptWrite, true)] {
        let (faults, medium) = armed(kind, Place::Sectors(1..2), When::default());
        faults.write(Sector(0), &[1; 768], DATA).unwrap();
        let mut bytes = [0; 768];
        faults.read(Sector(0), &mut bytes, DATA).unwrap();
        assert_eq!((0..768).filter(|&index| bytes[index] != 1).collect::<Vec<_>>(), [256]);
        assert_eq!(sector(&*medium, 1).unwrap() != [1; 256], harms_medium);
    }
}

#[test]
fn what_a_flush_lied_about_is_read_back_but_durable_only_after_an_honest_one() {
    let (faults, medium) = armed(FaultKind::LyingFlush, Place::Disk, When::default());
    faults.write(Sector(0), &[1; 512], DATA).unwrap();
    faults.flush().unwrap();
    assert_eq!((sector(&faults, 0).unwrap(), sector(&*medium, 0).unwrap()), ([1; 256], [0; 256]));
    faults.clear();
    faults.write(Sector(1), &[2; 256], DATA).unwrap();
    faults.flush().unwrap();
    assert_eq!((sector(&*medium, 0).unwrap(), sector(&*medium, 1).unwrap()), ([1; 256], [2; 256]));
}

#[test]
fn a_lie_costs_data_at_a_power_cut_and_not_at_a_shutdown() {
    for (cuts, kept) in [(true, 0), (false, 1)] {
        let medium = Arc::new(MemoryDisk::new(Geometry::new(16, 16, 256).unwrap()));
        let power = Arc::new(PowerSwitch::new(medium.clone()));
        let faults = Faults::new(power.clone());
        faults
            .add(Fault {
                below_checksums: false,
                kind: FaultKind::LyingFlush,
                place: Place::Disk,
                when: When::default(),
            })
            .unwrap();
        faults.write(Sector(0), &[1; 256], DATA).unwrap();
        faults.flush().unwrap();
        if cuts {
            power.cut();
        }
        drop(faults);
        assert_eq!(sector(&*medium, 0).unwrap(), [kept; 256]);
    }
}

#[test]
fn a_delayed_request_blocks_no_other_and_goes_on_when_cleared() {
    for kind in [FaultKind::Stall, FaultKind::Slow(Duration::MAX)] {
        let (faults, _) = armed(kind, Place::Sectors(0..1), When::default());
        assert!(faults.hints().would_wait(Operation::Read));
        thread::scope(|scope| {
            let delayed = scope.spawn(|| sector(&faults, 0));
            while faults.list()[0].fired == 0 {
                thread::sleep(Duration::from_millis(1));
            }
            sector(&faults, 1).unwrap();
            assert!(!delayed.is_finished());
            faults.clear();
            delayed.join().unwrap().unwrap();
        });
        assert!(!faults.hints().would_wait(Operation::Read));
    }
}

#[test]
fn a_slow_request_takes_its_time() {
    let (faults, _) = armed("slow=30ms".parse().unwrap(), Place::Disk, When::default());
    let began = Instant::now();
    faults.flush().unwrap();
    assert!(began.elapsed() >= Duration::from_millis(30));
    assert_eq!(faults.list()[0].to_string(), "slow=30ms on the whole disk, always: fired 1 time");
}

#[test]
fn senseless_faults_are_refused() {
    let (faults, _) = armed(FaultKind::Stall, Place::Sectors(255..256), When::default());
    let add = |place, probability| {
        faults.add(Fault {
            below_checksums: false,
            kind: FaultKind::Stall,
            place,
            when: When { probability, ..When::default() },
        })
    };
    assert!(add(Place::Sectors(255..257), None).unwrap_err().to_string().contains("ends at sector 255"));
    assert!(add(Place::Sectors(5..5), None).is_err());
    assert!(add(Place::Disk, Some(1.5)).is_err() && add(Place::Disk, Some(f64::NAN)).is_err());
    assert_eq!(faults.list().len(), 1);
}
