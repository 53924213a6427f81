//! The checksums of file data: what they catch, what they cost in space, and how an older disk gains them.

use fastrand::Rng;

use super::*;
use crate::disk::{Drive, Mechanics, Recorded};
use crate::fs::fsck::Depth;
use crate::fs::scrub;

const BLOCK: usize = 4096;

fn random_bytes(random: &mut Rng, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    random.fill(&mut bytes);
    bytes
}

fn mount(disk: Arc<dyn Disk>) -> Arc<FileSystem> {
    FileSystem::mount(disk, Options { background_work: false, ..Options::default() }).unwrap()
}

/// The first sector of each of a file's blocks.
fn places(fs: &FileSystem, inode: InodeNo) -> Vec<Sector> {
    fs.sectors_of(ROOT, inode)
        .unwrap()
        .into_iter()
        .flat_map(|run| run.step_by(BLOCK / 512))
        .map(Sector)
        .collect()
}

fn stored(disk: &dyn Disk, place: Sector) -> Vec<u8> {
    let mut bytes = vec![0; BLOCK];
    disk.read(place, &mut bytes, Tag::default()).unwrap();
    bytes
}

fn store(disk: &dyn Disk, place: Sector, bytes: &[u8]) {
    disk.write(place, bytes, Tag::default()).unwrap();
}

/// A mounted disk with one file of random blocks, all at their homes.
fn with_file(blocks: usize) -> (Arc<MemoryDisk>, Arc<FileSystem>, InodeNo, Vec<u8>) {
    let (disk, data) = (formatted(16, 2048, 512), random_bytes(&mut Rng::with_seed(1), blocks * BLOCK));
    let fs = mount(disk.clone());
    let inode = new_file(&fs, "f").inode();
    fs.write(ROOT, inode, 0, &data).unwrap();
    fs.sync().and_then(|()| fs.checkpoint()).unwrap();
    (disk, fs, inode, data)
}

#[test]
fn ten_thousand_flips_lost_writes_and_misdirected_writes_give_no_wrong_byte() {
    const BLOCKS: usize = 40;
    for_seeds(0..20, |seed| {
        let ((disk, fs, inode, mut data), mut random) = (with_file(BLOCKS), Rng::with_seed(seed));
        let places = places(&fs, inode);
        let read = |index: usize| fs.read(ROOT, inode, (index * BLOCK) as u64, BLOCK);
        for _ in 0..500 {
            let (index, step) = (random.usize(..BLOCKS), random.usize(1..BLOCKS));
            let (other, old) = ((index + step) % BLOCKS, stored(&*disk, places[index]));
            let write = |index: usize, bytes: &[u8]| {
                fs.write(ROOT, inode, (index * BLOCK) as u64, bytes).unwrap();
                fs.sync().and_then(|()| fs.checkpoint()).unwrap();
            };
            let mut damaged = vec![index];
            match random.u8(..3) {
                0 => {
                    let mut flipped = old.clone();
                    flipped[random.usize(..BLOCK)] ^= 1 << random.u8(..8);
                    store(&*disk, places[index], &flipped);
                    assert!(read(index).unwrap() == old && stored(&*disk, places[index]) == old);
                    continue;
                }
                kind => {
                    // The less that a write changes, the more its loss looks like a flip.
                    let (at, length) = (random.usize(..BLOCK - 8), random.choice([2, 3, 8]).unwrap());
                    let new = &mut data[index * BLOCK..][..BLOCK];
                    new[at..at + length].iter_mut().for_each(|byte| *byte ^= random.u8(1..));
                    write(index, new);
                    store(&*disk, places[index], &old);
                    if kind == 2 {
                        store(&*disk, places[other], new);
                        damaged.push(other);
                    }
                }
            }
            let spared = (0..BLOCKS).cycle().skip(index).find(|index| !damaged.contains(index)).unwrap();
            assert!(read(spared).unwrap() == data[spared * BLOCK..][..BLOCK]);
            for index in damaged {
                assert!(
                    matches!(read(index), Err(Error::BadData { offset }) if offset == (index * BLOCK) as u64)
                );
                write(index, &data[index * BLOCK..][..BLOCK]);
            }
        }
        assert!(contents(&fs, inode) == data);
        fs.close().unwrap();
        assert_clean(&*disk);
    });
}

