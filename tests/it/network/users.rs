//! A server gives a local user no more than the image's permissions do.

use super::rig::Rig;
use crate::support::require_root;

/// `start COMMAND...` serves, and sets `$port`. `as GROUPS COMMAND...` runs as another user.
const PRELUDE: &str = r#"cp "$(which platterfs)" binary; mkdir -m 755 images; image=images/disk.img
    platterfs mkfs $image --size 1M --quiet; trap 'kill $server' EXIT
    start() { rm -f said; "$@" >said & server=$!; until grep -sq listening said; do sleep 0.02; done; port=$(sed 's/.*://' said); }
    as() { setpriv --reuid 60001 --regid 60001 --groups "$@"; }
    may() { # What the user with these groups may do through a disk server at this host.
        read=$(as $1 ./binary disk shell $2:$port <<<'R 1000' 2>&1 | grep -c ^Yes || true)
        write=$(as $1 ./binary disk shell $2:$port <<<'W 1 1 1 x' 2>&1 | grep -c ^Yes || true)
        echo -n "$read$write "
    }
"#;

#[test]
fn a_disk_server_follows_the_images_modes_groups_acls_and_directories_as_root() {
    require_root();
    let script = "start platterfs disk serve $image --listen 0
        may 7 127.0.0.1; chmod 604 $image; may 7 127.0.0.1
        chgrp 50 $image; chmod 660 $image; may 7 127.0.0.1; may 50 127.0.0.1
        setfacl -m u:60001:r $image; may 50 127.0.0.1; setfacl -b -m g:7:rw $image; may 7 127.0.0.1
        chmod 700 images; may 7 127.0.0.1; chmod 711 images
        setfacl -b $image; chmod 644 $image; as 7 ./binary fsck -n tcp://127.0.0.1:$port >/dev/null
        { as 7 ./binary fsck -y tcp://127.0.0.1:$port 2>&1 || true; } | grep -q 'may not write'
        chmod 600 $image; { as 7 ./binary fsck -n tcp://127.0.0.1:$port 2>&1 || true; } | grep -q allow-other
        kill $server; wait $server; start platterfs disk serve $image --listen 0 --allow-other; may 7 127.0.0.1";
    assert_eq!(Rig::new().sh(&format!("{PRELUDE}{script}")), "00 10 00 11 10 11 00 11 ");
}

#[test]
fn a_local_user_is_known_at_every_address_of_the_machine_as_root() {
    require_root();
    let script =
        "ip link set lo up; ip address add 192.0.2.1/32 dev lo; ip address add 2001:db8::1/128 dev lo nodad
        start platterfs disk serve $image --listen '[::]:0' 2>/dev/null
        for mode in 600 660; do
            chgrp 50 $image; chmod $mode $image
            for host in 127.0.0.9 '[::1]' 192.0.2.1 '[2001:db8::1]'; do may 50 $host; done
        done
        # This makes a whole network local, and has clients come from an address that no interface lists.
        ip route add local 198.51.100.0/24 dev lo; chmod 600 $image; may 50 198.51.100.7
        chmod 660 $image; may 50 198.51.100.7";
    let rig = Rig::new();
    std::fs::write(rig.path("script"), format!("{PRELUDE}{script}")).unwrap();
    assert_eq!(rig.sh("unshare --net bash -euo pipefail script"), "00 00 00 00 11 11 11 11 00 11 ");
}

#[test]
fn a_file_server_trusts_only_those_who_could_write_the_image_as_root() {
    require_root();
    let script = r#"trusted() { as 7 ./binary shell --connect $port <<<"$1" >/dev/null 2>&1 && echo -n 'yes ' || echo -n 'no '; }
        platterfs shell $image <<<'cr alice key' >/dev/null; start platterfs serve $image --listen 0 --trust
        trusted ls; trusted 'login 0'; trusted 'login alice key'; chmod 644 $image; trusted ls; chmod 666 $image; trusted ls
        kill $server; wait $server; chmod 600 $image; start platterfs serve $image --listen 0 --trust --allow-other; trusted ls"#;
    assert_eq!(Rig::new().sh(&format!("{PRELUDE}{script}")), "no no yes no yes yes ");
}
