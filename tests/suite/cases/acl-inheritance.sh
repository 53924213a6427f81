# shellcheck shell=sh
# A default ACL passes to all that is made below it, and takes the umask's place.
needs setfacl getfacl
mkdir d
setfacl -d -m u::rwx,u:601:rwx,g::rx,o::r d
(umask 077 && mkdir d/e && touch d/e/f)
check() {
    for name in d d/e; do
        prints "$(printf 'user::rwx\nuser:601:rwx\ngroup::r-x\nmask::rwx\nother::r--')" getfacl -cdn "$name"
    done
    prints "$(printf '774\n664')" stat -c %a d/e d/e/f
    prints "$(printf 'user::rw-\nuser:601:rwx\ngroup::r-x\nmask::rw-\nother::r--')" getfacl -cnE d/e/f
}
twice check
