# shellcheck shell=sh
# Each change moves the times that it should, and the birth time never moves.
# moves WHICH NAME COMMAND...
moves() {
    which=$1 name=$2 moved=
    shift 2
    mtime=$(stat -c %y "$name") ctime=$(stat -c %z "$name") birth=$(stat -c %w "$name")
    tick
    "$@"
    [ "$mtime" = "$(stat -c %y "$name")" ] || moved=m
    [ "$ctime" = "$(stat -c %z "$name")" ] || moved=${moved}c
    [ "$birth" = "$(stat -c %w "$name")" ] || moved=${moved}b
    [ "$moved" = "$which" ] || fail "$*: moved '$moved' of $name, not '$which'"
}
start=$(date +%s)
touch f
# FUSE passes birth times on only from Linux 6.6.
if [ "$(stat -f -c %t .)" != 65735546 ] || printf '6.6\n%s\n' "$(uname -r)" | sort -CV; then
    between $((start - 1)) "$(stat -c %W f)" "$(date +%s)"
fi
moves mc f sh -c 'echo x >>f'
moves mc f truncate -s 1 f
moves c f chmod 600 f
moves c f ln f g
moves c f unlink g
moves '' f cat f
moves mc . mkdir d
moves mc d mv f d
moves '' d/f remount
