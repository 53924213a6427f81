# shellcheck shell=sh
# An unlinked file works through its descriptor, and leaves no hidden name behind.
mkdir d
exec 3>d/f
exec 4<d/f
echo before >&3
rm d/f
rmdir d
echo after >&3
prints 0 stat -L -c %h /dev/fd/4
prints "$(printf 'before\nafter')" cat <&4
prints 0 count_entries .
