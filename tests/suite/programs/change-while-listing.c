/* change-while-listing CHANGE DIR: prints each "entry-" and "stays-" name, and makes the change for each "entry-". */
#include "check.h"
#include <dirent.h>

int main(int count, char **words) {
    CHECK(count == 3 && chdir(words[2]) == 0);
    int listing = open(".", O_RDONLY);
    CHECK(listing >= 0);
    /* A small buffer makes the listing resume often, after entries that are gone. */
    _Alignas(struct dirent64) char buffer[512];
    ssize_t length;
    while ((length = getdents64(listing, buffer, sizeof buffer)) > 0) {
        for (ssize_t at = 0; at < length;) {
            struct dirent64 *entry = (struct dirent64 *)(buffer + at);
            at += entry->d_reclen;
            if (strncmp(entry->d_name, "stays-", 6) == 0) puts(entry->d_name);
            if (strncmp(entry->d_name, "entry-", 6) != 0) continue;
            puts(entry->d_name);
            if (strcmp(words[1], "unlink") == 0)
                CHECK(unlink(entry->d_name) == 0);
            else if (strcmp(words[1], "rename") == 0)
                CHECK(rename(entry->d_name, "aside") == 0 && rename("aside", entry->d_name) == 0);
            else if (strcmp(words[1], "move") == 0)
                CHECK(rename(entry->d_name, "../aside") == 0 && rename("../aside", entry->d_name) == 0);
            else if (strcmp(words[1], "recreate") == 0)
                CHECK(unlink(entry->d_name) == 0 && mknod(entry->d_name, S_IFREG | 0644, 0) == 0);
            else
                CHECK(mknod(entry->d_name + 6, S_IFREG | 0644, 0) == 0);
        }
    }
    CHECK(length == 0);
    return 0;
}
