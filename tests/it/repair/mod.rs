//! `fsck` and `inspect` as users run them. Each kind of problem has its own test beside fsck's source.

mod fsck;
mod bad_sectors;
mod inspect;
mod pages;
mod sums;

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::process::Command;

use serde_json::Value;

use crate::support::{Disk, Run, platterfs};

const BLOCK_BYTES: u64 = 4096;

/// Shell commands that make descriptor 3 a pipe whose reader has gone.
const CLOSED_PIPE: &str = "mkfifo pipe; exec 4<>pipe 3>pipe 4<&-; rm pipe";

/// An unmounted disk with a few files, and a directory whose entries need a block.
fn sample() -> Disk {
    let disk = Disk::new("--size 32M");
    let mount = disk.mount("");
    mount
        .sh("echo hello >notes; mkdir big; for n in $(seq 20); do echo $n >big/file$n; done; ln -s notes link")
        .succeeds();
    mount.unmount();
    disk
}

fn on(disk: &Disk, name: &str, arguments: &str) -> Command {
    let mut command = platterfs();
    command.arg(name).arg(&disk.image).args(arguments.split_whitespace());
    command
}

#[track_caller]
fn view(disk: &Disk, arguments: &str) -> Value {
    serde_json::from_str(&on(disk, "inspect", arguments).arg("--json").succeeds()).unwrap()
}

fn zero(disk: &Disk, block: u64) {
    let image = File::options().write(true).open(&disk.image).unwrap();
    image.write_all_at(&[0; BLOCK_BYTES as usize], block * BLOCK_BYTES).unwrap();
}

/// Zeroes the block that holds the entries of `/big`, and returns its number.
fn break_directory(disk: &Disk) -> u64 {
    let block = view(disk, "inode /big")["nodes"][0]["block"].as_u64().unwrap();
    zero(disk, block);
    block
}
