/* A student's first FUSE file system, which keeps its files in the directory $STORE. $HABITS names planted
 * bugs, and as "lacks-NAME" the operations that it does not have. */
#define FUSE_USE_VERSION 31
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <fuse.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static int store;

static int has(const char *habit) { return strstr(getenv("HABITS"), habit) != NULL; }
static const char *at(const char *path) { return path[1] ? path + 1 : "."; }
static int result(int value) { return value < 0 ? -errno : value; }

static int closing(int file, int value) {
    value = result(value);
    close(file);
    return value;
}

static int my_getattr(const char *path, struct stat *status, struct fuse_file_info *info) {
    return result(fstatat(store, at(path), status, AT_SYMLINK_NOFOLLOW));
}

static int my_readdir(const char *path, void *buffer, fuse_fill_dir_t fill, off_t offset,
                      struct fuse_file_info *info, enum fuse_readdir_flags flags) {
    DIR *directory = fdopendir(openat(store, at(path), O_RDONLY));
    for (struct dirent *entry; (entry = readdir(directory));) fill(buffer, entry->d_name, NULL, 0, 0);
    return closedir(directory);
}

static int my_mknod(const char *path, mode_t mode, dev_t device) {
    return result(mknodat(store, at(path), mode, device));
}

static int my_truncate(const char *path, off_t size, struct fuse_file_info *info) {
    int file = openat(store, at(path), O_WRONLY);
    return closing(file, ftruncate(file, size));
}

static int my_open(const char *path, struct fuse_file_info *info) {
    return info->flags & O_TRUNC && !has("lacks-truncate") ? my_truncate(path, 0, info) : 0;
}

static int my_read(const char *path, char *data, size_t size, off_t offset, struct fuse_file_info *info) {
    int file = openat(store, at(path), O_RDONLY);
    return closing(file, pread(file, data, size, offset));
}

static int my_write(const char *path, const char *data, size_t size, off_t offset, struct fuse_file_info *info) {
    if (has("small-files") && offset + size > 65536) return -EFBIG;
    int file = openat(store, at(path), O_WRONLY);
    return closing(file, pwrite(file, data, has("cuts-at-nul") ? strnlen(data, size) : size, offset) < 0 ? -1 : size);
}

static int my_rename(const char *from, const char *to, unsigned flags) {
    if (has("crashes-in-rename")) abort();
    if (has("hangs-in-rename")) sleep(600);
    return result(renameat(store, at(from), store, at(to)));
}

static int my_mkdir(const char *path, mode_t mode) { return result(mkdirat(store, at(path), mode)); }
static int my_rmdir(const char *path) { return result(unlinkat(store, at(path), AT_REMOVEDIR)); }
static int my_unlink(const char *path) { return result(unlinkat(store, at(path), 0)); }

int main(int count, char **arguments) {
    struct fuse_operations operations = {.getattr = my_getattr, .open = my_open, .read = my_read};
#define OFFER(name) operations.name = has("lacks-" #name) ? NULL : my_##name
    OFFER(readdir), OFFER(mknod), OFFER(write), OFFER(truncate);
    OFFER(rename), OFFER(mkdir), OFFER(rmdir), OFFER(unlink);
    store = open(getenv("STORE"), O_RDONLY);
    return fuse_main(count, arguments, &operations, NULL);
}
