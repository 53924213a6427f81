//! Being root, and being an ordinary user.

use std::path::{Path, PathBuf};
use std::process::Command;

use nix::unistd::{Uid, User, chown};

use super::{BINARY, Run, Scratch, sh};

/// `command`, run by root as `uid`. The first of `groups` is its group, and the rest are secondary.
pub fn as_user(uid: u32, groups: &[u32], command: &Command) -> Command {
    let all_groups: Vec<String> = groups.iter().map(u32::to_string).collect();
    let (uid, gid, all_groups) = (uid.to_string(), &all_groups[0], all_groups.join(","));
    behind(&["setpriv", "--reuid", &uid, "--regid", gid, "--groups", &all_groups, "--"], command)
}

/// `command`, run by root with mounts and processes of its own, which end when it does.
pub fn isolated(command: &Command) -> Command {
    // Its copies of other tests' mounts would keep their daemons from seeing an unmount.
    let script = "umount -a -l -c -i -t fuse,fuse.platterfs,fuseblk.platterfs 2>/dev/null; \"$@\"";
    behind(
        &["unshare", "--mount", "--pid", "--kill-child", "--mount-proc", "sh", "-c", script, "sh"],
        command,
    )
}

/// `command`, as the last arguments of another.
fn behind(words: &[&str], command: &Command) -> Command {
    let mut outer = Command::new(words[0]);
    outer.args(&words[1..]).arg(command.get_program()).args(command.get_args());
    for (name, value) in command.get_envs() {
        match value {
            Some(value) => outer.env(name, value),
            None => outer.env_remove(name),
        };
    }
    outer.current_dir(command.get_current_dir().unwrap_or(Path::new("/")));
    outer
}

/// A user who is not root and can mount, with a home: the one who runs the tests, or under root `nobody`.
pub struct OrdinaryUser {
    scratch: Scratch,
}

impl OrdinaryUser {
    pub fn new() -> Self {
        let user = Self { scratch: Scratch::new() };
        // The build directory may be out of the user's reach.
        user.scratch
            .sh("mkdir bin dev home; cp \"$0\" bin/platterfs; chmod -R a+rX .; mkdir -m 1777 tmp")
            .arg(BINARY)
            .succeeds();
        if let Some(nobody) = stand_in() {
            chown(&user.home(), Some(nobody.uid), Some(nobody.gid)).unwrap();
        }
        user
    }

    pub fn home(&self) -> PathBuf {
        self.scratch.join("home")
    }

    /// A script that runs in the user's home. See [`sh`].
    ///
    /// The FUSE device may be root's alone. So under root the script gets a mount namespace with a device
    /// node of its own, and its mounts are seen only there and end with it.
    pub fn sh(&self, script: &str) -> Command {
        let mut command = sh(&self.home(), script);
        command.env("PATH", format!("{}:/usr/local/bin:/usr/bin:/bin", self.scratch.join("bin").display()));
        command.env("HOME", self.home()).env("TMPDIR", self.scratch.join("tmp"));
        let Some(nobody) = stand_in() else { return command };
        let with_device = "mount -t tmpfs none ../dev && mknod -m 666 ../dev/fuse c 10 229 \
                           && mount --bind ../dev/fuse /dev/fuse && exec \"$@\"";
        let command = as_user(nobody.uid.as_raw(), &[nobody.gid.as_raw()], &command);
        isolated(&behind(&["sh", "-c", with_device, "sh"], &command))
    }
}

fn stand_in() -> Option<User> {
    Uid::effective().is_root().then(|| User::from_name("nobody").unwrap().expect("there is a user nobody"))
}
