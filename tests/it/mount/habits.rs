//! What Linux's tools and container runtimes expect of any mount.

use super::system_tools::prints;
use crate::support::{Disk, OrdinaryUser, Run, Scratch};

#[test]
fn a_write_protected_image_mounts_read_only() {
    let script = "mkdir mnt; platterfs mkfs -q disk.img --size 4M; chmod 400 disk.img
                  platterfs mount disk.img mnt 2>&1; findmnt -no OPTIONS mnt | cut -d, -f1; platterfs unmount mnt";
    let expected = "platterfs: mnt: WARNING: source write-protected, mounted read-only.\nro\n";
    assert_eq!(OrdinaryUser::new().sh(script).succeeds(), expected);
}

#[test]
fn a_write_protected_device_host_or_export_mounts_read_only_and_stays_so_as_root() {
    let script = r#"
        try() {
            mount -t platterfs $1 mnt 2>&1 | grep -c 'WARNING: source write-protected, mounted read-only'
            refused mount -o remount,rw mnt; flags; umount mnt; refused platterfs mkfs --force $1
        }
        device=$(losetup --read-only --find --show disk.img); exec 3<$device; losetup --detach $device; try $device
        mkdir view; mount --bind -o ro . view; try view/disk.img
        nbdkit -r -U socket file disk.img; try 'nbd+unix:///?socket=socket'"#;
    prints(script, &"1\nro,relatime\n".repeat(3));
}

#[test]
fn a_line_of_fstab_for_ext4_works_with_its_type_changed_as_root() {
    let script = r#"
        options=nosymfollow,data=ordered,barrier=1,errors=remount-ro,user_xattr,acl,delalloc,stripe=32,commit=30
        echo "$PWD/disk.img $PWD/mnt platterfs $options 0 2" >fstab
        mount -a; ln -s . mnt/link; refused ls mnt/link/; mount -o remount,noatime,nobarrier mnt; flags
        mount -o remount,symfollow mnt; ls mnt/link/"#;
    prints(script, "rw,noatime,nosymfollow\nlink\n");
}

#[test]
fn df_takes_an_image_with_a_colon_for_local_and_commands_still_know_it() {
    let script = r#"
        mkdir mnt; platterfs mkfs -q 12:00.img --size 4M; platterfs mount 12:00.img mnt
        df -l mnt | grep -c "$PWD/mnt"
        { platterfs fsck -y 12:00.img 2>&1 || true; } | grep -c 'it is mounted on'
        { platterfs inspect mnt tree 2>&1 || true; } | grep -c 12:00.img; platterfs unmount mnt"#;
    assert_eq!(Scratch::new().sh(script).succeeds(), "1\n1\n1\n");
}

#[test]
fn an_image_with_a_colon_is_mounted_once_by_two_mount_a_as_root() {
    let script = r#"mv disk.img 12:00.img; echo "$PWD/12:00.img $PWD/mnt platterfs defaults 0 0" >fstab
                    mount -a; mount -a; grep -c " $PWD/mnt " /proc/mounts"#;
    prints(script, "1\n");
}

#[test]
fn fstrim_reports_no_more_than_is_free() {
    let disk = Disk::new("--size 16M");
    let script = "trimmed=$(PATH=$PATH:/sbin fstrim -v . | grep -o '[0-9]* bytes' | tr -dc 0-9)
                  test $trimmed -gt 10000000; test $trimmed -le $(df -B1 --output=avail . | tail -1)";
    disk.mount("").sh(script).succeeds();
}

#[test]
fn a_descriptor_of_a_directory_or_of_a_mounted_device_is_a_mount_point_as_root() {
    let script = "
        platterfs mount disk.img /dev/fd/3 3<mnt; echo one >mnt/file; platterfs unmount mnt
        exec 3<>/dev/fuse; mount -i -t fuse -o fd=3,rootmode=40000,user_id=0,group_id=0 runtime mnt
        platterfs mount disk.img /dev/fd/3; exec 3>&-
        echo two >>mnt/file; platterfs stats mnt >/dev/null; platterfs unmount mnt
        exec 3<>/dev/fuse; mount -i -t fuse -o fd=3,rootmode=40000,user_id=0,group_id=0 runtime mnt
        unshare -m sh -c 'umount -cil mnt; exec platterfs mount disk.img /dev/fd/3 -f' & exec 3>&-
        echo three >>mnt/file; umount -i mnt; wait $!
        platterfs mount disk.img mnt; cat mnt/file
        { platterfs mkfs -q other.img --size 1M; platterfs mount other.img /dev/fd/3 3<>/dev/fuse 2>&1 || true; } |
            grep -c 'nobody has mounted'";
    prints(script, "one\ntwo\nthree\n1\n");
}
