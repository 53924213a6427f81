//! `-o uid=,gid=` and `-o idmap`.

use crate::support::{Disk, Run, as_user, isolated, require_root};

#[test]
fn a_shown_owner_may_use_every_file_and_is_not_stored_as_root() {
    require_root();
    let disk = Disk::new("--size 8M");
    let mount = disk.mount("uid=77,gid=78,allow_other");
    mount.sh("umask 077; echo secret >file").succeeds();
    let script = "cat file; chown 77:78 file; chmod 640 file; stat -c %u:%g . file";
    assert_eq!(as_user(77, &[78], &mount.sh(script)).succeeds(), "secret\n77:78\n77:78\n");
    as_user(79, &[79], &mount.sh("cat file")).run().refuses(1, "Permission denied");
    mount.unmount();
    assert_eq!(disk.mount("").sh("stat -c %u:%g:%a . file").succeeds(), "0:0:755\n0:0:640\n");
}

#[test]
fn a_member_of_the_shown_group_keeps_a_setgid_bit_as_root() {
    require_root();
    let disk = Disk::new("--size 8M");
    let mount = disk.mount("uid=77,gid=78,allow_other");
    for (group, expected) in [(78, "2660\n2770\n"), (0, "660\n770\n")] {
        mount.sh("rm -rf f d; touch f; mkdir d; chmod 2660 f; chmod 2770 d").succeeds();
        let script = mount.sh("truncate -s 1 f; setfacl -m u:5:r d; stat -c %a f d");
        assert_eq!(as_user(77, &[group], &script).succeeds(), expected, "group {group}");
    }
}

#[test]
fn bad_owners_and_idmap_for_one_user_are_refused() {
    let disk = Disk::new("--size 8M");
    for (options, words) in
        [("uid=", "uid"), ("gid=-1", "gid"), ("uid=4294967295", "uid"), ("idmap", "allow_other")]
    {
        disk.scratch.sh(&format!("platterfs mount disk.img . -o {options}")).run().refuses(2, words);
    }
}

/// Mounts `mnt` again on `mapped`, where the stored ids 0 to 999 show as 5000 to 5999.
const MAP: &str = r#"
import ctypes, os, struct, subprocess
libc = ctypes.CDLL(None, use_errno=True)
child = subprocess.Popen(["unshare", "-U", "sh", "-c", "echo; cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
child.stdout.readline()
for name in "uid_map", "gid_map":
    os.write(os.open(f"/proc/{child.pid}/{name}", os.O_WRONLY), b"0 5000 1000")
OPEN_TREE, MOVE_MOUNT, MOUNT_SETATTR = 428, 429, 442
tree = libc.syscall(OPEN_TREE, -100, b"mnt", 1)
attributes = struct.pack("4Q", 0x100000, 0, 0, os.open(f"/proc/{child.pid}/ns/user", os.O_RDONLY))
assert libc.syscall(MOUNT_SETATTR, tree, b"", 0x1000, attributes, ctypes.c_size_t(32)) == 0, ctypes.get_errno()
assert libc.syscall(MOVE_MOUNT, tree, b"", -100, b"mapped", 4) == 0
"#;

#[test]
fn an_idmapped_mount_stores_the_mapped_owner_and_judges_setgid_by_it_as_root() {
    require_root();
    let disk = Disk::new("--size 8M");
    let script = r#"
        mkdir mnt mapped; platterfs mount disk.img mnt -o idmap,allow_other 2>warning; chmod 777 mnt
        python3 -c "$0"
        setpriv --reuid 5007 --regid 5008 --clear-groups sh -ec 'cd mapped; echo a >f; mkdir d; ln -s f l'
        stat -c %u:%g {mapped,mnt}/{f,d,l} | uniq
        set_acls mapped 5007 5050
        # This is the stored number of the directory's group, and another group in the mapped view.
        set_acls mapped 5007 50"#;
    let outcome = isolated(disk.scratch.sh(&format!("{SET_ACLS}{script}")).arg(MAP)).run();
    let warning = std::fs::read_to_string(disk.scratch.join("warning")).unwrap();
    let kernel_has_them = disk.scratch.sh(r#"printf '6.12\n%s\n' "$(uname -r)" | sort -CV"#).run().code == 0;
    assert_eq!(warning.contains("only from Linux 6.12"), !kernel_has_them, "{warning}");
    if kernel_has_them {
        assert_eq!(outcome.exits(0), "5007:5008\n7:8\n2775\n775\n775\n775\n");
    } else {
        assert!(outcome.stderr.ends_with(&format!("AssertionError: {}\n", libc::EINVAL)), "{outcome:#?}");
    }
}

/// Prints a setgid directory's mode after an ACL from its owner, who is first in its group and then not.
const SET_ACLS: &str = r#"
    set_acls() {
        for groups in "$3" 77; do
            rm -rf mnt/d; mkdir mnt/d; chown 7:50 mnt/d; chmod 2775 mnt/d
            setpriv --reuid "$2" --regid 77 --groups $groups setfacl -m g:5004:rx "$1/d"; stat -c %a mnt/d
        done
    }
"#;

#[test]
fn the_kernel_decides_whether_an_acl_keeps_setgid_for_a_daemon_in_a_pid_namespace_as_root() {
    require_root();
    let disk = Disk::new("--size 8M");
    let script = "mkdir mnt; unshare -pf platterfs mount -f disk.img mnt -o allow_other &
                  until mountpoint -q mnt; do kill -0 $!; sleep 0.01; done; set_acls mnt 7 50";
    assert_eq!(isolated(&disk.scratch.sh(&format!("{SET_ACLS}{script}"))).succeeds(), "2775\n775\n");
}
