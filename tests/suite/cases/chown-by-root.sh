# shellcheck shell=sh
# Root gives anything to anyone, with ids of 32 bits, and a file then loses setuid and setgid.
# user: root
needs_root
touch f
mkdir d
ln -s f l
chmod 6755 f d
chown 4000000000:4000000001 f d
chown -h 7:8 l
check() {
    prints '4000000000 4000000001 755' stat -c '%u %g %a' f
    prints '4000000000 4000000001 6755' stat -c '%u %g %a' d
    prints '7 8' stat -c '%u %g' l
}
twice check