#[test]
fn a_change_that_keeps_part_of_a_damaged_block_is_refused() {
    let (disk, fs, inode, data) = with_file(3);
    let places = places(&fs, inode);
    resize(&fs, inode, 2 * BLOCK as u64 + 10)
        .and_then(|()| fs.sync())
        .and_then(|()| fs.checkpoint())
        .unwrap();
    store(&*disk, places[1], &[7; BLOCK]);
    store(&*disk, places[2], &[7; BLOCK]);
    assert_errno(fs.write(ROOT, inode, BLOCK as u64 + 1, b"x"), libc::EIO);
    assert_errno(fs.write_at_end(ROOT, inode, b"x"), libc::EIO);
    assert_errno(resize(&fs, inode, BLOCK as u64 + 1), libc::EIO);
    assert_errno(fs.fallocate(ROOT, inode, FallocateMode::PunchHole, BLOCK as u64, 1), libc::EIO);
    assert_errno(fs.copy_range(ROOT, (inode, BLOCK as u64), (new_file(&fs, "g").inode(), 0), 1), libc::EIO);
    fs.write(ROOT, inode, BLOCK as u64, &data[BLOCK..2 * BLOCK + 10]).unwrap();
    assert!(contents(&fs, inode) == data[..2 * BLOCK + 10]);
}

#[test]
fn fsck_and_scrub_name_the_same_damage_and_record_it_as_lost() {
    let (disk, fs, inode, data) = with_file(40);
    let (places, mut flipped) = (places(&fs, inode), data[..BLOCK].to_vec());
    flipped[9] ^= 4;
    store(&*disk, places[0], &flipped);
    (31..34).for_each(|index| store(&*disk, places[index], &[0; BLOCK]));
    let (unmounted, lost) = (Arc::new(disk.fork()), 31 * BLOCK as u64..34 * BLOCK as u64);

    let scrub = |records_losses| {
        let mut findings = Vec::new();
        let note = |path: &[u8], found| {
            findings.extend((path == b"/f").then_some(found));
            Ok(())
        };
        scrub::scrub(&fs, records_losses, note).map(|()| findings).unwrap()
    };
    assert_eq!(scrub(false), [Scrubbed::Corrected(9), Scrubbed::Damaged(lost.clone())]);
    assert_eq!(scrub(true), [Scrubbed::Damaged(lost.clone())]);
    assert_eq!(scrub(true), []);
    fs.close().unwrap();

    let mut announced = Vec::new();
    let report = fsck::repair(&*unmounted, Depth::Data, &|_, _, _| {}, &mut |problem| {
        announced.push(problem.to_string())
    });
    assert!(report.unwrap().problems.is_empty());
    assert_eq!(announced.len(), 2, "{announced:?}");
    assert!(announced[0].starts_with("/f: a bit has flipped in its byte 9,"));
    assert_eq!(
        announced[1],
        format!("/f: its bytes {} to {} do not match their checksums", lost.start, lost.end - 1)
    );

    for disk in [disk, unmounted] {
        assert_clean(&*disk);
        assert!(stored(&*disk, places[0]) == data[..BLOCK]);
        // Even the right bytes do not bring a lost block back by themselves.
        store(&*disk, places[32], &data[32 * BLOCK..][..BLOCK]);
        let fs = mount(disk);
        assert_errno(fs.read(ROOT, inode, 32 * BLOCK as u64, 1), libc::EIO);
        fs.write(ROOT, inode, lost.start, &data[lost.start as usize..lost.end as usize]).unwrap();
        assert!(fs.sync().is_ok() && contents(&fs, inode) == data);
    }
}

#[test]
fn a_small_file_takes_no_block_for_its_sums_and_stat_counts_none() {
    let (_, fs) = mounted(64);
    for (blocks, nodes) in [(1, 0), (12, 0), (13, 1), (600, 1)] {
        let (file, before) =
            (new_file(&fs, &blocks.to_string()), fs.volume.transact(|store| store.ledger()).unwrap());
        fs.write(ROOT, file.inode(), 0, &vec![1; blocks * BLOCK]).and_then(|_| fs.sync()).unwrap();
        let used = fs.volume.transact(|store| store.ledger()).unwrap().used_blocks - before.used_blocks;
        assert_eq!(used.get() as usize, blocks + nodes);
        assert_eq!(fs.metadata(file.inode()).unwrap().allocated_bytes as usize, blocks * BLOCK);
    }
}

