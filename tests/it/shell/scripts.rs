//! The shell in a pipe, with `put` and `get`.

use std::fs;
use std::io::Read;
use std::os::unix::fs::MetadataExt;

use super::harness::{Client, Framing, noise, run_script, trusting_server};
use crate::support::{Disk, Run, platterfs};

const CLEAN: &str = "f\nmk é\nw é 6 naïve\ncat é\n";
const REPLIES: &str = "Yes\nYes\nYes\nYes naïve\n";

fn as_saved() -> [String; 4] {
    let spaced = format!("# first\n\n{}", CLEAN.replace('\n', "\n \t\n  # w f 99 comment\n"));
    [
        CLEAN.into(),
        CLEAN.replace('\n', "\r\n"),
        format!("\u{feff}{}", spaced.replace('\n', "\r\n")),
        format!("\u{feff}{CLEAN}"),
    ]
}

#[test]
fn scripts_run_alike_however_they_were_saved() {
    let (_disk, server) = trusting_server();
    for script in as_saved() {
        for script in [&script, script.trim_end()] {
            let outcome = server.shell().start_with_input(script.as_bytes()).wait();
            assert_eq!(outcome.stderr, "");
            assert_eq!(outcome.exits(0), REPLIES);
        }
        let mut netcat = server.client(Framing::Lines);
        netcat.send_raw(script.as_bytes());
        assert_eq!([(); 4].map(|()| netcat.reply() + "\n").concat(), REPLIES);
        netcat.play("e => Goodbye!");
    }
}

#[test]
fn marked_utf16_is_read_and_other_encodings_are_refused_by_name() {
    let (_disk, server) = trusting_server();
    for (mark, order) in
        [("\u{feff}", u16::to_le_bytes as fn(_) -> _), ("\u{feff}", u16::to_be_bytes), ("", u16::to_le_bytes)]
    {
        let script: Vec<u8> = format!("{mark}pwd\r\n").encode_utf16().flat_map(order).collect();
        let outcome = server.shell().start_with_input(&script).wait();
        if mark.is_empty() {
            outcome.refuses(1, "UTF-16");
        } else {
            assert_eq!(outcome.exits(0), "Yes /\n");
        }
        let mut netcat = server.client(Framing::Lines);
        netcat.send_raw(&script);
        assert!(netcat.reply().contains("UTF-16"));
    }
    server.shell().start_with_input(b"mk a\rmk b\r").wait().refuses(1, "CR alone");
    server.framed().play("ls");
}

#[test]
fn a_no_fails_the_script_but_swallows_no_command() {
    let disk = Disk::new("--size 4M");
    let output =
        run_script(&disk.image, "mk f\r\nw f 3 hi\r\nw f 2 hi\r\ncat f\r\ne\r\nmk never\r\n").exits(1);
    assert_eq!(
        output,
        "Yes\nNo the count is 3 but the data ends after 2; usage: w f l data\nYes\nYes hi\nBye!\n"
    );
    assert_eq!(run_script(&disk.image, b"w f 3 \x1b\0\t\ncat f\n").exits(0), "Yes\nYes \x1b\0\t\n");
    disk.scratch
        .sh("head -c 70M /dev/zero | tr '\\0' x | platterfs shell disk.img")
        .run()
        .refuses(1, "line 1 is longer");
}

#[test]
fn a_closed_pipe_ends_the_shell_quietly() {
    let disk = Disk::new("--size 4M");
    let outcome = disk.scratch.sh("platterfs shell disk.img < <(yes pwd) | head -1").run();
    assert_eq!((&*outcome.stdout, &*outcome.stderr, outcome.code), ("Yes /\n", "", 0));
    disk.assert_clean();
}

#[test]
fn put_and_get_keep_names_modes_and_old_contents() {
    let disk = Disk::new("--size 32M");
    let data = noise(1, (9 << 20) + 1);
    fs::write(disk.scratch.join("a b"), &data).unwrap();
    disk.scratch
        .sh("touch empty; truncate -s 40M large; mkdir out; echo old >kept; chmod 640 kept")
        .succeeds();
    let mut command = platterfs();
    command.args(["shell", "disk.img"]).current_dir(disk.scratch.path());
    Client::through(command).play(
        "put empty          => Yes 0 bytes
        chmod empty 622     => Yes…
        mkdir d
        put 'a b' d         => Yes 9437185 bytes
        put large 'd/a b'   => No a b: no space left on the disk
        put large           => No large: no space left on the disk
        put missing         => No host file missing: No such file…
        put out             => No host file out: Is a directory…
        put                 => No the name is missing; usage: put host-file [f]
        get 'd/a b' out     => Yes 9437185 bytes
        get d kept          => No d: is a directory…
        get large kept      => No large: no such file or directory
        get empty no/where  => No host file no/where: No such file…
        login 7001
        put kept /empty     => Yes 4 bytes
        put kept /new       => No /new: permission denied
        get /empty kept     => No /empty: permission denied
        ls /                => Yes … 7001|>… d|>-rw--w--w- … 4 … empty
        get '/d/a b' kept   => Yes 9437185 bytes",
    );
    assert!(["out/a b", "kept"].iter().all(|name| fs::read(disk.scratch.join(name)).unwrap() == data));
    assert_eq!(disk.scratch.join("kept").metadata().unwrap().mode() & 0o777, 0o640);
    assert_eq!(
        disk.scratch.sh("ls -A . out | xargs").succeeds(),
        ".: a b disk.img empty kept large out out: a b\n"
    );
    disk.assert_clean();
}

#[test]
fn get_refuses_to_mix_two_versions() {
    let (disk, server) = trusting_server();
    let mut writer = server.framed();
    writer.play("mk f");
    assert_eq!(writer.write("f", &noise(1, 9 << 20)), "Yes");
    // A full pipe blocks the shell between two pieces.
    disk.scratch.sh("mkfifo pipe").succeeds();
    let pipe = disk.scratch.join("pipe");
    let shell = server.shell().start_with_input(format!("get f {}\n", pipe.display()).as_bytes());
    let mut pipe = fs::File::open(pipe).unwrap();
    pipe.read_exact(&mut [0]).unwrap();
    assert_eq!(writer.write("f", &noise(2, 9 << 20)), "Yes");
    pipe.read_to_end(&mut Vec::new()).unwrap();
    assert_eq!(shell.wait().exits(1), "No f: it changed while it was being read; try again\n");
}
