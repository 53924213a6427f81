# shellcheck shell=sh
# Many files can be made, read back and removed.
for n in $(seq 1000); do echo "$n" >"f$n"; done
check() {
    prints 1000 count_entries .
    prints "$(seq 1000)" sh -c 'cat f* | sort -n'
}
twice check
rm f*[13579]
remount
prints 500 count_entries .
rm f*
prints 0 count_entries .
