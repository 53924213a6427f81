//! The servers' flags for students' clients, with stand-ins written from the table in `docs/students.md`.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::Duration;

use super::harness::{Client, Framing, Server, run_script, trusting_server};
use crate::support::{Disk, Run, eventually, platterfs};

/// Reads plain text up to a prompt, as a client does before it sends anything.
fn until_prompt(stream: &mut TcpStream) -> String {
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let mut text = Vec::new();
    while !text.ends_with(b"$ ") {
        let mut byte = [0];
        stream.read_exact(&mut byte).unwrap();
        text.push(byte[0]);
    }
    String::from_utf8(text).unwrap()
}

#[test]
fn a_client_that_waits_for_a_prompt_gets_one() {
    let disk = Disk::new("--size 4M");
    run_script(&disk.image, "cr al key\n").exits(0);
    let server = Server::on(&disk.image, "--prompt");
    let mut stream = TcpStream::connect(&server.address).unwrap();
    assert_eq!(until_prompt(&mut stream), "(not logged in)$ ");
    for (request, answer) in [
        ("login al key\n", "Yes\nal:/al$ "),
        ("cat a\n", "No a: no such file or directory\nal:/al$ "),
        ("logout\n", "Yes\n(not logged in)$ "),
    ] {
        stream.write_all(request.as_bytes()).unwrap();
        assert_eq!(until_prompt(&mut stream), answer);
    }

    let mut stream = TcpStream::connect(&server.address).unwrap();
    until_prompt(&mut stream);
    let mut framed = Client::over(stream.into(), Framing::Frames);
    assert_eq!([framed.ask("login al key"), framed.reply(), framed.ask("e")], ["Yes", "al:/al$ ", "Bye!\0"]);
    assert_eq!(framed.receive(), None);
}

#[test]
fn a_user_resumes_where_they_may_still_enter() {
    let disk = Disk::new("--size 4M");
    let server = Server::on(&disk.image, "--trust --resume --root-mode 777");
    let visit = |transcript: &str| server.framed().play(&format!("{transcript}\n e => Bye!…"));
    visit("f\n mkdir a\n mkdir a/b\n cd a\n login 7001\n pwd => Yes /7001\n cd /a/b");
    visit("pwd => Yes /a\n login 7002\n pwd => Yes /7002\n login 7001\n pwd => Yes /a/b");
    visit("chmod /a 700 => Yes…\n login 7001\n pwd => Yes /7001\n mkdir gone\n cd gone");
    visit("rmdir /7001/gone\n login 7001\n pwd => Yes /7001");
    // A connection that is only dropped counts too.
    server.framed().play("cd /a/b");
    eventually("the end to be noticed", || {
        let mut client = server.framed();
        client.ask("pwd") == "Yes /a/b" || {
            client.play("cd /a/b");
            false
        }
    });
    visit("f\n pwd => Yes /");

    let (_disk, plain) = trusting_server();
    plain.framed().play("mkdir a\n cd a\n e => Bye!…");
    plain.framed().play("pwd => Yes /");
}

#[test]
fn the_root_mode_lets_every_user_write_there_and_lasts() {
    let disk = Disk::new("--size 4M");
    let mut server = Server::on(&disk.image, "--trust --root-mode 1777");
    server.framed().play("stat / => Yes drwxr-xr-x…\n f");
    server.kill_and_restart();
    server
        .framed()
        .play("stat / => Yes drwxrwxrwt…\n login 7001\n mk /a\n login 7002\n mk /b\n rm /a => No…");
    for mode in ["888", "7", "rwx", "17777"] {
        platterfs().args(["serve", "disk.img", "--root-mode", mode]).run().refuses(2, "octal");
    }
}

#[test]
fn the_geometry_can_start_with_yes() {
    let disk = Disk::new("--cylinders 64 --sectors 32");
    let server = Server::of("disk serve", &disk.image, "--yes-geometry");
    assert_eq!(server.framed().ask("I\0"), "Yes 64 32\0");
    assert_eq!(server.client(Framing::Lines).ask("I"), "Yes 64 32");
    let mut shell = platterfs();
    assert_eq!(
        shell.args(["disk", "shell", &server.address]).start_with_input(b"I\n").wait().exits(0),
        "Yes 64 32\n"
    );
    run_script(format!("tcp://{}", server.address), "mk a\n").exits(0);
}

#[test]
fn a_logout_gives_up_every_right_even_across_a_restart() {
    let (_disk, mut server) = trusting_server();
    let mut shell = Client::through(server.shell());
    shell.play("draft a\n logout\n logout => No not logged in…\n f => No not logged in…\n stats => No not logged in…");
    server.kill_and_restart();
    shell.play("ls => No not logged in…\n login 7001\n f => No permission denied…\n publish => No there is no draft…");
}

#[test]
fn stats_has_the_figures_of_the_command() {
    let disk = Disk::new("--size 4M");
    let mount = disk.mount("profile=hdd,clock=virtual");
    mount.command("stats").arg("--reset").succeeds();
    let output = run_script(mount.path(), "mk a\nw a 2 hi\nstats\n").exits(0);
    let json: serde_json::Value =
        serde_json::from_str(&mount.command("stats").arg("--json").succeeds()).unwrap();
    let line = output.strip_prefix("Yes\nYes\nYes ").unwrap();
    for (name, value) in json.as_object().unwrap() {
        let figure = line.split_whitespace().find_map(|word| word.strip_prefix(&format!("{name}="))).unwrap();
        // The second reading comes after the shell has left, which looks at the cache again.
        let slack = if name == "cache_hits" { 100.0 } else { 1e-6 };
        assert!((figure.parse::<f64>().unwrap() - value.as_f64().unwrap()).abs() <= slack, "{name}: {line}");
    }
    assert!(json["journal_commits"].as_u64() >= Some(2));
}

#[test]
fn the_cache_experiment_needs_no_mount() {
    let disk = Disk::new("--size 4M");
    run_script(&disk.image, "mk a\nw a 5 hello\nmk b\nw b 5 hello\nmk c\nw c 5 hello\n").exits(0);
    let script = format!("stats\n{}stats\n", "cat a\ncat b\ncat a\ncat c\n".repeat(2));
    let misses = |mut shell: Command| {
        let output = shell.start_with_input(script.as_bytes()).wait().exits(0);
        let growth = |name: &str| {
            let figures = output.split_whitespace().filter_map(|word| word.strip_prefix(name)?.parse().ok());
            figures.reduce(|before: u64, after| after - before).unwrap()
        };
        assert_eq!(growth("bytes_read="), 1024 * growth("cache_misses="), "{output}");
        growth("cache_misses=")
    };
    let by_size = [1, 2, 3, 5].map(|blocks| {
        let options = format!("cache={blocks}K,readahead=0,noatime");
        let mut embedded = platterfs();
        embedded.arg("shell").arg(&disk.image).args(["-o", &options]);
        let alone = misses(embedded);
        let server = Server::on(&disk.image, &format!("--trust -o {options}"));
        let served = misses(server.shell());
        server.stop();
        [alone, served]
    });
    assert!(by_size.is_sorted_by(|small, large| small[0] > large[0] && small[1] > large[1]), "{by_size:?}");
}

#[test]
fn a_disk_client_is_told_that_it_has_reached_a_file_server() {
    let (disk, server) = trusting_server();
    for client in ["disk shell ", "fsck tcp://", "fsck nbd://"] {
        let outcome = disk.scratch.sh(&format!("platterfs {client}{}", server.address)).run();
        assert!(outcome.stderr.contains("that is a file server"), "{client}: {}", outcome.stderr);
    }
}
