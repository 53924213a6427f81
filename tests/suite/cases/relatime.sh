# shellcheck shell=sh
# Under relatime, reading moves an access time that is older than the last change, and only then.
case $(findmnt -n -o OPTIONS -T .) in *relatime*) ;; *) skip "needs a mount with relatime" ;; esac
echo x >f
mkdir d
ln -s f l
touch -h -a -d @1000 f d l
read_all() {
    tick
    remount
    cat f && ls d && readlink l
}
read_all
for name in f d l; do holds "$(stat -c %X "$name")" -gt 1000; done
first=$(stat -c %x f d l)
read_all
prints "$first" stat -c %x f d l
