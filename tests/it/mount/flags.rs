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
