//! `login`, `logout`, `cr`, `deluser` and `passwd`. A login that fails leaves the connection as it was.

use std::sync::Arc;
use std::time::Duration;

use super::{Answer, Session};
use crate::course::file_server::files::Directory;
use crate::course::file_server::identity;
use crate::course::file_server::protocol::refusal::{Outcome, Refusal};
use crate::course::file_server::users::{ADMINISTRATOR, Account, check_name};
use crate::course::file_server::volume::ServedFs;
use crate::fs::User;

/// Slows down guessing. It is shorter than the time that the accept loop waits for an evicted connection.
const FAILED_LOGIN_PAUSE: Duration = Duration::from_millis(750);

impl Session<'_> {
    /// The user, if they may format and manage users.
    pub(super) fn administrator(&self) -> Outcome<Arc<User>> {
        let user = self.user()?;
        if user.privileged || (self.is_trusted && !self.has_logged_in) {
            Ok(user)
        } else {
            Err(Refusal::because("permission denied: only the administrator may do that"))
        }
    }

    pub(super) fn log_in_by_uid(
        &mut self,
        volume: Option<&Arc<ServedFs>>,
        uid: u32,
    ) -> Outcome<Answer<'static>> {
        if !self.is_trusted {
            return Err(Refusal::because("only a trusted connection may log in by uid; use login name key"));
        }
        let users = volume.and_then(|volume| volume.users().ok()).unwrap_or_default();
        Ok(match users.by_uid(uid) {
            Some(account) => self.become_user(volume, self.user_of(account), &account.name),
            None => self.become_user(volume, self.server.admit(identity::on_host(uid)), &uid.to_string()),
        })
    }

    pub(super) fn log_in_by_key(
        &mut self,
        volume: &Arc<ServedFs>,
        name: &[u8],
        key: &[u8],
    ) -> Outcome<Answer<'static>> {
        let users = volume.users()?;
        let account = users.by_name(name);
        // Reserve the uid before the slow hash. Otherwise a format and a `cr` meanwhile could reuse it.
        let claimed = account.map(|account| (self.user_of(account), &account.name));
        let is_right = self.server.keys.verify(key, account.map(|account| &*account.hash));
        let Some((user, name)) = claimed.filter(|_| is_right) else {
            std::thread::sleep(FAILED_LOGIN_PAUSE);
            return Err(Refusal::because("wrong name or key"));
        };
        // A `deluser` may have come between the reading of the table and the reserving of the uid.
        volume.users()?.by_name(name.as_bytes()).ok_or_else(|| Refusal::because("wrong name or key"))?;
        Ok(self.become_user(Some(volume), user, name))
    }

    /// A trusted connection stays trusted, but does not get back the user that it started as.
    pub(super) fn log_out(&mut self) -> Outcome {
        self.user()?;
        self.leave();
        (self.user, self.has_logged_in) = (None, true);
        Ok(())
    }

    fn user_of(&self, account: &Account) -> Arc<User> {
        self.server.admit(match account.uid {
            0 => identity::on_host(self.server.settings.administrator),
            uid => identity::with_own_group(uid),
        })
    }

    /// If the home cannot be made the user starts in `/`, so that a login works on a full disk.
    fn become_user(
        &mut self,
        volume: Option<&Arc<ServedFs>>,
        user: Arc<User>,
        home: &str,
    ) -> Answer<'static> {
        self.leave();
        (self.user, self.has_logged_in) = (Some(user.clone()), true);
        let Some(volume) = volume else { return Answer::Yes };
        let resumed = self.resumed(volume);
        self.workspace_in(volume);
        if user.privileged {
            return Answer::Yes;
        }
        match volume.home(&user, home) {
            _ if resumed.is_some() => Answer::Yes,
            Ok(handle) => {
                let root = Directory::root(&volume.file_system);
                self.workspace_in(volume).directory =
                    root.step_to(&volume.file_system, handle, home.as_bytes());
                Answer::Yes
            }
            Err(error) => Answer::YesAnd(format!("in /, without the home /{home}: {error}")),
        }
    }

    pub(super) fn create_user(&self, volume: &ServedFs, name: &[u8], key: &[u8]) -> Outcome {
        self.administrator()?;
        let name = check_name(name)?;
        volume.add_user(name, &self.server.keys.hash(key)?, self.server.reserved_uids())
    }

    pub(super) fn delete_user(&self, volume: &ServedFs, name: &[u8]) -> Outcome {
        self.administrator()?;
        volume.delete_user(name, || self.server.reserved_uids())
    }

    pub(super) fn set_key(&self, volume: &ServedFs, name: Option<Vec<u8>>, key: &[u8]) -> Outcome {
        let (user, users) = (self.user()?, volume.users()?);
        let own_name = users.by_uid(user.uid).map(|account| &*account.name);
        let own_name = own_name.or(user.privileged.then_some(ADMINISTRATOR)).map(str::as_bytes);
        let nameless = || Refusal::misuse(format!("uid {} has no account, so name the user", user.uid));
        let name = name.as_deref().or(own_name).ok_or_else(nameless)?;
        if Some(name) != own_name {
            self.administrator()?;
        }
        volume.set_hash(name, &self.server.keys.hash(key)?)
    }
}
