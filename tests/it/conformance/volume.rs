//! A mounted image of platterfs or of a peer, open to all users, and a shell to drive it with.

use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::support::{Outcome, Run, Scratch, sh};

/// Enough for the soak tests, in a debug build.
const LIMIT: Duration = Duration::from_secs(3000);

/// Runs a script in `directory`, with the project's `tests/` as `$TESTS`.
#[track_caller]
fn shell(directory: &Path, script: &str) -> Outcome {
    sh(directory, script).env("TESTS", concat!(env!("CARGO_MANIFEST_DIR"), "/tests")).start().wait_for(LIMIT)
}

/// Runs a script that must exit with `status`, and returns all that it printed.
#[track_caller]
pub fn expect(status: i32, directory: &Path, script: &str) -> String {
    let outcome = shell(directory, script);
    let stderr = outcome.stderr.clone();
    outcome.exits(status) + &stderr
}

/// Shell commands for one kind of file system, on `disk.img` and `mnt`.
pub struct Kind {
    format: &'static str,
    mount: &'static str,
    unmount: &'static str,
    check: &'static str,
}

pub const PLATTERFS: Kind = Kind {
    format: "platterfs mkfs disk.img --size $size",
    mount: "platterfs mount disk.img mnt -o allow_other,suid,dev",
    unmount: "platterfs unmount mnt",
    check: "platterfs fsck disk.img",
};

pub const WRITEBACK: Kind =
    Kind { mount: "platterfs mount disk.img mnt -o allow_other,suid,dev,writeback", ..PLATTERFS };

pub const EXT4: Kind = Kind {
    format: "truncate -s $size disk.img; mkfs.ext4 -q -b 4096 -I 256 disk.img",
    mount: "mount -o loop disk.img mnt",
    unmount: "umount mnt",
    // Another test's mount namespace can keep the file system mounted. The loop device goes when that ends.
    check: "while [ -n \"$(losetup -j disk.img)\" ]; do sleep 0.05; done && e2fsck -fn disk.img",
};

pub const FUSE2FS: Kind = Kind { mount: "fuse2fs disk.img mnt -o allow_other,suid,dev", ..EXT4 };

pub struct Volume {
    kind: Kind,
    home: Scratch,
}

impl Volume {
    pub fn new(kind: Kind, size: &str) -> Self {
        let volume = Self { kind, home: Scratch::new() };
        volume.run(&format!("size={size}; mkdir mnt; {}; {}", volume.kind.format, volume.kind.mount));
        volume
    }

    /// Holds `disk.img` and `mnt`.
    pub fn home(&self) -> &Path {
        self.home.path()
    }

    pub fn mount_point(&self) -> PathBuf {
        self.home().join("mnt")
    }

    /// Runs a script that must succeed, beside `mnt`.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        expect(0, self.home(), script)
    }

    /// A command that unmounts, insists on a clean fsck, and mounts again.
    pub fn remount_command(&self) -> String {
        [self.kind.unmount, self.kind.check, self.kind.mount].join(" && ")
    }

    #[track_caller]
    pub fn remount_and_check(&self) {
        self.run(&self.remount_command());
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        shell(self.home(), &format!("{} || umount -l mnt", self.kind.unmount));
    }
}
