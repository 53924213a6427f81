# shellcheck shell=sh
# Many directories can be made and removed, and their parent's link count follows.
seq 500 | xargs mkdir
check() {
    prints 500 count_entries .
    prints 502 stat -c %h .
}
twice check
seq 500 | xargs rmdir
prints 2 stat -c %h .
