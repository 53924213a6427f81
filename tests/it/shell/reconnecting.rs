//! The shell across a server's restart.

use std::net::TcpListener;
use std::thread;

use nix::sys::signal::Signal;

use super::harness::{Client, Framing, Server, private_address, run_script, trusting_server};
use crate::support::{Disk, Run, platterfs};

#[test]
fn it_comes_back_as_the_same_user_in_the_same_directory() {
    let disk = Disk::new("--size 4M");
    run_script(&disk.image, "cr alice old\n").exits(0);
    let mut server = Server::on(&disk.image, "");
    let mut shell = Client::through(server.shell());
    shell.play("login alice old\n passwd 'new key'\n mkdir a\n cd a\n mk log\n i log 0 1 x\n mv ../a \"../b \\\"\\n\"");
    server.kill_and_restart();
    shell.play("i log 0 1 y");
    server.end_by(Signal::SIGTERM).exits(0);
    shell.send(b"i log 0 1 z");
    server.start_again();
    assert_eq!(shell.reply(), "Yes");
    shell.play("cat log => Yes zyx\n p => alice:/alice/b \"\\n$…");
    assert_eq!(shell.finish(), 0);
}

#[test]
fn it_finds_its_way_back_into_a_deep_tree() {
    let (_disk, mut server) = trusting_server();
    let mut shell = Client::through(server.shell());
    let name = "n".repeat(100);
    shell.play(&format!("mkdir {name}\n cd {name}\n").repeat(20));
    shell.play("cd ..");
    server.kill_and_restart();
    assert_eq!(shell.ask("pwd"), format!("Yes {}", format!("/{name}").repeat(19)));
}

#[test]
fn it_comes_back_past_a_directory_that_is_gone_and_through_a_link() {
    let disk = Disk::new("--size 4M");
    let mount = disk.mount("");
    mount.sh("mkdir -p a/b gone; ln -s a/b link").succeeds();
    mount.unmount();
    let mut server = Server::on(&disk.image, "--trust");
    for (moves, place) in [("cd link\n cd ..", "/a"), ("cd gone\n cd ../a\n cd b\n rmdir /gone", "/a/b")] {
        let mut shell = Client::through(server.shell());
        shell.play(moves);
        server.kill_and_restart();
        assert_eq!(shell.ask("pwd"), format!("Yes {place}"));
    }
}

#[test]
fn it_comes_back_to_a_directory_that_is_mounted_again() {
    let disk = Disk::new("--size 4M");
    let mount = disk.mount("");
    let mut shell = Client::through(mount.command("shell"));
    shell.play("mkdir d\n cd d");
    mount.kill();
    let _mount = disk.mount("");
    shell.play("pwd => Yes /d");
}

#[test]
fn a_script_ends_rather_than_run_in_another_directory() {
    let (_disk, mut server) = trusting_server();
    server.framed().play("mk precious\n w precious 4 kept");
    for command in ["rm precious", "put /dev/null precious", "cat precious", "get precious /dev/null"] {
        let mut shell = Client::through(server.shell());
        shell.play("mkdir d\n cd d");
        server.kill_and_restart();
        server.framed().play("rmdir d");
        shell.send(format!("{command}\nrm precious").as_bytes());
        assert!(shell.reply().starts_with("No reconnected, but cannot return to the directory"), "{command}");
        assert_eq!(shell.finish(), 1);
        server.framed().play("cat precious => Yes kept");
    }
}

#[test]
fn a_server_that_accepts_and_never_answers_is_given_up() {
    let listener = TcpListener::bind(private_address()).unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let shell = |address| {
        platterfs().args(["shell", "--connect", address]).start_with_input(b"login 1\nmk a\nmk b\n")
    };
    let returning = shell(&address);
    // It answers one request and goes; every later connection waits in the backlog.
    let mut peer = Client::over(listener.accept().unwrap().0.into(), Framing::Frames);
    assert_eq!(peer.reply(), "login 1\0");
    assert_eq!(peer.ask("Yes"), "mk a\0");
    drop(peer);
    shell(&address).wait().refuses(1, "silent for 30 s; a server that reads lines needs --lines");
    assert!(returning.wait().exits(1).ends_with("the command was not run: it has been silent for 30 s\n"));
}

#[test]
fn a_read_is_sent_again_but_a_change_never_is() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    // It hangs up, unanswering, the first time that it hears each request.
    let forgetful_server = thread::spawn(move || {
        let mut heard = Vec::new();
        for stream in listener.incoming().take(3) {
            let mut peer = Client::over(stream.unwrap().into(), Framing::Frames);
            while let Some(request) = peer.receive().map(|bytes| String::from_utf8(bytes).unwrap()) {
                let is_answered = heard.contains(&request);
                heard.push(request);
                if !is_answered {
                    break;
                }
                peer.send(b"Yes text");
            }
        }
        heard
    });
    let shell = platterfs().args(["shell", "--connect", &address]).start_with_input(b"i f 0 1 x\ncat f\n");
    let doubt = "the change may or may not have happened, and was not repeated";
    assert_eq!(
        shell.wait().exits(1),
        format!("No the connection was lost before the reply; {doubt}\nYes text\n")
    );
    assert_eq!(forgetful_server.join().unwrap(), ["i f 0 1 x\0", "cat f\0", "cat f\0"]);
}