#[test]
fn all_that_is_called_free_can_be_written_and_then_overwritten() {
    for (mebibytes, preallocates) in [(4, false), (4, true), (9, false), (24, false), (24, true)] {
        let (disk, fs) = mounted(mebibytes);
        let (inode, filler, usage) =
            (new_file(&fs, "f").inode(), new_file(&fs, "filler").inode(), fs.usage().unwrap());
        let (bytes, block_bytes) =
            (usage.free_blocks * u64::from(usage.block_bytes), usage.block_bytes as usize);
        let fill_the_rest = || while fs.write_at_end(ROOT, filler, &vec![1; block_bytes]).is_ok() {};
        let mut offsets = Vec::from_iter((0..bytes).step_by(1 << 18));
        if preallocates {
            fs.fallocate(ROOT, inode, FallocateMode::Allocate { keep_size: false }, 0, bytes).unwrap();
            fill_the_rest();
            Rng::with_seed(1).shuffle(&mut offsets);
        }
        for byte in [2, 3] {
            for &offset in &offsets {
                let data = vec![byte; (bytes - offset).min(1 << 18) as usize];
                assert_eq!(fs.write(ROOT, inode, offset, &data).unwrap().bytes, data.len());
            }
            fs.sync().unwrap();
            fill_the_rest();
            assert_eq!(fs.usage().unwrap().free_blocks, 0);
        }
        assert!(contents(&fs, inode) == vec![3; bytes as usize]);
        fs.close().unwrap();
        assert_clean(&*disk);
    }
}

#[test]
fn many_small_preallocated_files_can_be_written_on_a_full_disk() {
    for (blocks, starts_early) in [(0..10, true), (0..12, false), (20..24, false)] {
        let (disk, fs) = mounted(1);
        let (size, mut files) = (fs.block_size() as u64, Vec::new());
        let write = |inode, index| fs.write(ROOT, inode, index * size, &vec![1; size as usize]);
        let (how, length) =
            (FallocateMode::Allocate { keep_size: false }, (blocks.end - blocks.start) * size);
        let new = NewFile::of(FileKind::File, 0o644);
        while let Ok(entry) = fs.create(ROOT, fs.root(), files.len().to_string().as_bytes(), &new)
            && let inode = entry.reference.inode()
            && fs.fallocate(ROOT, inode, how, blocks.start * size, length).is_ok()
        {
            files.push(inode);
            if starts_early {
                write(inode, blocks.start).unwrap();
            }
        }
        for index in blocks.clone() {
            files.iter().for_each(|&inode| assert_eq!(write(inode, index).unwrap().bytes as u64, size));
        }
        assert!(
            files.len() > 50 && files.iter().all(|&f| contents(&fs, f).ends_with(&vec![1; length as usize]))
        );
        fs.close().unwrap();
        assert_clean(&*disk);
    }
}

#[test]
fn scattered_preallocated_blocks_can_be_written_on_a_full_disk() {
    for (mebibytes, stride, length) in [(2, 32, 1), (16, 32, 1), (16, 77, 3), (16, 64, 34), (16, 320, 289)] {
        let (disk, fs) = mounted(mebibytes);
        let (size, [inode, filler]) =
            (fs.block_size() as u64, ["f", "filler"].map(|name| new_file(&fs, name).inode()));
        let how = FallocateMode::Allocate { keep_size: false };
        let offsets = (31..).step_by(stride).map(|index| index * size);
        let (mut preallocated, is_punched) = (Vec::new(), length > 64);
        for start in offsets.take_while(|&at| fs.fallocate(ROOT, inode, how, at, length * size).is_ok()) {
            if !is_punched {
                preallocated.push((start, length));
                continue;
            }
            for at in (0..length).step_by(32).map(|index| start + index * size) {
                fs.fallocate(ROOT, inode, FallocateMode::PunchHole, at + size, 31 * size).unwrap();
                preallocated.push((at, 1));
            }
        }
        while fs.write_at_end(ROOT, filler, &vec![1; size as usize]).is_ok() {}
        assert!(preallocated.len() > 100);
        for (offset, blocks) in preallocated {
            let data = vec![1; (blocks * size) as usize];
            assert_eq!(fs.write(ROOT, inode, offset, &data).unwrap().bytes, data.len());
        }
        fs.close().unwrap();
        assert_clean(&*disk);
    }
}

