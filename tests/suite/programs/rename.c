/* rename plain|noreplace|exchange FROM TO: the bare system call, without mv's own checks. */
#include "check.h"

int main(int count, char **words) {
    CHECK(count == 4);
    unsigned flags = 0;
    if (strcmp(words[1], "noreplace") == 0) flags = RENAME_NOREPLACE;
    if (strcmp(words[1], "exchange") == 0) flags = RENAME_EXCHANGE;
    CHECK(renameat2(AT_FDCWD, words[2], AT_FDCWD, words[3], flags) == 0);
    return 0;
}
