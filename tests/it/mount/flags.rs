//! chattr's flags between a mount and a shell. `tests/suite` has what they do to programs.

use crate::support::{Disk, Run, require_root};

#[test]
fn a_shell_sets_and_obeys_the_flags_that_a_mount_does_as_root() {
    require_root();
    let disk = Disk::new("--size 8M");
    let mount = disk.mount("");
    mount.sh("mkdir d; printf old | tee fixed log d/f >/dev/null; chattr +i fixed; chattr +a d").succeeds();
    let script = [
        ("lsattr fixed", "Yes i"),
        ("lsattr log", "Yes -"),
        ("chattr +ad log", "Yes ad"),
        ("chattr +x log", "No"),
        ("w fixed 3 new", "No"),
        ("rm fixed", "No"),
        ("mv fixed moved", "No"),
        ("mv d/f fixed", "No"),
        ("chmod fixed 600", "No"),
        ("w log 3 new", "No"),
        ("d log 0 1", "No"),
        ("i log 3 3 new", "Yes"),
        ("mk d/g", "Yes"),
        ("rmdir -r d", "No"),
        ("chattr -i fixed", "Yes -"),
    ];
    let requests: String = script.iter().map(|(request, _)| format!("{request}\n")).collect();
    let replies = mount.command("shell").start_with_input(requests.as_bytes()).wait().stdout;
    assert_eq!(replies.lines().count(), script.len(), "{replies}");
    for ((request, expected), reply) in script.iter().zip(replies.lines()) {
        assert!(reply.starts_with(expected), "{request}: {reply}");
    }
    mount.sh("rm log").run().refuses(1, "not permitted");
    let seen = mount.sh("cat fixed log d/f d/g; rm fixed; lsattr log | tr -dc ad").succeeds();
    assert_eq!(seen, "oldoldnewoldad");
}

#[test]
fn lsattr_shows_a_generation_that_lasts_and_is_not_reused() {
    let disk = Disk::new("--size 8M");
    let mount = disk.mount("");
    let first = mount.sh("touch f; lsattr -v f").succeeds();
    mount.unmount();
    let mount = disk.mount("");
    assert_eq!(mount.sh("lsattr -v f").succeeds(), first);
    assert_ne!(mount.sh("rm f; touch f; lsattr -v f").succeeds(), first);
}

/// Prints what each way of opening, and of asking for access, says of the files in this directory.
const OPENS: &str = r#"
import ctypes, errno, os, struct
libc = ctypes.CDLL(None, use_errno=True)
def outcome(result):
    return errno.errorcode[ctypes.get_errno()] if result < 0 else "ok"
openat2 = lambda name, flags: libc.syscall(437, -100, name, struct.pack("3Q", flags, 0, 0), ctypes.c_size_t(24))
for name in b"fixed", b"log", b"d/d":
    for call in libc.open, openat2:
        modes = os.O_RDONLY, os.O_WRONLY, os.O_RDWR, os.O_WRONLY | os.O_APPEND, os.O_PATH | os.O_WRONLY * (call != openat2)
        print(*(outcome(call(name, flags)) for flags in modes))
for name in b"fixed", b"log", b"d", os.getcwdb() + b"/./d/", b"d/d":
    print(*(outcome(libc.access(name, mode)) for mode in (os.R_OK, os.W_OK)), outcome(libc.faccessat(-100, name, os.W_OK, 0x200)))
"#;

#[test]
fn a_protected_file_does_not_open_for_writing_on_the_first_mount_or_a_later_one_as_root() {
    require_root();
    let opens =
        ["ok EPERM EPERM EPERM ok\n", "ok EPERM EPERM ok ok\n", "ok ok ok ok ok\n"].map(|it| it.repeat(2));
    let expected = opens.concat() + "ok EPERM EPERM\nok ok ok\nok EPERM EPERM\nok EPERM EPERM\nok ok ok\n";
    let disk = Disk::new("--size 8M");
    let first = "mkdir d; echo old | tee fixed log d/d >/dev/null; ls -lR >/dev/null; chattr +i fixed d; chattr +a log";
    for (options, preparation) in [("", first), ("", "ls -lR >/dev/null"), ("writeback", ":")] {
        let mount = disk.mount(options);
        assert_eq!(mount.sh(&format!("{preparation}; python3 -c \"$0\"")).arg(OPENS).succeeds(), expected);
        mount.unmount();
    }
    disk.mount("").sh("chattr -i fixed; test -w fixed; echo new >fixed").succeeds();
}

#[test]
fn an_immutable_program_runs_as_root() {
    require_root();
    let disk = Disk::new("--size 8M");
    let script = "mkdir bin; cp /bin/echo bin; chmod u+s bin/echo; chattr +i bin/echo bin; bin/echo ran";
    assert_eq!(disk.mount("suid").sh(script).succeeds(), "ran\n");
}

#[test]
fn a_disk_without_flags_is_sent_one_open() {
    let disk = Disk::new("--size 8M");
    disk.mount("log=log").sh("echo a >f; cat f f; echo b >>f").succeeds();
    assert_eq!(disk.scratch.sh("grep -c '] open ' log").succeeds(), "1\n");
}
