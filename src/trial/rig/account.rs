//! The user as whom root runs a trial's commands.

use std::ffi::CString;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use nix::unistd::{Gid, Uid, User, geteuid, getgrouplist};

use crate::text::shown;

#[derive(Clone)]
pub struct RunAs {
    pub name: String,
    pub uid: Uid,
    pub gid: Gid,
    pub groups: Vec<Gid>,
    pub home: PathBuf,
}

impl RunAs {
    /// Looks up a user by name, or else by number. `None` if that is the user of this process.
    pub fn named(name: &str) -> Result<Option<Self>> {
        let user = match (User::from_name(name)?, name.parse()) {
            (None, Ok(number)) => User::from_uid(Uid::from_raw(number))?,
            (user, _) => user,
        };
        let User { name, uid, gid, dir: home, .. } =
            user.with_context(|| format!("--user: there is no user \"{}\"", shown(name)))?;
        if uid == geteuid() {
            return Ok(None);
        }
        ensure!(geteuid().is_root(), "--user: only root can run commands as {}", shown(&name));
        let groups = getgrouplist(&CString::new(&*name)?, gid)?;
        Ok(Some(Self { name, uid, gid, groups, home }))
    }
}
