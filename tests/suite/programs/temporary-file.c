/* Makes two nameless files, and links the one that may be linked as "named". */
#include "check.h"

static int give_name(int file, const char *name) {
    char path[32];
    snprintf(path, sizeof path, "/proc/self/fd/%d", file);
    return linkat(AT_FDCWD, path, AT_FDCWD, name, AT_SYMLINK_FOLLOW);
}

int main(void) {
    struct stat status;
    int kept = open(".", O_TMPFILE | O_RDWR, 0644);
    int dropped = open(".", O_TMPFILE | O_RDWR | O_EXCL, 0644);
    CHECK(kept >= 0 && dropped >= 0);
    CHECK(write(kept, "kept", 4) == 4 && write(dropped, "dropped", 7) == 7);
    CHECK(fstat(kept, &status) == 0 && status.st_nlink == 0);
    CHECK(give_name(kept, "named") == 0);
    CHECK(fstat(kept, &status) == 0 && status.st_nlink == 1);
    CHECK(give_name(dropped, "never") == -1 && errno == ENOENT);
    return 0;
}
