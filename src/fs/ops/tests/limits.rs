//! Full disks, large directories, fragmented files and the largest sizes.

use super::*;
use crate::fs::format::{MAX_FILE_BYTES, MAX_LINKS};

/// Appends until the disk is full, and returns the size reached.
fn fill(fs: &FileSystem, inode: InodeNo) -> u64 {
    let mut size = fs.metadata(inode).unwrap().size;
    loop {
        match fs.write(ROOT, inode, size, &[7; 20_000]) {
            Ok(written) => size += written.bytes as u64,
            Err(Error::NoSpace) => return size,
            Err(error) => panic!("{error}"),
        }
    }
}

#[test]
fn the_smallest_disks_hold_half_their_size_and_give_it_back() {
    for (cylinders, sectors, sector_bytes) in [(16, 64, 256), (16, 64, 512), (256, 16, 256), (8, 8, 4096)] {
        let disk = formatted(cylinders, sectors, sector_bytes);
        let fs = FileSystem::mount(disk.clone(), Options::default()).unwrap();
        let empty = fs.usage().unwrap();
        for _ in 0..3 {
            let file = new_file(&fs, "f");
            assert!(fill(&fs, file.inode()) >= disk.geometry().total_bytes() / 2);
            assert_eq!(fs.usage().unwrap().free_blocks, 0);
            fs.fsync(ROOT, file.inode()).unwrap();
            fs.unlink(ROOT, fs.root(), b"f").unwrap();
            drop(file);
            assert_eq!(fs.usage().unwrap(), empty);
        }
    }
}

#[test]
fn preallocated_space_can_be_written_in_any_order_on_a_full_disk() {
    let (disk, fs) = mounted(6);
    let (file, blocks) = (new_file(&fs, "preallocated"), 5000);
    fs.fallocate(ROOT, file.inode(), FallocateMode::Allocate { keep_size: false }, 0, blocks * 1024).unwrap();
    fill(&fs, new_file(&fs, "filler").inode());
    let mut expected = vec![0; blocks as usize * 1024];
    for block in (0..blocks).step_by(2) {
        fs.write(ROOT, file.inode(), block * 1024, b"x").unwrap();
        expected[block as usize * 1024] = b'x';
    }
    fs.fsync(ROOT, file.inode()).unwrap();
    assert!(contents(&fs, file.inode()) == expected);
    fs.close().unwrap();
    assert_clean(&*disk);
}

/// Each file's root is full, so that the append needs a tree node, and there are more files than spare blocks.
#[test]
fn appends_to_preallocated_space_succeed_on_a_full_disk() {
    let (disk, fs) = mounted(12);
    let files: Vec<_> = (0..100).map(|number| new_file(&fs, &number.to_string()).inode()).collect();
    for (block, &inode) in (0..3).flat_map(|block| files.iter().map(move |inode| (block, inode))) {
        fs.write(ROOT, inode, block * 4096, &[1; 4096]).unwrap();
        fs.fsync(ROOT, inode).unwrap();
    }
    for &inode in &files {
        fs.fallocate(ROOT, inode, FallocateMode::Allocate { keep_size: true }, 3 * 4096, 4 * 4096).unwrap();
    }
    fill(&fs, new_file(&fs, "filler").inode());
    for (block, &inode) in (3..7).flat_map(|block| files.iter().map(move |inode| (block, inode))) {
        assert_eq!(fs.write(ROOT, inode, block * 4096, &[1; 4096]).unwrap().bytes, 4096);
    }
    fs.close().unwrap();
    assert!(files.iter().all(|&inode| contents(&fs, inode) == [1; 7 * 4096]));
    assert_clean(&*disk);
}

#[test]
fn a_write_to_a_full_disk_is_refused_or_kept() {
    for_seeds(0..6, |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        let (disk, fs) = mounted(2);
        let mut files: Vec<_> =
            (0..60).map(|number| (new_file(&fs, &number.to_string()).inode(), Vec::new())).collect();
        let (mut refused, mut accepted) = (0, 0);
        for step in 0..2500 {
            if step == 600 {
                fill(&fs, new_file(&fs, "filler").inode());
            }
            let (inode, expected) = &mut files[random.usize(..60)];
            let (offset, length) = (random.usize(..expected.len() + 3000), random.usize(1..2500));
            if step < 600 && random.bool() {
                fs.fallocate(
                    ROOT,
                    *inode,
                    FallocateMode::Allocate { keep_size: true },
                    offset as u64,
                    3 * length as u64,
                )
                .unwrap();
                continue;
            }
            // Only past the end is a refused write sure to have changed nothing.
            let offset = if step < 600 { offset } else { offset.max(expected.len()) };
            match fs.write(ROOT, *inode, offset as u64, &vec![step as u8; length]) {
                Ok(Written { bytes, .. }) => {
                    expected.resize(expected.len().max(offset + bytes), 0);
                    expected[offset..offset + bytes].fill(step as u8);
                    accepted += u32::from(step >= 600);
                }
                Err(Error::NoSpace) => refused += 1,
                Err(error) => panic!("{error}"),
            }
        }
        fs.close().unwrap();
        assert!(refused > 20 && accepted > 20, "{refused} refused, {accepted} accepted");
        assert!(files.iter().all(|(inode, expected)| contents(&fs, *inode) == *expected));
        assert_clean(&*disk);
    });
}

