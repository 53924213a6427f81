# shellcheck shell=sh
# O_DIRECT, O_SYNC and O_DSYNC carry the same bytes as plain I/O, and mix with it.
noise 262144 "$HOME/data"
for flag in direct sync dsync; do
    noise 262144 "$flag"
    dd if="$HOME/data" of="$flag" bs=64K oflag="$flag" conv=notrunc status=none
done
check() {
    for name in direct sync dsync; do
        cmp "$HOME/data" "$name"
        dd if="$name" bs=64K iflag=direct status=none | cmp "$HOME/data" -
    done
}
twice check
