# shellcheck shell=sh
# user: root
# Root in a user namespace keeps a setgid bit on the files whose owner and group the namespace maps.
needs_root
needs unshare nsenter setfacl
(cd / && exec unshare --user sleep 100) 8>&- &
holder=$!
trap 'kill $holder' EXIT
while [ "$(readlink /proc/$holder/ns/user)" = "$(readlink /proc/self/ns/user)" ]; do tick; done
for map in uid_map gid_map; do echo '0 100000 65536' >/proc/$holder/$map; done
mkdir mapped unmapped
touch written owned
chown 100000:100050 mapped written owned
chown 100000:50 unmapped
chmod 2755 mapped unmapped
chmod 2666 written owned
nsenter --user --target $holder sh -ec 'setfacl -m g:4:rx mapped unmapped; echo x >>written; chown 7 owned'
remount
prints '2755 755 2666 2666 ' stat --printf '%a ' mapped unmapped written owned
