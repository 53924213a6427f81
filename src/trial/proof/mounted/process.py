"""Makes the system calls that process.rs asks for, in the directory where it was started.

A request is a line of JSON: a function's name and its arguments. The reply is {"Ok": value} or {"Err": errno}.
Bytes travel as hex. A file is its id and a path that leads to it now.

Descriptors and mappings stay open until `release`, because closing either makes the kernel write mapped pages back.
"""

import ctypes
import json
import mmap
import os
import sys

File = tuple[int, str]

PR_SET_SECUREBITS = 28
SECBIT_NO_SETUID_FIXUP = 4
AT_FDCWD = -100
AT_SYMLINK_FOLLOW = 0x400

libc = ctypes.CDLL(None, use_errno=True)
descriptors: dict[tuple[int, int], int] = {}
mappings: dict[int, list[mmap.mmap]] = {}


def check(result: int) -> None:
    if result < 0:
        raise OSError(ctypes.get_errno(), "")


def descriptor(file: File, flags: int = os.O_RDWR) -> int:
    key = (file[0], flags)
    if key not in descriptors:
        descriptors[key] = os.open(file[1], flags)
    return descriptors[key]


def mapping(file: File, size: int) -> mmap.mmap:
    made = mappings.setdefault(file[0], [])
    if not made or len(made[-1]) < size:
        made.append(mmap.mmap(descriptor(file), size))
    return made[-1]


def unmap(file_id: int) -> None:
    for mapped in mappings.pop(file_id, []):
        mapped.close()


def release(file_id: int) -> None:
    unmap(file_id)
    for key in [key for key in descriptors if key[0] == file_id]:
        close_quietly(descriptors.pop(key))


def close_quietly(opened: int) -> None:
    """close(2) repeats the error of a store that did not fit, which msync has reported by then."""
    libc.close(opened)


def close_a_copy(file: File) -> None:
    os.close(os.dup(descriptor(file)))


def own_new_files(uid: int) -> None:
    libc.setfsuid(uid)


def create(path: str, mode: int) -> None:
    os.close(os.open(path, os.O_CREAT | os.O_EXCL, mode))


def mkdir(path: str, mode: int) -> None:
    os.mkdir(path, mode)


def symlink(path: str, target: str) -> None:
    os.symlink(bytes.fromhex(target), path)


def link(source: str, path: str) -> None:
    check(libc.linkat(AT_FDCWD, source.encode(), AT_FDCWD, path.encode(), AT_SYMLINK_FOLLOW))


def unlink(path: str) -> None:
    os.unlink(path)


def rmdir(path: str) -> None:
    os.rmdir(path)


def rename(source: str, path: str, flags: int) -> None:
    check(libc.renameat2(AT_FDCWD, source.encode(), AT_FDCWD, path.encode(), flags))


def chmod(path: str, mode: int) -> None:
    os.chmod(path, mode)


def chown(path: str, uid: int, gid: int) -> None:
    os.chown(path, uid, gid)


def set_xattr(path: str, name: str, value: str | None) -> None:
    if value is None:
        os.removexattr(path, name)
    else:
        os.setxattr(path, name, bytes.fromhex(value))


def keep_open(file: File, flags: int, mode: int) -> str:
    """Opens a file, and returns a path that leads every process to it, whatever becomes of its name."""
    if (file[0], os.O_RDWR) not in descriptors:
        descriptors[file[0], os.O_RDWR] = os.open(file[1], os.O_RDWR | flags, mode)
    return f"/proc/{os.getpid()}/fd/{descriptor(file)}"


def inode(file: File) -> int:
    return os.fstat(descriptor(file)).st_ino


def write(file: File, flags: int, offset: int, data: str) -> int:
    # O_DIRECT needs an aligned buffer, which a mapping is.
    with mmap.mmap(-1, len(data) // 2) as buffer:
        buffer.write(bytes.fromhex(data))
        return os.pwrite(descriptor(file, os.O_RDWR | flags), buffer, offset)


def read(file: File, flags: int, length: int) -> str:
    with mmap.mmap(-1, length) as buffer:
        count = os.preadv(descriptor(file, os.O_RDWR | flags), [buffer], 0)
        return buffer[:count].hex()


def store(file: File, size: int, offset: int, data: str) -> None:
    mapping(file, size)[offset : offset + len(data) // 2] = bytes.fromhex(data)


def load(file: File, size: int) -> str:
    return mapping(file, size)[:size].hex()


def drop_cache(path: str) -> None:
    opened = os.open(path, os.O_RDONLY)
    os.posix_fadvise(opened, 0, 0, os.POSIX_FADV_DONTNEED)
    close_quietly(opened)


def truncate(file: File, size: int) -> None:
    os.ftruncate(descriptor(file), size)


def fallocate(file: File, mode: int, offset: int, length: int) -> None:
    check(libc.fallocate64(descriptor(file), mode, ctypes.c_int64(offset), ctypes.c_int64(length)))


def fsync(file: File) -> None:
    os.fsync(descriptor(file, os.O_RDONLY))


def fdatasync(file: File) -> None:
    os.fdatasync(descriptor(file, os.O_RDONLY))


def msync(file: File, size: int) -> None:
    mapping(file, size).flush()


def main() -> None:
    # Root keeps its privileges while new files get other owners.
    check(libc.prctl(PR_SET_SECUREBITS, SECBIT_NO_SETUID_FIXUP, 0, 0, 0))
    libc.setfsgid(0)
    os.umask(0)
    for line in sys.stdin:
        name, arguments = json.loads(line)
        try:
            reply = {"Ok": globals()[name](*arguments)}
        except OSError as error:
            reply = {"Err": error.errno}
        print(json.dumps(reply), flush=True)


main()