#[test]
fn a_listing_survives_the_removal_of_what_it_has_shown() {
    let (disk, fs) = mounted(7);
    let names: Vec<_> = (0..5000).map(|number| format!("{number}{}", "x".repeat(number % 250))).collect();
    names.iter().for_each(|name| drop(new_file(&fs, name)));
    fs.sync().unwrap();
    assert_clean(&*disk);
    let (mut cookie, mut seen) = (2, Vec::new());
    while let listing @ [.., last] = &fs.list(ROOT, fs.root(), cookie, 37).unwrap()[..] {
        listing.iter().for_each(|line| fs.unlink(ROOT, fs.root(), &line.name).unwrap());
        seen.extend(listing.iter().map(|line| String::from_utf8(line.name.clone()).unwrap()));
        cookie = last.cookie;
    }
    assert!(seen == names, "each once, in creation order");
    assert_eq!(fs.metadata(fs.root()).unwrap().allocated_bytes, 0);
}

#[test]
fn a_listing_shows_what_stays_once_and_nothing_newer() {
    for_seeds(0..2, |seed| {
        let (mut random, (_, fs)) = (fastrand::Rng::with_seed(seed), mounted(8));
        let (root, mut expected) = (fs.root(), Vec::new());
        // Runs of names that are gone leave whole batches empty.
        for number in 0..random.usize(3000..5000) {
            let name = number.to_string();
            drop(new_file(&fs, &name));
            if number / 1100 % 2 == 0 && random.u8(..10) == 0 {
                expected.push(name.into_bytes());
            } else {
                fs.unlink(ROOT, root, name.as_bytes()).unwrap();
            }
        }
        let (mut position, mut seen) = (0, Vec::new());
        while let page @ [.., (last, _)] =
            &fs.list_entries(ROOT, root, position, random.usize(1..40), |_| true).unwrap()[..]
        {
            for (line, _) in page {
                drop(new_file(&fs, &format!("new {}", seen.len())));
                seen.push(line.name.clone());
            }
            position = last.cookie;
            assert!(seen.len() <= expected.len() + 2);
        }
        expected.extend([b".".into(), b"..".into()]);
        [&mut seen, &mut expected].into_iter().for_each(|names| names.sort());
        assert_eq!(seen, expected);
        for made_up in [1 << 10, 5000, 1 << 30, (1 << 30) - 1, u64::MAX] {
            fs.list_entries(ROOT, root, made_up, 5, |_| true).unwrap();
        }
    });
}

#[test]
fn a_number_finds_only_a_file_that_has_a_name() {
    let (_, fs) = mounted(1);
    let files: Vec<_> = (0..20).map(|number| new_file(&fs, &number.to_string()).inode()).collect();
    let (_table, _open) = (fs.ensure_user_table().unwrap(), fs.reference(files[5]));
    (1..19).for_each(|number| fs.unlink(ROOT, fs.root(), number.to_string().as_bytes()).unwrap());
    let finds = |number: &InodeNo| match fs.find_by_number(*number) {
        Err(Error::NotFound) => false,
        found => found.unwrap().metadata.inode == *number,
    };
    let found: Vec<_> = (0..5000).chain([u64::MAX]).map(InodeNo).filter(finds).collect();
    assert_eq!(found, [fs.root(), files[0], files[19]]);
}

#[test]
fn the_xattr_that_could_not_be_listed_is_refused() {
    let (disk, fs) = mounted(64);
    let file = new_file(&fs, "f");
    let set = |name: &str, value| {
        fs.set_xattr(ROOT, file.inode(), name.as_bytes(), value, XattrMode::CreateOrReplace)
    };
    // With their NULs, these names take exactly 64 KiB.
    let names: Vec<_> = (0..256).map(|number| format!("user.{number:0250}")).collect();
    names.iter().for_each(|name| set(name, Some(b"")).unwrap());
    assert_errno(set("user.a", Some(b"")), libc::ENOSPC);
    set(&names[0], Some(b"longer")).unwrap();
    set(&names[1], None).unwrap();
    set("user.a", Some(b"")).unwrap();
    assert_eq!(fs.xattr_names(ROOT, file.inode()).unwrap().len(), 256);
    // A transaction that fails after it has changed the xattrs must leave no trace in memory.
    let undone = fs.volume.transact(|store| {
        store.set_xattr(&mut store.file(file.inode())?, b"user.a", None)?;
        Err::<(), _>(Error::NoSpace)
    });
    assert_errno(undone, libc::ENOSPC);
    assert_eq!(fs.xattr(ROOT, file.inode(), b"user.a").unwrap(), b"");
    fs.close().unwrap();
    assert_clean(&*disk);
}

