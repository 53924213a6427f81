//! The shell and the kernel on one file system.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};

use super::harness::Client;
use crate::support::{BINARY, Disk, Mount, Run, as_user, require_root};

fn contents(file: &File) -> String {
    let mut bytes = [0; 100];
    let length = file.read_at(&mut bytes, 0).unwrap();
    String::from_utf8_lossy(&bytes[..length]).into()
}

#[test]
fn each_side_sees_the_others_changes_at_once() {
    let disk = Disk::new("--size 64M");
    let mount = disk.mount("");
    let mut shell = Client::through(mount.command("shell"));
    let names = || mount.sh("echo *").succeeds();
    assert!(!mount.join("f").exists() && names() == "*\n");
    shell.play("mk f\n w f 11 hello world");
    let file = File::options().read(true).write(true).open(mount.join("f")).unwrap();
    assert_eq!((contents(&file), names()), ("hello world".into(), "f\n".into()));

    fs::write(disk.scratch.join("host"), "put there").unwrap();
    let put = format!("put {} f => Yes 9 bytes", disk.scratch.join("host").display());
    for (request, wanted) in [
        ("i f 5 1 ,", "hello, world"),
        ("i f 99 1 !", "hello, world!"),
        ("d f 5 99", "hello"),
        ("w f 5 HELLO", "HELLO"),
        (&put, "put there"),
    ] {
        shell.play(request);
        assert_eq!((&*contents(&file), file.metadata().unwrap().len()), (wanted, wanted.len() as u64));
    }
    file.write_all_at(b"P", 0).unwrap();
    shell.play("cat f => Yes Put there\n chmod f 600 => Yes…");
    assert_eq!(file.metadata().unwrap().mode(), 0o100600);

    assert!(!mount.join("g").exists());
    shell.play("mv f g");
    assert!(!mount.join("f").exists() && mount.join("g").exists() && names() == "g\n");
    shell.play("rm g");
    assert!(!mount.join("g").exists());
    assert_eq!((contents(&file), file.metadata().unwrap().nlink()), ("Put there".into(), 0));

    mount.sh("umask 27; mkdir -p a/b; printf kernel >a/b/f").succeeds();
    shell.play("cd a/b\n ls => Yes -rw-r----- … 6 … f\n cat f => Yes kernel\n rmdir -r /a");
    assert!(!mount.join("a/b/f").exists() && names() == "*\n");
    shell.play("f => No the disk is mounted; unmount it before formatting");
    drop(file);
    // The shell is still connected.
    mount.unmount();
    disk.assert_clean();
}

#[test]
fn appends_from_both_sides_all_stay() {
    let disk = Disk::new("--size 64M");
    let mount = disk.mount("");
    let mut log = File::options().append(true).create(true).open(mount.join("log")).unwrap();
    let mut shell = mount.command("shell").start_with_input("i log 999999999 1 s\n".repeat(500).as_bytes());
    let mut appended = 0;
    while !shell.has_ended() {
        log.write_all(b"k").unwrap();
        appended += 1;
    }
    shell.wait().exits(0);
    let log = fs::read_to_string(mount.join("log")).unwrap();
    assert!(log.contains("sk"), "the two sides never took turns");
    assert_eq!((log.matches('s').count(), log.matches('k').count()), (500, appended));
}

#[test]
fn owners_and_modes_are_the_same_on_both_sides_as_root() {
    require_root();
    let disk = Disk::new("--size 64M");
    let mount = disk.mount("");
    let mut shell = Client::through(mount.command("shell"));
    shell.play("cr alice key\n login alice key\n mk f\n mkdir d");
    let seen = mount.sh("stat -c '%n %a %u:%g' alice alice/*; touch alice/k; chown 2000000000 alice/k; chmod 604 alice/k; ls -A");
    let wanted = "alice 700 @:@\nalice/d 755 @:@\nalice/f 644 @:@\nalice\n".replace('@', "2000000000");
    assert_eq!({ seen }.succeeds(), wanted);
    shell.play("ls k => Yes -rw----r-- alice 0 … k\n w k 4 mine");
}

#[test]
fn only_the_mounts_owner_and_root_get_a_shell_as_root() {
    require_root();
    let disk = Disk::new("--size 4M");
    let mount = disk.mount("allow_other");
    // The build directory may be out of another user's reach.
    disk.scratch.sh("install -m 755 \"$0\" program").arg(BINARY).succeeds();
    as_user(7001, &[7001], &disk.scratch.sh("echo 'login 0' | ./program shell mnt"))
        .run()
        .refuses(1, "only its owner");
    mount.unmount();
}

