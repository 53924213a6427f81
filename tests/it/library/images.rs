//! Links, attributes and images, through the library.

use std::io::ErrorKind;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use platterfs::{Build, Disk, FileKind, FileSystem};

fn empty() -> FileSystem {
    let mut disk = Disk::in_memory(2 << 20).unwrap();
    disk.format().unwrap();
    disk.mount().unwrap()
}

#[test]
fn links_and_attributes_survive_a_tar() {
    let (files, then) = (empty(), UNIX_EPOCH - Duration::new(5, 7));
    files.write("f", b"hello").unwrap();
    files.hard_link("f", "g").unwrap();
    files.symlink("g", "link").unwrap();
    files.set_owner("link", Some(7), Some(8)).unwrap();
    files.set_permissions("f", 0o4750).unwrap();
    ["user.kept", "user.gone"].iter().for_each(|name| files.set_xattr("f", name, b"\n").unwrap());
    files.remove_xattr("f", "user.gone").unwrap();
    files.set_times("f", Some(UNIX_EPOCH), Some(then)).unwrap();

    let (mut tar, mut copy) = (Vec::new(), Disk::in_memory(1 << 20).unwrap());
    assert_eq!(files.unmount().unwrap().export_tar("/", &mut tar).unwrap(), [""; 0]);
    Build::from_tar(&tar[..]).format(&mut copy).unwrap();
    assert_eq!(copy.check().unwrap(), [""; 0]);
    let files = copy.mount().unwrap();
    let file = files.metadata("link").unwrap();
    assert_eq!((file.uid, file.gid, file.permissions, file.links), (7, 8, 0o4750, 2));
    assert_eq!(
        (file.accessed, file.modified, file.inode),
        (UNIX_EPOCH, then, files.metadata("f").unwrap().inode)
    );
    assert_eq!(files.symlink_metadata("link").unwrap().kind, FileKind::Symlink);
    assert_eq!(files.read_link("link").unwrap(), Path::new("g"));
    assert_eq!(files.xattr_names("g").unwrap(), ["user.kept"]);
    assert_eq!(
        (files.xattr("g", "user.kept").unwrap(), files.xattr("g", "user.gone").unwrap()),
        (Some(b"\n".into()), None)
    );
}

#[test]
fn their_errors_are_those_of_the_system_calls() {
    let files = empty();
    files.write("f", b"").unwrap();
    assert_eq!(files.symlink("x", "f").unwrap_err().kind(), ErrorKind::AlreadyExists);
    assert_eq!(files.symlink("x", "new/").unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(files.hard_link("/", "d").unwrap_err().kind(), ErrorKind::PermissionDenied);
    assert_eq!(files.read_link("f").unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!(files.set_xattr("f", "plain", b"").unwrap_err().kind(), ErrorKind::Unsupported);
    assert_eq!(files.remove_xattr("f", "user.none").unwrap_err().raw_os_error(), Some(libc::ENODATA));
    files.set_permissions("f", 0o4755).and_then(|()| files.set_owner("f", Some(1), None)).unwrap();
    assert_eq!(files.metadata("f").unwrap().permissions, 0o755);
}

#[test]
fn a_snapshot_is_unpacked_and_built_again() {
    let folder = tempfile::tempdir().unwrap();
    let (files, at) = (empty(), |name| folder.path().join(name));
    files.write("f", b"before").unwrap();
    files.snapshot(at("a.img")).unwrap();
    files.write("f", b"after").unwrap();
    assert_eq!(files.snapshot(at("a.img")).unwrap_err().kind(), ErrorKind::AlreadyExists);
    Disk::open_read_only(at("a.img")).unwrap().export_to("/", at("tree")).unwrap();
    assert_eq!(std::fs::read(at("tree/f")).unwrap(), b"before");
    for (source, image) in [("tree", "b.img"), ("a.img", "c.img")] {
        Build::from_path(at(source))
            .size(3 << 20)
            .owner(1, 2)
            .reproducible(9, UNIX_EPOCH)
            .create(at(image))
            .unwrap();
    }
    let [b, c] = ["b.img", "c.img"].map(|image| std::fs::read(at(image)).unwrap());
    assert!(b == c && b.len() == 3 << 20);
}
