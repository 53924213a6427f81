/* file-handle save STORE PATH: keeps a file's handle. file-handle read|path STORE: prints its contents or its path. */
#include "check.h"

int main(int count, char **words) {
    struct file_handle *handle = calloc(1, sizeof *handle + MAX_HANDLE_SZ);
    int store = open(words[2], O_RDWR | O_CREAT, 0600), mount_id;
    CHECK(handle && store >= 0);
    if (count == 4) {
        handle->handle_bytes = MAX_HANDLE_SZ;
        CHECK(name_to_handle_at(AT_FDCWD, words[3], handle, &mount_id, 0) == 0);
        CHECK(write(store, handle, sizeof *handle + MAX_HANDLE_SZ) > 0);
        return 0;
    }
    CHECK(read(store, handle, sizeof *handle + MAX_HANDLE_SZ) > 0);
    int file = open_by_handle_at(AT_FDCWD, handle, O_RDONLY);
    CHECK(file >= 0);
    char text[4096] = "";
    if (strcmp(words[1], "read") == 0)
        CHECK(read(file, text, sizeof text - 1) >= 0);
    else
        CHECK(fchdir(file) == 0 && getcwd(text, sizeof text));
    fputs(text, stdout);
    return 0;
}
