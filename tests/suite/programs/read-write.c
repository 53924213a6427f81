/* Opens, writes, seeks and reads, and leaves "hello, disk!" in f. */
#include "check.h"

int main(void) {
    char text[32];
    int file = open("f", O_RDWR | O_CREAT | O_EXCL, 0644);
    CHECK(file >= 0);
    CHECK(write(file, "hello, risk", 11) == 11);
    CHECK(pwrite(file, "d", 1, 7) == 1);
    CHECK(lseek(file, 0, SEEK_SET) == 0);
    CHECK(read(file, text, sizeof text) == 11 && memcmp(text, "hello, disk", 11) == 0);
    CHECK(read(file, text, sizeof text) == 0);
    CHECK(fsync(file) == 0 && close(file) == 0);

    CHECK((file = open("f", O_WRONLY | O_APPEND)) >= 0);
    CHECK(write(file, "!", 1) == 1);
    CHECK(read(file, text, 1) == -1 && errno == EBADF);
    CHECK(close(file) == 0);
    CHECK(open("missing", O_RDONLY) == -1 && errno == ENOENT);
    return 0;
}
