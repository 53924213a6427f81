//! Newcomers' mistakes: each answer names the cause and the next step, on standard error.

use super::harness::{Server, run_script, trusting_server};
use crate::support::{Disk, Run};

/// The two halves of each line of `table`, which ` => ` separates.
fn rows(table: &str) -> impl Iterator<Item = (&str, &str)> {
    table.lines().map(|row| row.split_once(" => ").unwrap()).map(|(left, right)| (left.trim(), right))
}

#[track_caller]
fn assert_refusals(disk: &Disk, code: i32, table: &str) {
    for (arguments, words) in rows(table) {
        disk.scratch.sh(&format!("platterfs {arguments}")).run().refuses(code, words);
    }
}

/// An empty right half means that there is no note.
#[track_caller]
fn assert_notes(disk: &Disk, table: &str) {
    for (script, words) in rows(table) {
        let outcome = disk.scratch.sh(script).run();
        assert!(
            outcome.stderr.contains(words) && outcome.stderr.is_empty() == words.is_empty(),
            "{outcome:#?}"
        );
        assert!(!outcome.exits(0).contains("note"));
    }
}

#[test]
fn a_wrong_command_line_gets_the_one_that_was_meant() {
    let disk = Disk::new("--size 4M");
    disk.scratch.sh("mkdir -p mnt").succeeds();
    assert_refusals(
        &disk,
        2,
        "mount disk.img mnt --profile hdd => `platterfs mount disk.img mnt -o profile=hdd`
        mount --profile hdd => -o profile=hdd
        mount --cache=1M -o sync disk.img mnt --read-only => `platterfs mount disk.img mnt -o cache=1M,sync,ro`
        serve disk.img seek-delay=1ms => `platterfs serve disk.img -o seek-delay=1ms`
        mkfs a.img 64M => `platterfs mkfs a.img --size 64M`
        mkfs 1G 'a b' -f => `platterfs mkfs 'a b' --size 1G -f`
        mkfs a.img 256 16 => `platterfs mkfs a.img --cylinders 256 --sectors 16`
        mkfs a.img --profile hdd => an option of `platterfs mount`
        disk serve a.img 256 16 10 10356 => a.img --cylinders 256 --sectors 16 -o seek-delay=10 --listen 127.0.0.1:10356`
        serve disk.img 12356 => `platterfs serve disk.img --listen 127.0.0.1:12356`
        shell localhost 12356 => `platterfs shell --connect localhost:12356`
        inspect tree disk.img => `platterfs inspect disk.img tree`
        inspect disk.img inode #12 => a bare # starts a comment
        fault add stall mnt => `platterfs fault mnt add stall`
        fault add read-error => `platterfs fault DIR add read-error`
        schedule --seed 1 => `platterfs disk schedule --seed 1`
        disk.img mkfs => `platterfs mkfs disk.img`",
    );
    assert_refusals(&disk, 1, "mount mnt disk.img -o ro => `platterfs mount disk.img mnt -o ro`");
    assert_eq!(disk.scratch.sh("ls").succeeds(), "disk.img\nmnt\n");
}

#[test]
fn one_thing_given_for_another_is_named() {
    let disk = Disk::new("--size 4M");
    assert_refusals(
        &disk,
        1,
        "stats disk.img => it is a disk, and is not mounted
        disk shell disk.img => `platterfs disk serve disk.img`
        shell --connect disk.img => `platterfs shell disk.img`
        explain -- ls mnt => `platterfs explain DIR -- ls mnt`
        inspect disk.img inode 2162 => `platterfs inspect disk.img inode '#2162'`
        shell 127.0.0.1:10356 => `platterfs shell tcp://127.0.0.1:10356`
        mount localhost:10356 . => `platterfs mount tcp://localhost:10356 .`
        serve 10356 --listen 0 => `platterfs serve tcp://127.0.0.1:10356 --listen 0`",
    );
    assert_refusals(
        &disk,
        2,
        "compare disk.img => it is a disk image\n disk shell ./disk.img => it is a disk image",
    );
    assert_notes(
        &disk,
        "platterfs mkfs 127.0.0.1:10356 --size 4M => `platterfs mkfs tcp://127.0.0.1:10356 --size 4M`
        platterfs shell 127.0.0.1:10356 => tcp://127.0.0.1:10356
        platterfs shell ./127.0.0.1:10356 => ",
    );
    // An image that is named like an address does not hide the server at that address.
    let server = Server::of("disk serve", disk.scratch.join("raw.img"), "--cylinders 4 --sectors 4");
    let (_other_disk, files) = trusting_server();
    let script = format!(
        "cp disk.img {0}; cp disk.img {1}; echo I | platterfs disk shell {0}; echo pwd | platterfs shell --connect {1}",
        server.address, files.address
    );
    assert_eq!(disk.scratch.sh(&script).succeeds(), "4 4\nYes /\n");
    let mount = disk.mount("");
    let (directory, image) = (mount.path().display(), disk.image.display());
    for command in ["unmount", "stats", "powercut"] {
        assert_refusals(&disk, 1, &format!("{command} disk.img => `platterfs {command} {directory}`"));
    }
    assert_refusals(
        &disk,
        8,
        &format!("fsck mnt => `platterfs unmount mnt`, and then `platterfs fsck {image}`"),
    );
    assert_refusals(&disk, 1, &format!("inspect mnt tree => `platterfs inspect {image} tree`"));
}

