# shellcheck shell=sh
# What every case can use. A case runs under `sh -eu`, and $HOME is scratch space on another file system.

fail() {
    echo "$*" >&2
    exit 1
}

skip() {
    echo "$*" >&2
    exit 77
}

# prints TEXT COMMAND...: the command succeeds and prints exactly TEXT.
prints() {
    wanted=$1
    shift
    got=$("$@") || fail "$*: failed"
    [ "$got" = "$wanted" ] || fail "$*: printed '$got', not '$wanted'"
}

# refused MESSAGE COMMAND...: the command fails and says MESSAGE.
refused() {
    wanted=$1
    shift
    if got=$("$@" 2>&1); then fail "$*: succeeded, but should say '$wanted'"; fi
    case $got in *"$wanted"*) ;; *) fail "$*: said '$got', not '$wanted'" ;; esac
}

# holds EXPRESSION...: test(1) finds the expression true.
holds() {
    test "$@" || fail "does not hold: $*"
}

# between LOW VALUE HIGH
between() {
    holds "$1" -le "$2"
    holds "$2" -le "$3"
}

# Unmounts and mounts again, so that what follows is read from the disk.
remount() {
    here=$PWD
    cd /
    echo >&8
    read -r remount_status <&9
    [ "$remount_status" = 0 ] || fail "the REMOUNT command failed"
    cd "$here" || exit
}

# twice FUNCTION: the checks in FUNCTION pass now, and again after a remount.
twice() {
    "$1"
    remount
    "$1"
}

# flags_of FILE: the letters that lsattr shows, without the `e` that says how the blocks are found.
flags_of() {
    lsattr -d "$1" | cut -d ' ' -f 1 | tr -d e-
}

# Builds programs/NAME.c as $HOME/NAME.
compile() {
    needs cc
    cc -Wall -Werror -D_GNU_SOURCE -o "$HOME/$1" "$SUITE/programs/$1.c"
}

needs() {
    for program; do command -v "$program" >/dev/null || skip "needs $program"; done
}

needs_root() {
    [ "$(id -u)" = 0 ] || skip "needs root"
}

secondary_group() {
    id -G | cut -s -d ' ' -f 2 | grep . || skip "needs a secondary group"
}

# as UID GROUPS COMMAND...: runs as that user, with the group of the same number and the listed others.
as() {
    as_user=$1 as_groups=$2
    shift 2
    setpriv --reuid "$as_user" --regid "$as_user" --groups "$as_groups" "$@"
}

# repeat COUNT CHARACTER
repeat() {
    head -c "$1" /dev/zero | tr '\0' "$2"
}

# noise BYTES FILE
noise() {
    head -c "$1" /dev/urandom >"$2"
}

count_entries() {
    find "$1" -mindepth 1 -maxdepth 1 -printf x | wc -c
}

allocated_kib() {
    du -k "$1" | cut -f 1
}

# df_kib used|avail|size
df_kib() {
    df -k --output="$1" . | tail -n 1 | tr -d ' '
}

# Waits until the clock that stamps files has moved on.
tick() {
    sleep 0.03
}
