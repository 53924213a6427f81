//! Each command as each kind of user, with the kernel's verdict on the mount beside it.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::net::UnixStream;
use std::path::Path;

use super::harness::{Client, Framing, Server, run_script};
use crate::support::{Disk, OrdinaryUser, Run, as_user, require_root, sh};

const OWNER: u32 = 2_000_000_000;
const OTHER: u32 = 2_000_000_001;

/// What a program does in a directory that has the file `f`, the empty `e`, and `t` with `t/f` in it.
type Program = fn(&Path) -> io::Result<()>;

fn write(at: &Path) -> io::Result<()> {
    File::options().write(true).open(at.join("f")).map(drop)
}

/// `@` is that directory.
const COMMANDS: [(&str, Program); 18] = [
    ("mk @/new", |at| File::create_new(at.join("new")).map(drop)),
    ("mkdir @/new", |at| fs::create_dir(at.join("new"))),
    ("rm @/f", |at| fs::remove_file(at.join("f"))),
    ("rmdir @/e", |at| fs::remove_dir(at.join("e"))),
    ("rmdir -r @/t", |at| {
        fs::read_dir(at.join("t"))?;
        fs::remove_file(at.join("t/f")).and_then(|()| fs::remove_dir(at.join("t")))
    }),
    ("cd @", |at| fs::metadata(at.join(".")).map(drop)),
    ("ls @/t", |at| fs::read_dir(at.join("t"))?.try_for_each(|entry| entry?.metadata().map(drop))),
    ("stat @/f", |at| fs::metadata(at.join("f")).map(drop)),
    ("cat @/f", |at| File::open(at.join("f")).map(drop)),
    ("r @/f 0 1", |at| File::open(at.join("f")).map(drop)),
    ("w @/f 1 x", write),
    ("i @/f 0 1 x", write),
    ("d @/f 0 0", write),
    ("draft @/f", write),
    ("draft @/new", |at| File::create_new(at.join("new")).map(drop)),
    ("mv @/f @/new", |at| fs::rename(at.join("f"), at.join("new"))),
    ("mv @/e @/t/e", |at| fs::rename(at.join("e"), at.join("t/e"))),
    ("chmod @/f 600", |at| fs::set_permissions(at.join("f"), Permissions::from_mode(0o600))),
];

/// The directories' mode, the files' mode, their group, and an entry for `setfacl -R`.
const SETTINGS: [(u32, u32, u32, &str); 11] = [
    (0o755, 0o644, OWNER, ""),
    (0o700, 0o666, OWNER, ""),
    (0o711, 0o622, OWNER, ""),
    (0o766, 0o666, OWNER, ""),
    (0o733, 0o600, OWNER, ""),
    (0o777, 0o066, OWNER, ""),
    (0o577, 0o000, OWNER, ""),
    (0o1777, 0o666, OWNER, ""),
    (0o770, 0o640, OTHER, ""),
    (0o700, 0o600, OWNER, "u:2000000001:rwx"),
    (0o777, 0o666, OWNER, "u:2000000001:x"),
];

/// A directory for each command under `top`, since commands change them.
fn build(top: &Path, (directory_mode, file_mode, group, acl): (u32, u32, u32, &str)) {
    for index in 0..COMMANDS.len() {
        let at = top.join(index.to_string());
        for name in ["", "e", "t", "f", "t/f"] {
            let (path, is_file) = (at.join(name), name.ends_with('f'));
            if is_file { fs::write(&path, "") } else { fs::create_dir_all(&path) }.unwrap();
            chown(&path, Some(OWNER), Some(group)).unwrap();
            let mode = if is_file { file_mode } else { directory_mode };
            fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
        }
    }
    if !acl.is_empty() {
        sh(top, &format!("setfacl -R -m {acl} *")).succeeds();
    }
}

/// The kernel's verdicts, as the words that a reply ends with.
fn ask_kernel(top: &Path, uid: u32) -> Vec<&'static str> {
    let verdicts = || {
        // SAFETY: the calls take numbers and an empty list. They are raw because libc's wrappers would
        // change the credentials of every thread.
        unsafe {
            assert_eq!(libc::syscall(libc::SYS_setgroups, 0, std::ptr::null::<libc::gid_t>()), 0);
            assert_eq!(libc::syscall(libc::SYS_setgid, uid), 0);
            assert_eq!(libc::syscall(libc::SYS_setuid, uid), 0);
        }
        let verdict = |index: usize| match COMMANDS[index].1(&top.join(index.to_string())) {
            Ok(()) => "Yes",
            Err(error) if error.raw_os_error() == Some(libc::EACCES) => "permission denied",
            Err(error) if error.raw_os_error() == Some(libc::EPERM) => "operation not permitted",
            Err(error) => panic!("{error}"),
        };
        (0..COMMANDS.len()).map(verdict).collect()
    };
    std::thread::scope(|scope| scope.spawn(verdicts).join().unwrap())
}

