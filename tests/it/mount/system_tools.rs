//! mount(8) through the helpers: its defaults, remounts and fstab.

use crate::support::{BINARY, Run, Scratch, isolated, require_root};

/// Runs a script beside `disk.img` and `mnt`, with the helpers and an fstab that only it sees.
#[track_caller]
pub fn prints(script: &str, expected: &str) {
    require_root();
    let prelude = r#"
        mkdir mnt sbin; cp "$0" sbin/platterfs; platterfs mkfs -q disk.img --size 16M
        for tool in {mount,umount,fsck}{,.fuse,.fuseblk}; do ln -s platterfs sbin/$tool.platterfs; done
        mount -t overlay none -o "lowerdir=$PWD/sbin:/sbin/" /sbin
        mount -t tmpfs none /run; touch fstab; mount --bind fstab /etc/fstab
        flags() { findmnt -no VFS-OPTIONS mnt; }
        refused() { if "$@" 2>/dev/null; then echo "accepted: $*"; fi; }"#;
    let scratch = Scratch::new();
    assert_eq!(isolated(scratch.sh(&format!("{prelude}\n{script}")).arg(BINARY)).succeeds(), expected);
}

#[test]
fn root_gets_suid_and_dev_through_the_helper_alone_as_root() {
    let script = "
        for options in defaults nosuid nodev user; do
            mount -t platterfs -o $options disk.img mnt; flags; umount mnt
        done
        platterfs mount disk.img mnt; flags; mount -o remount,noexec mnt; flags
        mount -o remount,exec,dev mnt; mknod mnt/null c 1 3; echo >mnt/null";
    let expected = "rw,relatime\nrw,nosuid,relatime\nrw,nodev,relatime\nrw,nosuid,nodev,noexec,relatime\n\
                    rw,nosuid,nodev,relatime\nrw,nosuid,nodev,noexec,relatime\n";
    prints(script, expected);
}

#[test]
fn a_read_only_remount_leaves_a_whole_image_and_can_be_undone_as_root() {
    let script = "
        mount -t platterfs -o volatile,strictatime disk.img mnt; echo kept >mnt/file
        exec 3>>mnt/file; refused mount -o remount,ro mnt; echo more >&3; exec 3>&-
        mount -o remount,ro mnt; flags; cp disk.img copy.img
        refused touch mnt/new; cat mnt/file >/dev/null; ls mnt >/dev/null; cmp disk.img copy.img
        mount -o remount,rw mnt; echo again >>mnt/file; sync mnt/file; platterfs powercut mnt >/dev/null
        for image in copy.img disk.img; do
            platterfs fsck $image >/dev/null; platterfs mount $image mnt; xargs <mnt/file; umount mnt
        done";
    prints(script, "ro\nkept more\nkept more again\n");
}

#[test]
fn a_mount_that_began_read_only_recovers_when_it_becomes_writable_as_root() {
    let script = "
        mount -t platterfs disk.img mnt; echo kept >mnt/file; exec 3>mnt/orphan; rm mnt/orphan; sync mnt/file
        platterfs powercut mnt >/dev/null; exec 3>&-
        mount -t platterfs -o ro disk.img mnt; mount -o remount,rw,sync mnt; refused flock -n disk.img true
        refused mount -o remount,cache=1M mnt; refused mount -o remount,wrong mnt
        echo synchronous >>mnt/file; platterfs powercut mnt >/dev/null
        platterfs fsck disk.img >/dev/null; mount -t platterfs disk.img mnt; cat mnt/file";
    prints(script, "kept\nsynchronous\n");
}

#[test]
fn an_fstab_line_serves_fsck_and_mount_twice_and_a_user_as_root() {
    let script = r#"
        mknod -m 666 /run/fuse c 10 229; mount --bind /run/fuse /dev/fuse; chown nobody disk.img mnt
        as_user() { setpriv --reuid nobody --regid nogroup --clear-groups "$@"; }
        for type in platterfs fuse.platterfs; do
            echo "$PWD/disk.img $PWD/mnt $type user,cache=8M 0 2" >fstab
            fsck -A -T -a | grep -c clean
            mount -a; mount -a; grep -c " $PWD/mnt " /proc/mounts
            mount -o remount,ro mnt; flags; umount mnt
            as_user mount "$PWD/mnt"; as_user ls mnt; as_user umount "$PWD/mnt"; refused mountpoint -q mnt
        done"#;
    prints(script, &"1\n1\nro,nosuid,nodev,noexec,relatime\n".repeat(2));
}

#[test]
fn a_served_disk_is_mounted_once_by_two_mount_a_and_remounted_as_root() {
    // The line's spelling is not the canonical one, which has an absolute path and no encoded letter.
    let script = r#"
        serve() { nbdkit -U $1 "${@:2}" file disk.img; }
        serve first; echo "nbd+unix:///?socket=f%69rst $PWD/mnt platterfs ro 0 0" >fstab
        mount -a; mount -a; grep -c " $PWD/mnt " /proc/mounts
        { platterfs fsck -y 'nbd+unix:///?socket=first' 2>&1 || true; } | grep -c 'it is mounted on'
        mount -o remount,rw mnt; echo kept >mnt/file; mount -o remount,ro mnt
        cp disk.img copy.img; echo 'cat file' | platterfs shell copy.img; umount mnt
        serve second -r; mount -t platterfs -o ro 'nbd+unix:///?socket=second' mnt
        { mount -o remount,rw mnt 2>&1 || true; } | grep -c 'offers the disk read-only'; flags; cat mnt/file"#;
    prints(script, "1\n1\nYes kept\n\n1\nro,relatime\nkept\n");
}

#[test]
fn umount_r_leaves_a_busy_mount_read_only_and_its_image_whole_as_root() {
    let script = "
        mount -t platterfs -o volatile,errors=remount-ro,nosuid disk.img mnt; printf kept >mnt/file
        exec 3<mnt/file; umount -r mnt; flags; cp disk.img copy.img; echo 'cat file' | platterfs shell copy.img
        exec 3<&-; umount -r mnt; refused mountpoint -q mnt";
    prints(script, "ro,nosuid,relatime\nYes kept\n");
}

#[test]
fn a_remount_turns_discard_on_and_off_as_root() {
    let script = "
        churn() { head -c 6M /dev/zero >mnt/big; sync mnt/big; rm mnt/big; umount mnt; }
        for option in discard,nodiscard nodiscard,discard; do
            mount -t platterfs -o ${option%,*} disk.img mnt; mount -o remount,${option#*,} mnt
            churn; echo $(($(du -m disk.img | cut -f1) >= 6))
        done";
    prints(script, "1\n0\n");
}

#[test]
fn a_read_only_remount_waits_for_stores_that_are_on_their_way_as_root() {
    let script = r#"
        mount -t platterfs -o cache=256K,seek-delay=1ms disk.img mnt; truncate -s 8M mnt/file
        python3 -c 'import mmap, os; file = os.open("mnt/file", os.O_RDWR); mmap.mmap(file, 0)[:] = b"x" * (8 << 20)'
        mount -o remount,ro mnt; cp disk.img copy.img; umount mnt
        platterfs mount copy.img mnt; tr -dc x <mnt/file | wc -c"#;
    prints(script, "8388608\n");
}
