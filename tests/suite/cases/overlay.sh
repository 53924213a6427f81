# shellcheck shell=sh
# user: root
# overlayfs with both layers here: a copy-up keeps all of a file, and a user's write still drops its privileges.
needs_root
needs setcap setfacl
mkdir lower upper work merged
mkdir -m 777 lower/open lower/open/old
mkdir -m 2777 lower/shared
for name in linked written cut capable marked acl old/gone; do echo text >lower/open/$name; done
(
    cd lower/open || exit
    chown 1000:50 ./* ../shared
    chmod 6777 linked written cut
    chmod 2755 acl
    setfacl -m u:7:r acl ../shared
    setcap cap_net_raw+p capable
    setfattr -n trusted.mark -v 1 marked
)
mount -t overlay overlay -o lowerdir=lower,upperdir=upper,workdir=work merged
trap 'umount merged' EXIT
as 1000 1000 sh -ec 'cd merged/open; ln linked second; touch capable marked acl ../shared/new
    echo more >>written; truncate -s 2 cut; rm -r old; mkdir old; mv second third'
prints '' ls merged/open/old
prints '6777 777 777 2755 2777 ' stat --printf '%a ' upper/open/linked upper/open/written upper/open/cut upper/open/acl upper/shared
prints 1000:50 stat -c %u:%g merged/shared/new
prints 1 getfattr --only-values -n trusted.mark upper/open/marked
prints 'upper/open/capable cap_net_raw=p' getcap upper/open/capable
prints text cat lower/open/written
