//! Every command, in both framings, through a disk server and a file server, across a restart of each.

use nix::sys::signal::Signal;

use super::harness::{Client, Framing, Server, run_script, trusting_server};
use crate::support::{Disk, Run, Scratch, platterfs};

const UNFORMATTED: &str = "
    ls           => No not formatted
    p            => No not formatted
    mk a         => No not formatted
    cr al k      => No not formatted
    login al k   => No not formatted
    login 0
    f
    ls
    p            => root:/$…";

const FILES: &str = r#"
    mk a.txt
    mk a.txt                => No a.txt: the name is taken
    mkdir a.txt             => No a.txt: the name is taken
    w a.txt 11 hello world
    i a.txt 5 1 ,
    d a.txt 6 100
    cat a.txt               => Yes hello,
    i a.txt 99 4  you and what follows
    r a.txt 4 4             => Yes o, y
    r a.txt 7 99            => Yes you
    d a.txt 0 1
    d a.txt 99 1
    i a.txt 0 1 H
    cat /./a.txt            => Yes Hello, you
    w missing 1 x           => No missing: no such file or directory
    mkdir d
    mkdir d/e/
    cd d/e
    pwd                     => Yes /d/e
    cd nowhere              => No nowhere: no such file or directory
    cd ../../..//d
    p                       => root:/d$…
    mk "two words"
    mk it's   # a comment
    mk e/'"'
    mv it's "new\nline"
    w 'two words' 2 hi
    ls                      => Yes drwxr-xr-x root … 20…Z e|>-rw-r--r-- root 0 …Z new\nline|>-rw-r--r-- root 2 …Z two words
    ls e                    => Yes -rw-r--r-- root 0 …Z "
    ls /a.txt               => Yes -rw-r--r-- root 10 …Z /a.txt
    rm "new\x0aline"
    w "two words" 0
    stat "two words"        => Yes -rw-r--r-- 0 …
    chmod /a.txt 0          => Yes 600 -rw-------
    chmod /a.txt 2          => Yes 666 -rw-rw-rw-
    chmod /a.txt 38         => Yes 644 -rw-r--r--
    chmod /a.txt 63         => Yes 777 -rwxrwxrwx
    chmod /a.txt 040        => Yes 040 ----r-----
    chmod /a.txt 644        => Yes 644 -rw-r--r--
    chmod e 1700            => Yes 1700 drwx-----T
    chmod e 1               => Yes 1755 drwxr-xr-t
    draft big
    add 3 one
    discard
    publish                 => No there is no draft…
    draft big
    add 3 two
    add 5 three
    cat big                 => No big: no such file or directory
    publish
    cat big                 => Yes twothree"#;

const USERS: &str = "
    cr alice secret
    cr bob 'open sesame'
    cr alice again          => No alice: the user exists
    cr a.txt key            => No /a.txt: the name is taken
    passwd master
    login alice wrong       => No wrong name or key
    pwd                     => Yes /d
    login alice secret
    p                       => alice:/alice$…
    mk mine
    passwd newer
    login 7001
    pwd                     => Yes /7001
    ls /  => Yes drwx------ 7001 … 7001|>-rw-r--r-- root 10 … a.txt|>drwx------ alice … alice|>drwx------ bob … bob|>drwxr-xr-x root … d
    login 2000000000
    pwd                     => Yes /alice";

const AFTERWARDS: &str = "
    login bob 'open sesame'
    cat /a.txt              => Yes Hello, you
    login alice newer
    ls                      => Yes -rw-r--r-- alice 0 … mine
    login root master
    pwd                     => Yes /
    rmdir d                 => No d: directory not empty…
    rmdir -r d
    rmdir 7001
    rm a.txt
    ls                      => Yes drwx------ alice … alice|>drwx------ bob … bob";

fn three_processes(connect: impl Fn(&Server) -> Client, goodbye: &str) {
    let scratch = Scratch::new();
    let image = scratch.join("disk.img");
    let mut disk_server = Server::of("disk serve", &image, "--cylinders 256 --sectors 16 --sector-size 256");
    let mut file_server = Server::on(format!("tcp://{}", disk_server.address), "--trust");
    let mut client = connect(&file_server);
    client.play(UNFORMATTED);
    client.play(FILES);
    disk_server.kill_and_restart();
    client.play(USERS);
    assert_eq!(client.ask("e"), goodbye);
    assert_eq!(client.receive(), None);
    file_server.kill_and_restart();
    connect(&file_server).play(AFTERWARDS);
    file_server.end_by(Signal::SIGINT).exits(0);
    disk_server.stop();
    Disk { image, scratch }.assert_clean();
}

#[test]
fn every_command_in_frames() {
    three_processes(Server::framed, "Bye!\0");
}

#[test]
fn every_command_in_lines() {
    three_processes(|server| server.client(Framing::Lines), "Goodbye!");
}

#[test]
fn every_command_through_the_shell() {
    three_processes(|server| Client::through(server.shell()), "Bye!");
}

#[test]
fn counted_data_is_any_bytes() {
    let (_disk, server) = trusting_server();
    let data: Vec<u8> = b" \n\0\r\ne\n".iter().copied().chain(0..=255).chain(*b"\n\0").collect();
    server.framed().play("mk f");
    for framing in [Framing::Frames, Framing::Lines] {
        assert_eq!(server.framed().ask("w f 0 "), "Yes");
        assert_eq!(server.framed().ask("cat f\n\0"), "Yes ");
        assert_eq!(server.client(framing).write("f", &data), "Yes");
        assert_eq!(server.framed().read("f"), data);
    }
}

