//! Seeded trees of odd files, and a description of a tree that shares no code with the program.

use std::collections::{BTreeMap, HashMap};
use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use fastrand::Rng;
use nix::fcntl::AT_FDCWD;
use nix::sys::stat::{Mode, SFlag, UtimensatFlags, makedev, mknod, utimensat};
use nix::sys::time::TimeSpec;
use nix::unistd::{Whence, lseek};

/// What a tree may have.
#[derive(Clone, Copy)]
pub struct Oddities {
    /// Other owners, devices, trusted xattrs, and modes that shut the owner out.
    pub of_root: bool,
    /// Fractions of a second before 1970, and `%` or `=` in an xattr's name. bsdtar spells both in its own way.
    pub beyond_bsdtar: bool,
}

pub fn make(top: &Path, seed: u64, oddities: Oddities) {
    let random = &mut Rng::with_seed(seed);
    fs::create_dir(top).unwrap();
    let (mut directories, mut others) = (vec![top.to_owned()], Vec::<PathBuf>::new());
    for _ in 0..60 {
        let path = random.choice(&directories).unwrap().join(name(random));
        if path.symlink_metadata().is_ok() || path.as_os_str().len() > 2000 {
            continue;
        }
        let node = |kind, device| mknod(&path, kind, Mode::S_IRWXU, device).unwrap();
        match random.u8(..12) {
            0..3 => fs::create_dir(&path).unwrap(),
            3 => symlink(target(random), &path).unwrap(),
            // GNU tar loses the hard links of devices and FIFOs.
            4 | 5
                if let Some(file) =
                    random.choice(&others).filter(|file| file.is_symlink() || file.is_file()) =>
            {
                fs::hard_link(file, &path).unwrap()
            }
            6 => node(SFlag::S_IFIFO, 0),
            7 if oddities.of_root => {
                let kind = if random.bool() { SFlag::S_IFCHR } else { SFlag::S_IFBLK };
                node(kind, makedev(random.u64(1..4096), random.u64(..1 << 20)))
            }
            _ => write(&path, random),
        }
        if path.symlink_metadata().unwrap().is_dir() { &mut directories } else { &mut others }.push(path);
    }
    others.iter().chain(directories.iter().rev()).for_each(|path| decorate(path, random, oddities));
}

fn name(random: &mut Rng) -> OsString {
    const PIECES: [&[u8]; 12] =
        [b"a", b"Z", b".", b"..", b" ", b"\n", b"\xff", b"e\xcc\x81", b"-", b"\\", b"=", b"%41"];
    let length = *random.choice(&[1, 3, 8, 97, 98, 99, 100, 155, 255]).unwrap();
    OsString::from_vec(
        std::iter::repeat_with(|| *random.choice(&PIECES).unwrap()).flatten().take(length).copied().collect(),
    )
}

fn target(random: &mut Rng) -> PathBuf {
    let start = PathBuf::from(if random.bool() { "/" } else { "" });
    (0..random.usize(1..14)).fold(start, |path, _| path.join(name(random)))
}

fn bytes(random: &mut Rng, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    random.fill(&mut bytes);
    bytes
}

fn write(path: &Path, random: &mut Rng) {
    let file = File::create(path).unwrap();
    if random.u8(..3) > 0 {
        let length = *random.choice(&[0, 1, 511, 512, 1024, 4095, 4096, 4097, 70_000, 262_145]).unwrap();
        return file.write_all_at(&bytes(random, length), 0).unwrap();
    }
    // More parts than a header and one further block hold, and offsets past what octal digits do.
    let size = *random.choice(&[3 << 20, 20 << 30]).unwrap();
    for _ in 0..*random.choice(&[0, 1, 3, 4, 30]).unwrap() {
        let length = random.usize(1..5000);
        file.write_all_at(&bytes(random, length), random.u64(..size)).unwrap();
    }
    if random.bool() {
        file.set_len(size).unwrap();
    }
}

/// The owner, one other user, the group, one other group, the mask and others.
fn acl(random: &mut Rng) -> Vec<u8> {
    let entries = [
        (1u16, u32::MAX),
        (2, random.u32(70_000..80_000)),
        (4, u32::MAX),
        (8, 0),
        (16, u32::MAX),
        (32, u32::MAX),
    ];
    let entry = |(tag, id): (u16, u32)| {
        [&tag.to_le_bytes()[..], &[if tag == 1 { 7 } else { random.u8(..8) }, 0], &id.to_le_bytes()].concat()
    };
    [2, 0, 0, 0].into_iter().chain(entries.into_iter().flat_map(entry)).collect()
}

