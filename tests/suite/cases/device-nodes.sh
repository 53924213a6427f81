# shellcheck shell=sh
# Device nodes keep their numbers, up to the largest.
# user: root
needs_root
mknod character c 1 3
mknod block b 4095 1048575
check() {
    prints 'character special file 1 3' stat -c '%F %t %T' character
    prints 'block special file fff fffff' stat -c '%F %t %T' block
}
twice check