#[test]
fn a_cured_block_can_be_cut_before_it_is_written_back() {
    let (disk, fs, inode, data) = with_file(2);
    store(&*disk, places(&fs, inode)[1], &[7; BLOCK]);
    fs.write(ROOT, inode, 0, &data).unwrap();
    resize(&fs, inode, BLOCK as u64 + 10).and_then(|()| resize(&fs, inode, 2 * BLOCK as u64)).unwrap();
    assert!(contents(&fs, inode) == [&data[..BLOCK + 10], &[0; BLOCK - 10]].concat());
    fs.close().unwrap();
    assert_clean(&*disk);
}

#[test]
fn damage_never_passes_for_data_wherever_its_overwrite_is_cut() {
    for (is_known, has_head) in [(false, false), (true, false), (false, true)] {
        let (disk, fs, inode, old) = with_file(100);
        let (places, mut flipped) = (places(&fs, inode), old[60 * BLOCK..][..BLOCK].to_vec());
        store(&*disk, places[50], &[7; BLOCK]);
        if is_known {
            fs.scrub(inode, true, |_| Ok(())).unwrap();
        }
        fs.close().unwrap();
        flipped[5] ^= 1;
        store(&*disk, places[60], &flipped);
        let (crashed, recording) = (disk.fork(), TestDisk::new(disk).recording());
        let recording = Arc::new(if has_head { recording.slow() } else { recording });
        let fs = mount(recording.clone());
        fs.write(ROOT, inode, 0, &[9; 100 * BLOCK]).and_then(|_| fs.fsync(ROOT, inode)).unwrap();
        for request in recording.take() {
            let Recorded::Write { first, bytes, .. } = request else { continue };
            store(&crashed, first, &bytes);
            let fs = mount(Arc::new(crashed.fork()));
            for (index, old) in old.chunks(BLOCK).enumerate() {
                match fs.read(ROOT, inode, (index * BLOCK) as u64, BLOCK) {
                    Ok(found) => assert!(found == old || found == [9; BLOCK], "block {index}"),
                    Err(error) => assert_eq!((index, error.errno()), (50, libc::EIO)),
                }
            }
        }
        assert!(contents(&mount(Arc::new(crashed)), inode) == [9; 100 * BLOCK]);
    }
}

#[test]
fn scattered_overwrites_on_a_disk_with_a_head_read_nothing() {
    let (disk, fs, inode, _) = with_file(400);
    fs.close().unwrap();
    let drive = Arc::new(Drive::new(Arc::new(TestDisk::new(disk).slow()), Mechanics::default(), None));
    let fs = mount(drive.clone());
    for index in (0..400).step_by(2) {
        fs.write(ROOT, inode, (index * BLOCK) as u64, &[9; BLOCK]).unwrap();
    }
    let before = drive.counters().totals().bytes_read;
    fs.fsync(ROOT, inode).unwrap();
    assert_eq!(drive.counters().totals().bytes_read, before);
    assert!(contents(&fs, inode).chunks(BLOCK).step_by(2).all(|block| block == [9; BLOCK]));
}

#[test]
fn a_punch_is_whole_before_its_many_sums_are_gone() {
    let (disk, length) = (formatted(32, 2048, 512), 6000 * BLOCK);
    let fs = mount(disk.clone());
    let (inode, late) = (new_file(&fs, "f").inode(), [2; BLOCK]);
    fs.write(ROOT, inode, 0, &vec![1; length]).unwrap();
    fs.write(ROOT, inode, 5000 * BLOCK as u64, &late).and_then(|_| fs.close()).unwrap();
    // Damage to a leaf that only the second step reads ends the punch after the first, as a crash could.
    let sum = &crc_fast::crc64_nvme(&late).to_le_bytes()[..6];
    for place in (0..disk.geometry().total_sectors()).step_by(BLOCK / 512).map(Sector) {
        let block = stored(&*disk, place);
        if &block[4..8] == b"EXTS" && block.windows(6).any(|bytes| bytes == sum) {
            store(&*disk, place, &[0; BLOCK]);
        }
    }
    let fs = mount(disk);
    assert_errno(fs.fallocate(ROOT, inode, FallocateMode::PunchHole, 1, length as u64 - 2), libc::EIO);
    assert!(fs.read(ROOT, inode, 0, 2 * BLOCK).unwrap() == [&[1][..], &[0; 2 * BLOCK - 1]].concat());
}