#[test]
fn only_a_seek_past_many_extents_is_left_to_a_worker() {
    let (_disk, fs) = mounted(7);
    let (dirty, sparse) = (new_file(&fs, "dirty"), new_file(&fs, "sparse"));
    (0..100).for_each(|index| assert!(fs.write(ROOT, dirty.inode(), index * 1024, &[1; 1024]).is_ok()));
    fs.write(ROOT, dirty.inode(), 200 << 10, b"x").unwrap();
    assert_eq!(fs.seek(&reader(), dirty.inode(), 5, Seek::Hole).unwrap(), 100 << 10);
    for index in 0..100 {
        let mode = FallocateMode::Allocate { keep_size: false };
        fs.fallocate(ROOT, sparse.inode(), mode, index * 2048, 1024).unwrap();
    }
    fs.write(ROOT, sparse.inode(), 300 << 10, b"x").unwrap();
    assert_errno(fs.seek(&reader(), sparse.inode(), 0, Seek::Data), libc::EAGAIN);
    assert_eq!(fs.seek(ROOT, sparse.inode(), 0, Seek::Data).unwrap(), 300 << 10);
}

#[test]
fn only_a_large_write_back_is_left_to_a_worker() {
    let (_disk, fs) = mounted(7);
    let file = new_file(&fs, "f");
    fs.write(ROOT, file.inode(), 0, b"x").unwrap();
    fs.fsync(&reader(), file.inode()).unwrap();
    (0..300).for_each(|index| assert!(fs.write(ROOT, file.inode(), index * 2048, b"x").is_ok()));
    assert_errno(fs.fsync(&reader(), file.inode()), libc::EAGAIN);
}

#[test]
fn a_file_of_thousands_of_extents_is_cut_in_steps() {
    let (disk, fs) = mounted(7);
    let (empty, file) = (fs.usage().unwrap(), new_file(&fs, "f"));
    (0..4000).for_each(|index| assert!(fs.write(ROOT, file.inode(), index * 2048, b"x").is_ok()));
    fs.fsync(ROOT, file.inode()).unwrap();
    assert_eq!(fs.seek(ROOT, file.inode(), 2048 * 3000, Seek::Hole).unwrap(), 2048 * 3000 + 1024);
    resize(&fs, file.inode(), 1).unwrap();
    assert_eq!(fs.usage().unwrap().free_blocks, empty.free_blocks - 1);
    fs.close().unwrap();
    assert_clean(&*disk);
}

#[test]
fn sizes_and_links_stop_where_ext4_stops() {
    let (_, fs) = mounted(32);
    let file = new_file(&fs, "f");
    assert_eq!(fs.write(ROOT, file.inode(), MAX_FILE_BYTES - 1, b"ab").unwrap().bytes, 1);
    assert_errno(fs.write(ROOT, file.inode(), MAX_FILE_BYTES, b"a"), libc::EFBIG);
    assert_errno(resize(&fs, file.inode(), MAX_FILE_BYTES + 1), libc::EFBIG);
    fs.fsync(ROOT, file.inode()).unwrap();
    assert_eq!(&*fs.read(ROOT, file.inode(), MAX_FILE_BYTES - 2, 9).unwrap(), b"\0a");
    for number in 1..MAX_LINKS {
        fs.link(ROOT, file.inode(), fs.root(), number.to_string().as_bytes()).unwrap();
    }
    assert_errno(fs.link(ROOT, file.inode(), fs.root(), b"one more"), libc::EMLINK);
}

#[test]
fn a_snapshot_keeps_the_old_contents_through_every_kind_of_replacement() {
    let (_, fs) = mounted(8);
    let file = new_file(&fs, "f");
    for (offset, removed, data) in
        [(0, u64::MAX, &b"new"[..]), (3, u64::MAX, b""), (99, 0, b"tail"), (2, 1, b"--")]
    {
        fs.replace_range(ROOT, file.inode(), 0, u64::MAX, b"old contents").unwrap();
        let snapshot = fs.snapshot(ROOT, file.inode()).unwrap();
        fs.replace_range(ROOT, file.inode(), offset, removed, data).unwrap();
        assert_eq!(snapshot.read(0, 100).unwrap(), b"old contents");
        assert_ne!(contents(&fs, file.inode()), b"old contents");
    }
}

#[test]
fn inode_numbers_fit_32_bits_after_more_than_a_tebibyte_of_data() {
    let fs = FileSystem::mount(formatted(1100 << 10, 2048, 512), Options::default()).unwrap();
    let big = new_file(&fs, "big");
    fs.fallocate(ROOT, big.inode(), FallocateMode::Allocate { keep_size: false }, 0, 1030 << 30).unwrap();
    assert!(fs.sectors_of(ROOT, big.inode()).unwrap().iter().any(|sectors| sectors.start * 512 > 1 << 40));
    let mut parent = fs.reference(fs.root());
    for _ in 0..200 {
        parent = fs
            .create(ROOT, parent.inode(), b"d", &NewFile::of(FileKind::Directory, 0o755))
            .unwrap()
            .reference;
        assert!(parent.inode().0 < 1 << 32, "{}", parent.inode());
    }
}