#[test]
fn a_disk_client_is_told_of_a_file_server() {
    let disk = Disk::new("--size 4M");
    for arguments in ["", "--prompt"] {
        let server = Server::on(&disk.image, arguments);
        let address = &server.address;
        for client in [
            format!("disk shell {address}"),
            format!("disk random {address} 1"),
            format!("mkfs tcp://{address}"),
        ] {
            assert_refusals(&disk, 1, &format!("{client} => `platterfs shell --connect {address}`"));
        }
        server.stop();
    }
}

#[test]
fn what_will_have_no_effect_gets_a_note() {
    let disk = Disk::new("--size 4M");
    assert_notes(
        &disk,
        "platterfs shell disk.img -o scheduler=sstf => add profile=hdd
        platterfs shell disk.img -o scheduler=sstf,profile=hdd,clock=virtual => use clock=real
        platterfs shell disk.img -o scheduler=sstf,seek-delay=1us => 
        mkdir d; (cd d; platterfs mount ../disk.img .); platterfs unmount d => cd \"$PWD\"
        platterfs mount disk.img d; platterfs unmount d => 
        touch d/.gitkeep; platterfs mount disk.img d; platterfs unmount d => 
        touch d/f; platterfs mount disk.img d; platterfs unmount d => d is not empty",
    );
    // From beneath a mount `.` does not lead to it, so both hints give its whole path.
    let script =
        "cd d; platterfs mount ../disk.img .; platterfs unmount . && exit 1; platterfs unmount \"$PWD\"";
    let (outcome, directory) = (disk.scratch.sh(script).run(), disk.scratch.join("d"));
    let hints = &outcome.stderr;
    assert_eq!(hints.matches(&format!("`platterfs unmount {}`", directory.display())).count(), 2, "{hints}");
    outcome.exits(0);
    let _mount = disk.mount("commit=600");
    assert_notes(
        &disk,
        "echo hi >mnt/f; platterfs stats mnt => `sync mnt/FILE`
        platterfs stats mnt --json => profile=hdd
        sync mnt/f; platterfs stats mnt 2>notes; [[ $(<notes) != *sync* ]] => 
        platterfs fault mnt add read-error --file mnt/f => may be in a cache
        platterfs fault mnt add slow=1us => ",
    );
}

#[test]
fn a_server_without_users_says_so() {
    let disk = Disk::new("--size 4M");
    let notes =
        |arguments| Server::on(&disk.image, arguments).end_by(nix::sys::signal::Signal::SIGTERM).stderr;
    assert!(notes("").contains("has no users"));
    assert_eq!(notes("--trust"), "");
    run_script(&disk.image, "cr al key\n").exits(0);
    assert_eq!(notes(""), "");
}

#[test]
fn the_shells_add_a_note_and_keep_the_reply() {
    let (disk, server) = trusting_server();
    server.framed().play("mk a\n mkdir d");
    let table = "w a 3 hello => \"lo\" (2 bytes) was left out
        i a 0 1 xy => \"y\" (1 byte) was left out
        w a 2 hi  # a comment => 
        touch b => `mk b`
        ls -l => `ls` takes no options
        ls -la d => `ls d`
        rm -r d => `rmdir -r d`
        rm d => `rmdir -r d`
        rmdir -rf d => `rmdir -r d`
        chmod 644 a => `chmod a 644`
        chmod +x a => `chmod f 755`
        w a hello you => `w a 9 hello you`
        R 0 0 => `platterfs disk shell`
        cat missing => ";
    for (line, words) in rows(table) {
        let outcome = server.shell().start_with_input(line.as_bytes()).wait();
        assert!(
            outcome.stderr.contains(words) && outcome.stderr.is_empty() == words.is_empty(),
            "{outcome:#?}"
        );
        assert_eq!(outcome.stdout, server.framed().ask(line) + "\n");
    }
    let mut sectors = Server::of("disk serve", disk.scratch.join("raw.img"), "--cylinders 4 --sectors 4");
    let script = format!("echo 'W 0 0 3 hello' | platterfs disk shell {} | grep -x Yes", sectors.address);
    assert_notes(&disk, &format!("{script} => \"lo\" (2 bytes) was left out"));
    sectors.end_by(nix::sys::signal::Signal::SIGTERM).exits(0);
}
