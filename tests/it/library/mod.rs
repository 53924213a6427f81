//! The public library, as another crate sees it.

mod images;
mod trial;

use std::io::ErrorKind;

use platterfs::{Disk, FileKind};

#[test]
fn an_image_keeps_its_files_and_has_one_user_at_a_time() {
    let folder = tempfile::tempdir().unwrap();
    let image = folder.path().join("disk.img");
    let large: Vec<u8> = (0..2 << 20).map(|index: u32| (index % 251) as u8).collect();
    let mut disk = Disk::create(&image, 16 << 20).unwrap();
    disk.format().unwrap();
    let files = disk.mount().unwrap();
    files.create_dir("d").unwrap();
    files.write("d/large", &large).unwrap();
    files.write("/a", b"a longer first version").unwrap();
    files.write("/a", b"hello").unwrap();
    files.write_at("/a", 7, b"!").unwrap();
    files.rename("a", "d/../d/b").unwrap();
    assert!(Disk::open(&image).is_err());
    drop(files);

    assert!(Disk::create(&image, 16 << 20).is_err(), "it holds data");
    let files = Disk::open(&image).unwrap().mount().unwrap();
    assert_eq!(files.list("d").unwrap(), ["large", "b"]);
    assert_eq!(files.read("d/b").unwrap(), b"hello\0\0!");
    assert!(files.read("d/large").unwrap() == large);
    assert_eq!(files.read_at("d/b", 4, 2).unwrap(), b"o\0");
    let metadata = files.metadata("d/b").unwrap();
    assert_eq!((metadata.kind, metadata.size, metadata.permissions), (FileKind::File, 8, 0o644));
    assert_eq!(files.unmount().unwrap().check().unwrap(), [""; 0]);
}

#[test]
fn errors_are_those_of_the_system_calls() {
    assert!(Disk::in_memory(1 << 20).unwrap().mount().unwrap_err().to_string().contains("not formatted"));
    let mut disk = Disk::in_memory(1 << 20).unwrap();
    disk.format().unwrap();
    let files = disk.mount().unwrap();
    files.create_dir("d").unwrap();
    files.write("d/f", b"").unwrap();
    assert_eq!(files.read("missing").unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(files.read("d").unwrap_err().kind(), ErrorKind::IsADirectory);
    assert_eq!(files.read("d/f/").unwrap_err().kind(), ErrorKind::NotADirectory);
    assert_eq!(files.remove_file("d/f/").unwrap_err().kind(), ErrorKind::NotADirectory);
    assert_eq!(files.rename("d/f", "g/").unwrap_err().kind(), ErrorKind::NotADirectory);
    assert_eq!(files.write("new/", b"").unwrap_err().kind(), ErrorKind::IsADirectory);
    assert_eq!(files.list("/").unwrap(), ["d"]);
    assert_eq!(files.remove_dir("d").unwrap_err().kind(), ErrorKind::DirectoryNotEmpty);
    assert_eq!(files.write("d/f", &vec![1; 2 << 20]).unwrap_err().kind(), ErrorKind::StorageFull);
    files.remove_file("d/f").unwrap();
    files.remove_dir("d").unwrap();
}
