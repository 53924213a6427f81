//! A mounted image of platterfs or of a peer, open to all users, and a shell to drive it with.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use tempfile::TempDir;

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_platterfs");
const LIMIT: &str = "3000s";

/// Whether the test has to be skipped, which it never may be in CI.
pub fn lacks_root() -> bool {
    let lacks = !rustix::process::geteuid().is_root();
    if lacks {
        assert!(std::env::var("CI").as_deref() != Ok("true"), "this test needs root");
        eprintln!("skipped: this test needs root");
    }
    lacks
}

/// A temporary directory that every user can enter.
pub fn open_directory() -> TempDir {
    tempfile::Builder::new().permissions(Permissions::from_mode(0o755)).tempdir().unwrap()
}

/// Runs a script in `directory`, with the program under test first on the path.
pub fn shell(directory: &Path, script: &str) -> Output {
    let path =
        format!("{}:{}", Path::new(PROGRAM).parent().unwrap().display(), std::env::var("PATH").unwrap());
    let mut command = Command::new("timeout");
    command.args(["-k10", LIMIT, "sh", "-ec", script]).current_dir(directory).stdin(Stdio::null());
    command.env("PATH", path).env("TESTS", concat!(env!("CARGO_MANIFEST_DIR"), "/tests")).env("LC_ALL", "C");
    command.output().unwrap()
}

/// Runs a script that must exit with `status`, and returns all that it printed.
#[track_caller]
pub fn expect(status: i32, directory: &Path, script: &str) -> String {
    let output = shell(directory, script);
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert_eq!(output.status.code(), Some(status), "{script}\n{printed}");
    printed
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

pub const EXT4: Kind = Kind {
    format: "truncate -s $size disk.img; mkfs.ext4 -q -b 4096 -I 256 disk.img",
    mount: "mount -o loop disk.img mnt",
    unmount: "umount mnt",
    check: "e2fsck -fn disk.img",
};

pub const FUSE2FS: Kind = Kind { mount: "fuse2fs disk.img mnt -o allow_other,suid,dev", ..EXT4 };

pub struct Volume {
    kind: Kind,
    home: TempDir,
}

impl Volume {
    pub fn new(kind: Kind, size: &str) -> Self {
        let volume = Self { kind, home: open_directory() };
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
