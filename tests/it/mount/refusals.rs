//! After a refused write, every way of reading shows what the file holds.

use crate::support::{Disk, Run, require_root};

/// Tries writes of many shapes on `file`, which is 128 KiB of zeros with its first block stored. `argv[1]` is a command
/// that makes them fail, and `argv[2]` their errno.
const PROBE: &str = r#"
import errno, mmap, os, subprocess, sys
SIZE = 128 << 10
writer, reader = os.open("file", os.O_RDWR), os.open("file", os.O_RDONLY)
pages = mmap.mmap(reader, SIZE, prot=mmap.PROT_READ)
subprocess.run(["sh", "-c", sys.argv[1]], check=True)
holds = bytearray(SIZE)
shapes = [(8192, 65536), (8192, 4096), (9000, 10), (9000, 20000), (8192, 5000), (100, 9000), (0, 16384), (SIZE - 9, 9000)]
for is_cached in True, False:
    for mark, (offset, length) in enumerate(shapes, 1 + 100 * is_cached):
        if is_cached:
            pages[:]
        else:
            pages.madvise(mmap.MADV_DONTNEED), os.posix_fadvise(reader, 0, 0, os.POSIX_FADV_DONTNEED)
        try:
            count = os.pwrite(writer, bytes([mark]) * length, offset)
            assert count < length and offset < 4096
            holds[offset:offset + count] = bytes([mark]) * count
        except OSError as error:
            assert errno.errorcode[error.errno] == sys.argv[2], error
        assert os.pread(reader, 2 * SIZE, 0) == holds, ("read", is_cached, offset, length)
        assert pages[:] == holds, ("mapping", is_cached, offset, length)
"#;

fn probe(refuse: &str, errno: &str) {
    let disk = Disk::new("--size 16M");
    let script = "head -c 4K /dev/zero >file; truncate -s 128K file; sync file; python3 -c \"$0\" \"$@\"";
    disk.mount("").sh(script).args([PROBE, refuse, errno]).succeeds();
}

#[test]
fn a_full_disk_leaves_no_refused_byte_to_read() {
    probe("for round in 1 2 3; do cat /dev/zero >>fill; sync fill; done 2>/dev/null", "ENOSPC");
}

#[test]
fn a_failed_disk_leaves_no_refused_byte_to_read() {
    probe("platterfs fault \"$PWD\" add flush-error; echo >other; sync other; :", "EROFS");
}

#[test]
fn an_immutable_file_leaves_no_refused_byte_to_read_as_root() {
    require_root();
    probe("chattr +i file", "EPERM");
}

#[test]
fn a_store_that_a_failed_disk_refuses_is_gone_once_msync_has_said_so() {
    let disk = Disk::new("--size 16M");
    let program = r#"
import mmap, os
file = os.open("file", os.O_RDWR)
pages = mmap.mmap(file, 0)
os.system('platterfs fault "$PWD" add flush-error; echo >other; sync other')
pages[:3] = b"new"
try:
    pages.flush()
except OSError:
    print(os.pread(file, 3, 0), pages[:3])"#;
    let script = "echo old >file; sync file; python3 -c \"$0\"";
    assert_eq!(disk.mount("").sh(script).arg(program).succeeds(), "b'old' b'old'\n");
}
