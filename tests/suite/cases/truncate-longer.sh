# shellcheck shell=sh
# Growing a file adds zeros, even where it once held data.
for cut in 0 1 100 4096 5000; do
    repeat 20000 x >"f$cut"
    sync "f$cut"
    truncate -s "$cut" "f$cut"
    truncate -s 30000 "f$cut"
done
check() {
    for cut in 0 1 100 4096 5000; do
        { repeat "$cut" x && head -c $((30000 - cut)) /dev/zero; } | cmp - "f$cut"
    done
}
twice check
