/* A stand-in for NFS and for a virtual machine's shared folder. Preloaded, it refuses the calls that they do. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(name) *)dlsym(RTLD_NEXT, #name))

static int refuse(int error) {
    errno = error;
    return -1;
}

/* NFS turns flock into a byte-range lock, which needs a descriptor that is open for the same kind of access. */
int flock(int fd, int operation) {
    if (getenv("HOST_HAS_NO_LOCKS")) return refuse(ENOLCK);
    if (operation & LOCK_EX && (fcntl(fd, F_GETFL) & O_ACCMODE) == O_RDONLY) return refuse(EBADF);
    return REAL(flock)(fd, operation);
}

int fallocate(int fd, int mode, off_t offset, off_t length) { return refuse(EOPNOTSUPP); }

int fallocate64(int fd, int mode, off64_t offset, off64_t length) { return refuse(EOPNOTSUPP); }

int fsync(int fd) {
    struct stat status;
    return fstat(fd, &status) == 0 && S_ISDIR(status.st_mode) ? refuse(EINVAL) : REAL(fsync)(fd);
}

void *mmap64(void *address, size_t length, int protection, int flags, int fd, off64_t offset) {
    if (flags & MAP_ANONYMOUS) return REAL(mmap64)(address, length, protection, flags, fd, offset);
    errno = ENODEV;
    return MAP_FAILED;
}