fn decorate(path: &Path, random: &mut Rng, oddities: Oddities) {
    let file = path.symlink_metadata().unwrap();
    let set = |name: &[u8], value: &[u8]| xattr::set(path, OsStr::from_bytes(name), value).unwrap();
    if oddities.of_root {
        let mut id = || *random.choice(&[0, 1000, 3_000_000, 4_000_000_000]).unwrap();
        lchown(path, Some(id()), Some(id())).unwrap();
        if random.u8(..6) == 0 {
            set(b"trusted.note", b"1");
        }
    }
    if (file.is_file() || file.is_dir()) && random.u8(..3) == 0 {
        fs::set_permissions(path, Permissions::from_mode(0o700)).unwrap();
        let length = random.usize(..600);
        set(b"user.lines", &[b"one\n13 path=two\n", &bytes(random, length)[..]].concat());
        set(if oddities.beyond_bsdtar { b"user.a=%3D \xff" } else { b"user.plain" }, b"\0");
    }
    if !file.is_symlink() {
        let least = if oddities.of_root { 0 } else { 0o500 };
        fs::set_permissions(path, Permissions::from_mode(random.u32(..0o10000) | least)).unwrap();
        if (file.is_file() || file.is_dir()) && random.u8(..4) == 0 {
            set(b"system.posix_acl_access", &acl(random));
        }
        if file.is_dir() && random.u8(..4) == 0 {
            set(b"system.posix_acl_default", &acl(random));
        }
    }
    let seconds =
        *random.choice(&[-1_000_000_000, -2, 1, 1_600_000_000, 1_800_000_000, 9_000_000_000]).unwrap();
    let has_fraction = random.bool() && (seconds > 0 || oddities.beyond_bsdtar);
    let time = TimeSpec::new(seconds, if has_fraction { random.i64(0..1_000_000_000) } else { 0 });
    utimensat(AT_FDCWD, path, &time, &time, UtimensatFlags::NoFollowSymlink).unwrap();
}

/// All that a copy must keep of each file.
fn describe(top: &Path) -> BTreeMap<PathBuf, String> {
    let (mut all, mut first_names, mut ahead) = (BTreeMap::new(), HashMap::new(), vec![PathBuf::from(".")]);
    while let Some(name) = ahead.pop() {
        let path = top.join(&name);
        let file = path.symlink_metadata().unwrap();
        if file.is_dir() {
            let mut names = Vec::from_iter(
                fs::read_dir(&path).unwrap().map(|entry| name.join(entry.unwrap().file_name())),
            );
            names.sort();
            ahead.extend(names);
        }
        let xattrs = xattr::list(&path).unwrap().map(|name| (name.clone(), xattr::get(&path, name).unwrap()));
        let facts = (
            (
                format!("{:o}", file.mode()),
                file.uid(),
                file.gid(),
                file.rdev(),
                file.mtime(),
                file.mtime_nsec(),
            ),
            (!file.is_dir()).then(|| {
                (file.size(), file.nlink(), first_names.entry(file.ino()).or_insert(name.clone()).clone())
            }),
            fs::read_link(&path).ok().map(PathBuf::into_os_string),
            BTreeMap::from_iter(xattrs),
            file.is_file().then(|| pages(&path)),
        );
        all.insert(name, format!("{facts:?}"));
    }
    all
}

/// The offset and the checksum of each page that is not in a hole.
fn pages(path: &Path) -> Vec<(i64, u32)> {
    let (file, mut pages, mut next) = (File::open(path).unwrap(), Vec::new(), 0);
    while let Ok(offset) = lseek(&file, next, Whence::SeekData) {
        let (offset, mut page) = (offset / 4096 * 4096, [0; 4096]);
        file.read_at(&mut page, offset as u64).unwrap();
        pages.push((offset, crc32c::crc32c(&page)));
        next = offset + 4096;
    }
    pages
}

#[track_caller]
pub fn assert_same(original: &Path, copy: &Path) {
    let (wanted, found) = (describe(original), describe(copy));
    assert!(wanted.len() > 1);
    for (name, facts) in &wanted {
        assert_eq!(found.get(name), Some(facts), "{name:?} in {copy:?}");
    }
    assert_eq!(found.len(), wanted.len());
}
