# shellcheck shell=sh
# Opening with O_TRUNC drops the old contents, however long and wherever they were cached.
for size in 4 4096 1000000; do
    repeat "$size" l >"cached$size"
    printf s >"cached$size"
    repeat "$size" l >"stored$size"
done
remount
for name in stored*; do printf s >"$name"; done
check() {
    for name in *; do printf s | cmp - "$name"; done
}
twice check