#[test]
fn verdicts_on_files_agree_with_the_kernel_as_root() {
    require_root();
    let disk = Disk::new("--size 256M");
    let mount = disk.mount("allow_other");
    let mut shell = Client::through(mount.command("shell"));
    shell.play("cr owner key\n cr other key\n passwd root key");
    let mut seen = std::collections::BTreeSet::new();
    for (name, uid) in [("owner", OWNER), ("other", OTHER), ("root", 0)] {
        shell.play(&format!("login {name} key"));
        for (number, setting) in SETTINGS.into_iter().enumerate() {
            let [ours, theirs] = ["shell", "kernel"].map(|side| format!("{side}-{name}-{number}"));
            [&ours, &theirs].into_iter().for_each(|top| build(&mount.join(top), setting));
            for (index, verdict) in ask_kernel(&mount.join(theirs), uid).into_iter().enumerate() {
                let request = COMMANDS[index].0.replace('@', &format!("/{ours}/{index}"));
                let reply = shell.ask(&request);
                let agrees =
                    if verdict == "Yes" { reply.starts_with("Yes") } else { reply.ends_with(verdict) };
                assert!(agrees, "{name}, {setting:?}: {request}: {reply}; the kernel: {verdict}");
                seen.insert((index, verdict == "Yes"));
            }
        }
    }
    assert_eq!(seen.len(), 2 * COMMANDS.len(), "each command is both allowed and refused");
    assert_eq!(shell.finish(), 1);
    mount.unmount();
    disk.assert_clean();
}

#[test]
fn each_kind_of_user_has_its_own_commands() {
    // Whether the owner of an account, another user, the administrator and an anonymous client may.
    let table = [
        ("pwd", [true, true, true, false]),
        ("p", [true, true, true, false]),
        ("ls /owner", [true, false, true, false]),
        ("login 0", [false; 4]),
        ("passwd key", [true, true, true, false]),
        ("passwd owner key", [true, false, true, false]),
        ("passwd root key", [false, false, true, false]),
        ("cr third key", [false, false, true, false]),
        ("deluser third", [false, false, true, false]),
        ("f", [false, false, true, false]),
    ];
    let disk = Disk::new("--size 4M");
    run_script(&disk.image, "cr owner key\ncr other key\npasswd root key\n").exits(0);
    let server = Server::on(&disk.image, "");
    let mut clients = [(); 4].map(|()| server.framed());
    for (client, name) in clients.iter_mut().zip(["owner", "other", "root"]) {
        client.play(&format!("login {name} key"));
    }
    for request in COMMANDS.iter().map(|(request, _)| *request).chain(["add 1 x", "publish", "discard"]) {
        clients[3].play(&format!("{request} => No not logged in; use login name key"));
    }
    for (request, wanted) in table {
        assert_eq!(
            clients.each_mut().map(|client| !client.ask(request).starts_with("No ")),
            wanted,
            "{request}"
        );
    }
}

#[test]
fn a_deleted_user_cannot_log_in_and_nobody_inherits_their_files() {
    let disk = Disk::new("--size 4M");
    run_script(&disk.image, "mkdir all\nchmod all 777\ncr al key\ncr bo key\n").exits(0);
    let mut server = Server::on(&disk.image, "--trust");
    let mut bo = server.framed();
    bo.play("login bo key\n mk /all/secret\n chmod /all/secret 600 => Yes…");
    server.framed().play("deluser bo => No the user is logged in\n deluser root => No the administrator…");
    bo.play("logout");
    server
        .framed()
        .play("deluser bo\n deluser bo => No no such user\n rmdir /bo\n deluser al\n stat /al => Yes…");
    server.kill_and_restart();
    server.framed().play("login bo key => No wrong…\n cr bo new\n login bo new\n cat /all/secret => No…");
}

#[test]
fn there_is_no_default_key() {
    let disk = Disk::new("--size 4M");
    Server::on(&disk.image, "")
        .framed()
        .play("login root root => No wrong name or key\n login root '' => No a key has 1 to…");
}

#[test]
fn a_socket_trusts_the_servers_user() {
    let disk = Disk::new("--size 4M");
    let socket = disk.scratch.join("files.sock");
    let server = Server::on(&disk.image, &format!("--socket {}", socket.display()));
    Client::over(UnixStream::connect(&socket).unwrap().into(), Framing::Frames)
        .play("cr alice key\n login 0");
    server.stop();
    assert!(!socket.exists());
}

#[test]
fn a_socket_makes_any_other_user_log_in_as_root() {
    require_root();
    let disk = Disk::new("--size 4M");
    let socket = disk.scratch.join("files.sock");
    let server = Server::on(&disk.image, &format!("--socket {}", socket.display()));
    Client::over(UnixStream::connect(&socket).unwrap().into(), Framing::Frames).play("cr alice key");
    let script = "printf 'ls\\nlogin 0\\nlogin alice key\\npwd\\n' | nc -NU files.sock | cut -c -10";
    assert_eq!(
        as_user(7001, &[7001], &disk.scratch.sh(script)).succeeds(),
        "No not log\nNo only a \nYes\nYes /alice\n"
    );
    server.stop();
}

#[test]
fn an_ordinary_user_manages_their_own_disk_until_they_log_in() {
    let script = "truncate -s 4M disk.img
        printf '%s\\n' f 'cr alice key' 'ls alice' 'mk own' 'login alice key' 'cr bob key' f 'login 0' 'ls alice' \
            | platterfs shell disk.img | cut -c -13 || true
        mkdir mnt; platterfs mount disk.img mnt; test -O mnt/own -a -O mnt
        echo 'mk beside' | platterfs shell mnt; test -O mnt/beside; platterfs unmount mnt";
    let wanted = "Yes\nYes\nNo alice: per\nYes\nYes\nNo permission\nNo permission\nYes\nYes\nYes\n";
    assert_eq!(OrdinaryUser::new().sh(script).succeeds(), wanted);
}