#[test]
fn course_options_name_the_administrator_and_make_rmdir_recursive() {
    let disk = Disk::new("--size 4M");
    let server = Server::on(&disk.image, "--trust --admin 1 --recursive-rmdir");
    server.framed().play(
        "login 7002
        f          => No permission denied…
        login 1
        f
        p          => root:/$…
        login 7002
        mkdir d
        mk d/f
        login 1
        rmdir 7002
        ls",
    );
}

#[test]
fn a_format_moves_others_to_the_new_root_and_never_gives_away_their_uid() {
    let (disk, server) = trusting_server();
    let (mut administrator, mut alice) = (server.framed(), server.framed());
    administrator.play("login 0\n cr alice key");
    alice.play("login alice key\n draft unfinished");
    administrator.play("f\n cr bob key");
    alice.play(
        "pwd     => Yes /
        publish  => No there is no draft…
        cd bob   => No bob: permission denied
        login alice key => No wrong name or key",
    );
    server.stop();
    disk.assert_clean();
}

#[test]
fn formatting_amid_work_leaves_a_sound_disk() {
    let (disk, server) = trusting_server();
    std::thread::scope(|scope| {
        for worker in 0..4 {
            let mut client = server.framed();
            scope.spawn(move || {
                for _ in 0..30 {
                    client.ask(format!("mk {worker}"));
                    client.write(&worker.to_string(), &[worker; 200_000]);
                }
            });
        }
        (0..10).for_each(|_| server.framed().play("f\n mk own\n w own 4 mine\n cat own => Yes mine"));
    });
    server.stop();
    disk.assert_clean();
}

#[test]
fn a_directory_removed_under_a_client_gives_clear_refusals() {
    let (_disk, server) = trusting_server();
    let (mut inside, mut outside) = (server.framed(), server.framed());
    inside.play("mkdir a\n mkdir a/b\n cd a/b");
    outside.play("mv a c");
    inside.play("pwd => Yes /c/b");
    outside.play("rmdir c/b\n mkdir c/b\n mk c/b/f");
    for request in ["ls", "pwd", "mk g", "mkdir g", "cat f", "rm f", "draft g", "cd ."] {
        inside.play(&format!("{request} => No …the current directory has been removed…"));
    }
    inside.play("p => …:?$…\n ls /c/b => Yes … f\n cd ..\n pwd => Yes /c");
}

#[test]
fn keys_are_neither_on_the_disk_nor_in_the_log() {
    let disk = Disk::new("--size 4M");
    let log = disk.scratch.join("log");
    let server = Server::on(&disk.image, &format!("--trust -o log={}", log.display()));
    server.framed().play(
        "cr alice hush-1
        cr bob hush-1
        login alice hush-1
        passwd hush-2
        logn alice hush-2  => No unknown command logn
        hush-2             => No unknown command hush-2
        login hush-2       => No the key is missing…
        login hush-2 alice => No wrong name or key
        mk visible",
    );
    server.stop();
    let (log, image) = (std::fs::read_to_string(log).unwrap(), std::fs::read(&disk.image).unwrap());
    let image = String::from_utf8_lossy(&image);
    assert!(log.contains("uid 2000000000: mk visible: Yes") && !log.contains("hush"), "{log}");
    assert!(image.contains("2000000001 $argon2id$v=19$m=32768,t=2,p=1$") && !image.contains("hush"));
    run_script(&disk.image, "login alice hush-2\nlogin bob hush-1\n").exits(0);
}

#[test]
fn only_a_blank_disk_passes_for_unformatted() {
    let disk = Disk::new("--size 8M");
    let serve =
        |name: &str| platterfs().arg("serve").arg(disk.scratch.join(name)).args(["--listen", "0"]).run();
    disk.scratch.sh("truncate -s 8M ext4.img blank.img; mkfs.ext4 -q ext4.img").succeeds();
    disk.scratch.sh("dd if=/dev/zero of=disk.img bs=512 count=1 conv=notrunc").succeeds();
    serve("missing.img").refuses(1, "no such image");
    serve("ext4.img").refuses(1, "ext4");
    serve("disk.img").refuses(1, "fsck");
    assert_eq!(
        run_script(disk.scratch.join("blank.img"), "ls\nf\nls\n").exits(1),
        "No not formatted\nYes\nYes\n"
    );
}

#[test]
fn a_read_only_server_changes_nothing() {
    let disk = Disk::new("--size 4M");
    run_script(&disk.image, "mk f\nw f 2 hi\n").exits(0);
    let before = std::fs::read(&disk.image).unwrap();
    let server = Server::on(&disk.image, "--trust -o ro");
    let mut client = server.framed();
    for request in ["f", "mk g", "w f 1 x", "rm f", "cr al key", "draft f", "chmod f 0"] {
        client.play(&format!("{request} => No …read-only"));
    }
    client.play("login 7001 => Yes in /, without the home /7001: …read-only\n cat f => Yes hi");
    server.stop();
    assert!(std::fs::read(&disk.image).unwrap() == before);
}