#[test]
fn sixty_four_clients_and_programs_on_the_mount_lose_nothing() {
    const CLIENTS: usize = 64;
    const ROUNDS: usize = 8;
    let disk = Disk::new("--size 64M");
    let mount = disk.mount("");
    mount.sh("touch log; mkdir race work").succeeds();
    let programs = ["a", "b"].map(|name| {
        let script = "turn=0; until test -e ../done; do turn=$((turn + 1))
            echo $turn >>work/$0; cat log >work/$0.new; mv work/$0.new work/$0.copy; ls race >/dev/null
            mkdir race/churn 2>/dev/null || rmdir race/churn 2>/dev/null || true; done; seq $turn | cmp - work/$0";
        mount.sh(script).arg(name).start()
    });
    let record = |client, round| format!("<{client:02}:{round}>");
    let script = |client| -> String {
        let step = |round| {
            let insert = format!("i log {} 6 {}", [0, 6, 999_999][round % 3], record(client, round));
            format!(
                "{insert}\nmk race/{round}\nmv race/{round} race/{round}\ncat log\nmkdir race/churn\nrmdir race/churn\n"
            )
        };
        (0..ROUNDS).map(step).collect()
    };
    let clients: Vec<_> = (0..CLIENTS)
        .map(|client| mount.command("shell").start_with_input(script(client).as_bytes()))
        .collect();
    let all: BTreeSet<_> = (0..CLIENTS * ROUNDS).map(|at| record(at / ROUNDS, at % ROUNDS)).collect();
    let records_in = |log: &str| -> BTreeSet<String> {
        let records: BTreeSet<_> = log.split_inclusive('>').map(String::from).collect();
        assert!(records.is_subset(&all) && records.len() * 6 == log.len(), "{log}");
        records
    };
    let mut winners = [0; ROUNDS];
    for (client, running) in clients.into_iter().enumerate() {
        let output = running.wait().stdout;
        let replies: Vec<_> = output.lines().collect();
        assert_eq!(replies.len(), 6 * ROUNDS, "{output}");
        for (round, replies) in replies.chunks(6).enumerate() {
            assert_eq!((replies[0], replies[2]), ("Yes", "Yes"));
            winners[round] += usize::from(replies[1] == "Yes");
            assert!(records_in(&replies[3][4..]).contains(&record(client, round)));
        }
    }
    fs::write(disk.scratch.join("done"), "").unwrap();
    programs.into_iter().for_each(|program| drop(program.wait().exits(0)));
    assert_eq!(winners, [1; ROUNDS]);
    assert_eq!(records_in(&fs::read_to_string(mount.join("log")).unwrap()), all);
    mount.unmount();
    disk.assert_clean();
}

#[test]
fn what_a_program_stored_in_a_mapping_comes_before_the_shells_work() {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("");
    let mut shell = Client::through(mount.command("shell"));
    let requests = [
        ("cat f => Yes old-old!", "old-old!"),
        ("w f 3 NEW", "NEW"),
        ("i f 0 4 HEAD", "HEADold-old!"),
        ("d f 0 4", "old!"),
    ];
    shell.play("mk f");
    for (request, wanted) in requests {
        shell.play("w f 8 old-old-");
        let file = File::options().read(true).write(true).open(mount.join("f")).unwrap();
        // SAFETY: the one byte that is used lies within the file at that time.
        let mut map = unsafe { memmap2::MmapMut::map_mut(&file) }.unwrap();
        map[7] = b'!';
        shell.play(request);
        drop(map);
        file.sync_all().unwrap();
        shell.play(&format!("cat f => Yes {wanted}"));
    }
}

#[test]
fn an_open_file_gets_its_new_length_after_the_mount_has_moved() {
    let disk = Disk::new("--size 16M");
    let (old, new) = (disk.scratch.join("old"), disk.scratch.join("new"));
    fs::create_dir_all(old.join("mnt")).unwrap();
    let mount = Mount::new(&disk.image, &old.join("mnt"), "");
    let mut shell = Client::through(mount.command("shell"));
    shell.play("mk f");
    fs::write(mount.join("f"), [b'o'; 4096]).unwrap();
    let mut file = File::options().read(true).append(true).open(mount.join("f")).unwrap();
    fs::rename(&old, &new).unwrap();
    let reply = shell.ask("w f 3 NEW");
    fs::rename(&new, &old).unwrap();
    file.write_all(&[b'a'; 4096]).unwrap();
    assert_eq!((&*reply, file.read_at(&mut [0; 4096], 4096).unwrap()), ("Yes", 3));
}

#[test]
fn a_write_that_sets_o_append_aside_goes_where_it_says() {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("");
    let mut shell = Client::through(mount.command("shell"));
    shell.play("mk f\n w f 5 hello");
    // Linux has had RWF_NOAPPEND, which is 0x20, since 6.9.
    let program = "import os\ntry: os.pwritev(os.open('f', os.O_WRONLY | os.O_APPEND), [b'J'], 0, 0x20)
except OSError: os.pwrite(os.open('f', os.O_WRONLY), b'J', 0)";
    assert_eq!(mount.sh("python3 -c \"$0\"; cat f").arg(program).succeeds(), "Jello");
}
