//! Heavy work by real programs succeeds, and leaves fsck nothing to find.

use super::volume::{PLATTERFS, Volume};
use crate::support::require_root;

/// stress-ng's stressors that keep to the directory given. `chdir`, `chmod`, `dir` and `link` try others too.
const STRESSORS: &str = "access chown copy-file dentry dirdeep dirmany dnotify fallocate fcntl filename \
    flock fpunch fsize hdd inotify lease locka lockf lockofd rename symlink sync-file touch utime xattr";

fn survives(script: &str) -> Volume {
    require_root();
    let volume = Volume::new(PLATTERFS, "4G");
    volume.run(script);
    volume.remount_and_check();
    volume
}

#[test]
#[ignore = "long"]
fn soak_stress_ng_as_root() {
    survives(&format!(
        "install -d -o 601 mnt/work; cd mnt/work
        for name in {STRESSORS}; do
            setpriv --reuid 601 --regid 601 --clear-groups \
                stress-ng --$name 2 --verify --timeout 3 --fallocate-bytes 256M --hdd-bytes 256M
        done"
    ));
}

#[test]
#[ignore = "long"]
fn soak_dbench_as_root() {
    // dbench mistakes a semaphore id of 0 for a failure, prints an error, and carries on.
    survives(
        "dbench -D mnt -t 20 -x 4 >log; grep '^Throughput' log; ! grep -v semaphore log | grep -E 'ERROR|failed'",
    );
}

#[test]
#[ignore = "long"]
fn soak_rsync_keeps_links_acls_and_attributes_as_root() {
    let volume = survives(
        "mkdir tree; cp -a /usr/include tree; cp -al tree/include/linux tree/linked; cd tree
        setfacl -R -m u:601:rX,d:g:700:rwX linked
        find include -name 's*.h' -type f -exec setfattr -n user.note -v kept {} +
        chown -R 601:700 include/net; chmod 6755 include/stdio.h; mkfifo fifo; mknod device c 60 1; cd ..
        rsync -aHAX tree/ mnt/copy",
    );
    assert_eq!(volume.run("rsync -aHAX --checksum --delete --dry-run --itemize-changes tree/ mnt/copy"), "");
}

#[test]
#[ignore = "long"]
fn soak_parallel_c_build_as_root() {
    let volume = survives(
        r#"cd mnt; mkdir tmp; cp -a /usr/include include
        for n in $(seq 300); do
            printf '#include <stdlib.h>\nlong f%s(void) { return atol("%s"); }\n' $n $n >f$n.c
        done
        {
            echo '#include <stdio.h>'
            seq -f 'long f%g(void);' 300
            echo 'int main(void) { printf("%ld", 0'; seq -f '+ f%g()' 300; echo '); }'
        } >main.c
        printf 'main: $(patsubst %%.c,%%.o,$(wildcard *.c))\n' >Makefile
        TMPDIR=$PWD/tmp make -j8 CFLAGS='-g -O1 -isystem include'"#,
    );
    assert_eq!(volume.run("cd mnt; make -q --no-print-directory; ./main"), "45150");
}
