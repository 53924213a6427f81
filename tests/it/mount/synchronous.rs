//! `O_SYNC` and `O_DSYNC` hold on every route by which data arrives.

use crate::support::{Disk, Run, require_root};

/// Sends 4 KiB to the end of a file by each route, and prints the routes after which a copy of the image lacks them.
/// `argv[1]` is the file's chattr flags.
const ROUTES: &str = r#"
import ctypes, mmap, os, platform, struct, subprocess, sys
libc = ctypes.CDLL(None)
data = mmap.mmap(-1, 4096)
data[:] = b"x" * 4096
source = os.open("mnt/source", os.O_RDWR | os.O_CREAT)
os.write(source, data)

def splice(file, flags):
    out, into = os.pipe()
    os.write(into, data), os.splice(out, file, 4096)

def aio(file, flags):
    SETUP, SUBMIT, EVENTS = (206, 209, 208) if platform.machine() == "x86_64" else (0, 2, 4)
    context, event = ctypes.c_ulong(), ctypes.create_string_buffer(32)
    address = ctypes.addressof(ctypes.c_char.from_buffer(data))
    block = ctypes.create_string_buffer(struct.pack("QIIHhIQQqQII", 0, 0, flags, 1, 0, file, address, 4096, 0, 0, 0, 0))
    assert libc.syscall(SETUP, 1, ctypes.byref(context)) == 0
    assert libc.syscall(SUBMIT, context, ctypes.c_long(1), ctypes.byref(ctypes.pointer(block))) == 1
    assert libc.syscall(EVENTS, context, ctypes.c_long(1), ctypes.c_long(1), event, None) == 1

write = lambda file, flags: os.pwritev(file, [data], 0, flags)
routes = [(name, send, direct | opened, flags) for name, send in [("write", write), ("aio", aio)] for direct in (0, os.O_DIRECT)
          for opened, flags in [(os.O_SYNC, 0), (os.O_DSYNC, 0), (0, os.RWF_SYNC), (0, os.RWF_DSYNC)]]
others = {"splice": splice, "sendfile": lambda file, _: os.sendfile(file, source, 0, 4096),
          "copy": lambda file, _: os.copy_file_range(source, file, 4096, 0), "fallocate": lambda file, _: os.posix_fallocate(file, 0, 4096)}
# Linux refuses these for a descriptor that appends.
if sys.argv[1] != "a":
    routes += [(name, send, opened, 0) for name, send in others.items() for opened in (os.O_SYNC, os.O_DSYNC)]
for number, (name, send, opened, flags) in enumerate(routes):
    os.mknod(f"mnt/{number}")
    if sys.argv[1]:
        subprocess.run(["chattr", "+" + sys.argv[1], f"mnt/{number}"], check=True)
    send(os.open(f"mnt/{number}", os.O_WRONLY | opened | os.O_APPEND * (sys.argv[1] == "a")), flags)
    kept = subprocess.run(f"cp disk.img copy; echo cat {number} | platterfs shell copy", shell=True, capture_output=True)
    if kept.stdout != b"Yes " + (bytes(4096) if name == "fallocate" else data[:]) + b"\n":
        print(name, oct(opened), flags)
"#;

fn assert_each_route_syncs(options: &str, flags: &str) {
    let disk = Disk::new("--size 8M");
    let _mount = disk.mount(&format!("volatile,{options}"));
    assert_eq!(disk.scratch.sh("python3 -c \"$0\" \"$1\"").args([ROUTES, flags]).succeeds(), "");
}

#[test]
fn each_route_syncs() {
    assert_each_route_syncs("rw", "");
}

#[test]
fn each_route_syncs_under_writeback() {
    assert_each_route_syncs("writeback", "");
}

#[test]
fn each_route_to_an_append_only_file_syncs_under_writeback_as_root() {
    require_root();
    assert_each_route_syncs("writeback", "a");
}

#[test]
fn a_plain_copy_stays_one_request_and_syncs_nothing() {
    let disk = Disk::new("--size 8M");
    let mount = disk.mount("volatile,log=log");
    let copy = "import os; os.copy_file_range(os.open('a', 0), os.open('b', os.O_WRONLY | os.O_CREAT), 9)";
    mount.sh("echo data >a; python3 -c \"$0\"; cmp a b").arg(copy).succeeds();
    let log = std::fs::read_to_string(disk.scratch.join("log")).unwrap();
    assert!(log.contains("copy_file_range") && !log.contains("EXDEV") && !log.contains("fsync"), "{log}");
}