#[test]
fn a_large_overwrite_stays_in_place_and_is_summed_again_after_a_crash() {
    let (disk, fs, inode, _) = with_file(100);
    let places = places(&fs, inode);
    fs.close().unwrap();
    let (crashed, recording) = (Arc::new(disk.fork()), Arc::new(TestDisk::new(disk).recording()));
    let fs = mount(recording.clone());
    fs.write(ROOT, inode, 0, &[9; 100 * BLOCK]).and_then(|_| fs.fsync(ROOT, inode)).unwrap();
    for request in recording.take() {
        if let Recorded::Write { first, bytes, .. } = request {
            // The power goes three sectors into the data.
            store(&*crashed, first, if first == places[0] { &bytes[..1536] } else { &bytes });
            if first == places[0] {
                break;
            }
        }
    }
    assert_clean(&*crashed);
    let fs = mount(crashed.clone());
    assert!(contents(&fs, inode).starts_with(&[9; 1536]) && !contents(&fs, inode).starts_with(&[9; 2048]));
    store(&*crashed, places[50], &[0; BLOCK]);
    assert_errno(fs.read(ROOT, inode, 50 * BLOCK as u64, 1), libc::EIO);
}

#[test]
fn an_older_disk_gains_its_sums_whenever_the_power_goes() {
    let disk = Arc::new(MemoryDisk::new(Geometry::new(2, 2048, 512).unwrap()));
    format(disk.clone(), &Format { has_sums: false, ..Format::owned_by(0, 0) }).unwrap();
    let (fs, mut random) = (mount(disk.clone()), Rng::with_seed(1));
    let files = [100, 30_000, 400_000].map(|length| {
        let (inode, data) = (new_file(&fs, &length.to_string()).inode(), random_bytes(&mut random, length));
        fs.write(ROOT, inode, 0, &data).unwrap();
        (inode, data)
    });
    fs.close().unwrap();
    let (recording, quiet) = (Arc::new(TestDisk::new(Arc::new(disk.fork())).recording()), &|_, _, _| {});
    scrub::add_sums(&(recording.clone() as Arc<dyn Disk>), quiet).unwrap();
    let requests = recording.take();
    assert!(requests.len() > 10);
    for between_flushes in requests.split(|request| *request == Recorded::Flush) {
        for odds in [2, 3, 1] {
            // Each sector since the last flush is kept or lost by chance. In the last round all are kept.
            let cut = Arc::new(disk.fork());
            for request in between_flushes {
                let Recorded::Write { first, bytes, .. } = request else { unreachable!() };
                for (sector, bytes) in (first.0..).zip(bytes.chunks(512)).filter(|_| random.u8(..odds) == 0) {
                    store(&*cut, Sector(sector), bytes);
                    if odds == 1 {
                        store(&*disk, Sector(sector), bytes);
                    }
                }
            }
            assert_eq!(fsck::report(&*cut, Depth::Data, quiet).unwrap().problems, []);
            scrub::add_sums(&(cut.clone() as Arc<dyn Disk>), quiet).unwrap();
            assert_clean(&*cut);
            let fs = mount(cut);
            assert!(fs.has_sums() && files.iter().all(|(inode, data)| contents(&fs, *inode) == *data));
        }
    }
}

#[test]
fn overwritten_data_leaves_no_copy_once_the_disk_is_unmounted_or_trimmed() {
    const SECRET: &[u8] = b"the secret word ";
    let has_secret = |disk: &TestDisk| {
        let blocks = (0..disk.geometry().total_sectors())
            .step_by(BLOCK / 512)
            .map(|sector| stored(disk, Sector(sector)));
        blocks.into_iter().any(|block| block.starts_with(SECRET))
    };
    for (crashes_between, trims) in [(false, false), (false, true), (true, false), (true, true)] {
        let disk = Arc::new(TestDisk::new(formatted(8, 2048, 512)));
        let mut fs = mount(disk.clone());
        let inode = new_file(&fs, "f").inode();
        // The first record is long, so that later ones do not cover the secret by chance.
        for data in [vec![1; 14 * BLOCK], SECRET.repeat(256)] {
            fs.write(ROOT, inode, 0, &data).and_then(|_| fs.fsync(ROOT, inode)).unwrap();
        }
        if crashes_between {
            fs.abandon();
            fs = mount(disk.clone());
        }
        fs.write(ROOT, inode, 0, &[0; BLOCK])
            .and_then(|_| fs.fsync(ROOT, inode))
            .and_then(|()| fs.checkpoint())
            .unwrap();
        assert!(has_secret(&disk));
        if trims {
            fs.trim(0..u64::MAX, 0).map(drop).unwrap()
        } else {
            fs.close().unwrap()
        }
        assert!(!has_secret(&disk));
    }
}
