/* Changes f through a shared mapping and through write, and sees each change the other way. */
#include "check.h"
#include <sys/mman.h>

enum { FILE_BYTES = 20000 };

int main(void) {
    char text[6];
    int file = open("f", O_RDWR | O_CREAT, 0644);
    CHECK(file >= 0 && ftruncate(file, FILE_BYTES) == 0);
    char *map = mmap(NULL, FILE_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    CHECK(map != MAP_FAILED);
    memcpy(map + 4093, "mapped", 6);
    CHECK(pread(file, text, 6, 4093) == 6 && memcmp(text, "mapped", 6) == 0);
    CHECK(pwrite(file, "written", 7, 5000) == 7 && memcmp(map + 5000, "written", 7) == 0);
    CHECK(msync(map, FILE_BYTES, MS_SYNC) == 0);
    /* A mapping outlives its descriptor, and needs no msync. */
    CHECK(close(file) == 0);
    memcpy(map + FILE_BYTES - 4, "late", 4);
    return 0;
}
