# shellcheck shell=sh
# Directories nest deeply, and `..` leads back.
deep=$(seq -s / 200)
mkdir -p "$deep"
echo bottom >"$deep/f"
check() {
    prints bottom cat "$deep/f"
    prints "$(stat -c %i 1/2)" stat -c %i 1/2/3/4/../..
}
twice check
rm -r 1
prints 0 count_entries .
