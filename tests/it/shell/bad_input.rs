//! Bad requests get `No` with the cause and the usage, and change nothing.

use super::harness::{Framing, Server, run_script, trusting_server};
use crate::support::{Disk, Run};

const REFUSED: &str = r#"
    mk                 => No the name is missing; usage: mk f
    mk a b             => No too many words; quotes hold a name with spaces; usage: mk f
    mk "a              => No a quote is never closed; usage: mk f
    mk ""              => No "": no such file or directory
    mk "a\x00"         => No a\x00: a name cannot …; usage: mk f
    mk new/            => No new/: only a directory's name ends in a slash; usage: mk f
    mk f/g             => No f/g: not a directory; usage: mk f
    f now              => No too many words…; usage: f
    cd                 => No the name is missing; usage: cd path
    cd f               => No f: not a directory; usage: cd path
    r f 0              => No the count is missing; usage: r f pos l
    r f x 1            => No the position x is not a number; usage: r f pos l
    d f -1 1           => No the position -1 is negative; usage: d f pos l
    d f 0 -1           => No the count -1 is negative; usage: d f pos l
    d f 0 1.5          => No the count 1.5 is not a number; usage: d f pos l
    d f 0 99999999999999999999 => No the count 99999999999999999999 is too large; usage: d f pos l
    w f                => No the count is missing; usage: w f l data
    w f hello          => No the count hello is not a number; usage: w f l data
    w f -2 hi          => No the count -2 is negative; usage: w f l data
    w f 5              => No the count is 5 but the data ends after 0; usage: w f l data
    w f 50 short       => No the count is 50 but the data ends after …; usage: w f l data
    i f -1 2 hi        => No the position -1 is negative; usage: i f pos l data
    i f 2 hi           => No the count hi is not a number; usage: i f pos l data
    cat d              => No d: is a directory; usage: cat f
    w d 1 x            => No d: is a directory; usage: w f l data
    d d 0 1            => No d: is a directory; usage: d f pos l
    draft d            => No d: is a directory; usage: draft f
    rm d               => No d: is a directory; usage: rm f
    rm .               => No .: is a directory; usage: rm f
    rm f/              => No f/: not a directory; usage: rm f
    mv f d             => No f to d: is a directory; usage: mv a b
    mv f g/            => No f: not a directory; usage: mv a b
    mv d d/in          => No d to d/in: a directory cannot move into itself; usage: mv a b
    mv f               => No the new name is missing; usage: mv a b
    rmdir f            => No f: not a directory; usage: rmdir [-r] d
    rmdir -r           => No the name is missing; usage: rmdir [-r] d
    rmdir -r /         => No /: /, . and .. cannot be removed or replaced; usage: rmdir [-r] d
    rmdir -r d/..      => No d/..: …cannot be removed…
    rmdir -r link      => No link: not a directory; usage: rmdir [-r] d
    cat loop           => No loop: too many levels of symbolic links; usage: cat f
    mk loop/f          => No loop/f: too many levels of symbolic links; usage: mk f
    cat pipe           => No pipe: not a regular file; usage: cat f
    w pipe 1 x         => No pipe: not a regular file; usage: w f l data
    chmod f 64         => No the mode 64 is neither…; usage: chmod f mode
    chmod f 888        => No the mode 888 is neither…
    chmod f 00644      => No the mode 00644 is neither…
    chmod f -1         => No the mode -1 is neither…
    cr root key        => No root is the administrator's name; usage: cr name key
    cr 12 key          => No a user's name cannot be a number; usage: cr name key
    cr a/b key         => No a user's name cannot hold slashes…
    cr "a\nb" key      => No a user's name cannot hold slashes…
    cr .. key          => No a user's name cannot be empty, . or ..; usage: cr name key
    cr alice           => No the key is missing; usage: cr name key
    passwd nobody key  => No no such user
    login -1           => No a uid is from 0 to 4294967294; usage: login…
    login 4294967295   => No a uid is from 0 to 4294967294; usage: login…
    F                  => No unknown command F"#;

#[test]
fn bad_requests_change_nothing() {
    let disk = Disk::new("--size 4M");
    let mount = disk.mount("");
    mount.sh("printf text >f; mkdir d; touch d/f; ln -s d link; ln -s loop loop; mkfifo pipe; touch -d @-5 d/f").succeeds();
    mount.unmount();
    let server = Server::on(&disk.image, "--trust");
    let state =
        || ["ls", "ls d", "cat f", "stat f", "stat d", "stat /"].map(|request| server.framed().ask(request));
    let before = state();
    assert!(before[1].ends_with(" 0 @-5 f"), "{before:?}");
    for framing in [Framing::Frames, Framing::Lines] {
        let mut client = server.client(framing);
        client.play(REFUSED);
        for request in ["mk", "mkdir", "cat", "mv f", "draft"] {
            client.play(&format!("{request} {} => No …: name too long; usage: …", "n".repeat(256)));
            client.play(&format!("{request} {}f => No …: name too long; usage: …", "./".repeat(2048)));
        }
    }
    assert_eq!(state(), before);
}

#[test]
fn a_tree_too_deep_for_rmdir_stays_whole() {
    let disk = Disk::new("--size 64M");
    // Chains of 512 are hung under one another, since no path could name the whole.
    let mount = disk.mount("");
    mount
        .sh("chain=$(printf 'd/%.0s' {1..511}); mkdir -p {1,2,3,4}/$chain top; touch top/file 4/$chain/file
        mv 4 3/$chain; mv 3 2/$chain; mv 2 1/$chain; mv 1 top")
        .succeeds();
    mount.unmount();
    let server = Server::on(&disk.image, "--trust");
    server.framed().play(
        "rmdir -r top  => No top: the tree is more than 2048 levels deep; …; usage: rmdir [-r] d
        ls top         => Yes … 1|>… file
        rmdir -r top/1
        rmdir -r top
        ls",
    );
    server.stop();
    disk.assert_clean();
}

#[test]
fn rmdir_removes_nothing_of_a_tree_that_it_cannot_remove_whole() {
    let (_disk, server) = trusting_server();
    server.framed().play(
        "login 7001
        mkdir t
        mk t/first
        mkdir t/locked
        mk t/locked/f
        mkdir t/unreadable
        chmod t/unreadable 000 => Yes…
        chmod t/locked 555 => Yes…
        rmdir -r t         => No t: f: permission denied
        ls t               => Yes … first|>… locked|>… unreadable
        chmod t/locked 755 => Yes…
        rmdir -r t",
    );
}

#[test]
fn wrong_arguments_get_one_line() {
    let (disk, server) = trusting_server();
    let run = |script: &str| disk.scratch.sh(script).run();
    run("platterfs serve disk.img --trust --listen 0.0.0.0:0").refuses(2, "--trust");
    run("platterfs serve disk.img --listen 0 -o allow_other").refuses(2, "allow_other");
    run("platterfs serve disk.img --listen 0").refuses(1, "in use");
    run("platterfs shell disk.img").refuses(1, "in use");
    run("platterfs shell").refuses(2, "DISK|DIR");
    run("platterfs shell .").refuses(1, "mount");
    run("platterfs shell --connect ./none").refuses(1, "./none");
    run_script(disk.scratch.join("typo.img"), "f\n").refuses(1, "no such image");
    server.stop();
    let disk_server = Server::of("disk serve", &disk.image, "");
    disk_server.shell().run().refuses(1, "disk server");
}
