# shellcheck shell=sh
# A new object of each kind has the right type, mode, owner, size and link count.
printf hello >f
mkdir d
ln -s target l
mkfifo p
me="$(id -u) $(id -g)"
check() {
    prints "-rw-r--r-- $me 1 5" stat -c '%A %u %g %h %s' f
    prints "drwxr-xr-x $me 2" stat -c '%A %u %g %h' d
    prints "lrwxrwxrwx $me 1 6" stat -c '%A %u %g %h %s' l
    prints "prw-r--r-- $me 1 0" stat -c '%A %u %g %h %s' p
}
twice check
