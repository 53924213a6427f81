//! One writer for a disk, by whatever name it is reached: the disk itself says that it is in use.
//!
//! A writer keeps a [`claim`] beside the superblock, and erases it when it leaves. Whoever finds a claim holds a
//! [`contest`], since it may be left from a crash, or have been copied with the disk. A live writer shows its
//! [`presence`] by changing the claim. Readers write nothing, so a new writer asks them whether they see its claim.
//!
//! - Every user checks from time to time that it has not been overtaken ([`tenure`]). If it has, all its requests fail.
//! - All of this lies beneath the simulated drive, so no counter, trace or fault meets it.
//! - The layers above read zeros in the claim's place.

mod claim;
mod site;
mod tenure;
mod presence;
mod contest;
mod guarded;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;

use claim::Claim;
pub use contest::Occupant;
pub use guarded::Guarded;
use presence::Presence;
use site::Head;
pub use site::Site;
use tenure::{Role, Tenure};

/// An observer only warns, so it does not wait long for a heartbeat.
const GLANCE: Duration = Duration::from_millis(500);

/// This process's standing with one disk. Dropping it erases the claim.
pub struct Custody {
    tenure: Arc<Tenure>,
    /// Missing while the disk has no superblock. Locked during a change of role, and before the role.
    presence: Mutex<Option<Presence>>,
    /// A claim that was found to be nobody's, and is not waited for again.
    dismissed: Mutex<Option<Claim>>,
}

impl Custody {
    /// Fails if the disk is being written, as far as a glance can tell.
    pub fn glance(site: &Site) -> io::Result<()> {
        contest::check_no_writer(site, site.read().ok().and_then(|head| head.claim()), GLANCE)
    }

    /// Fails if the disk is being written. From now on, writers on this machine are kept out.
    pub fn enter(site: Site) -> io::Result<Self> {
        let custody = Self {
            tenure: Arc::new(Tenure::new(site)),
            presence: Mutex::default(),
            dismissed: Mutex::default(),
        };
        custody.await_vacancy(&mut custody.presence.lock())?;
        Ok(custody)
    }

    /// From now on, requests fail once anybody else has written the disk.
    pub fn begin_reading(&self) -> io::Result<()> {
        let _changing = self.presence.lock();
        let (mut role, head) = (self.tenure.role()?, self.tenure.site.read().ok());
        self.tenure
            .resign(&mut role, head.map_or(Role::Bystander, |it| Role::Reader(it.superblock().into())));
        Ok(())
    }

    /// Claims the disk, or will once it has a superblock. After a failure the role is as it was.
    pub fn begin_writing(&self) -> io::Result<()> {
        let mut presence = self.presence.lock();
        if self.tenure.is_writing() {
            return Ok(());
        }
        let head = self.await_vacancy(&mut presence)?;
        // A reader must not start to write what another has changed.
        self.tenure.renew(&mut *self.tenure.role()?).ok();
        self.tenure.check()?;
        self.tenure.is_staking.store(true, SeqCst);
        let staked =
            head.zip(presence.as_ref()).map_or(Ok(None), |(head, presence)| self.stake(head, presence));
        let outcome = staked.and_then(|claim| {
            *self.tenure.role()? =
                claim.map_or(Role::Heir, |claim| Role::Writer(claim.into(), tenure::now()));
            Ok(())
        });
        self.tenure.is_staking.store(false, SeqCst);
        presence.as_ref().map(Presence::wake);
        outcome
    }

    /// Erases the claim. Writers on this machine are still kept out.
    pub fn stand_by(&self) {
        let _changing = self.presence.lock();
        if let Ok(mut role) = self.tenure.role() {
            self.tenure.resign(&mut role, Role::Bystander);
        }
    }

    /// Appears under the disk's present UUID, and only then looks for a writer. So of two who come at once, at least
    /// one notices the other. Returns the head, unless it is unreadable.
    fn await_vacancy(&self, presence: &mut Option<Presence>) -> io::Result<Option<Head>> {
        let site = &self.tenure.site;
        let family = site.read().ok().and_then(|head| head.family());
        if family != presence.as_ref().map(|presence| presence.name.family.get()) {
            *presence = family.map(|family| Presence::start(family, self.tenure.clone())).transpose()?;
        }
        let (claim, mut dismissed) = (site.read().ok().and_then(|head| head.claim()), self.dismissed.lock());
        contest::check_no_writer(site, claim.filter(|_| claim != *dismissed), contest::PATIENCE)?;
        *dismissed = claim;
        site.forget_cache();
        Ok(site.read().ok())
    }

    /// Writes a claim, and takes it back if anyone else is there. `None` means that the sector cannot be written,
    /// which need not keep anybody from the rest of the disk.
    fn stake(&self, head: Head, presence: &Presence) -> io::Result<Option<Claim>> {
        let (site, claim, replaced) = (&self.tenure.site, Claim::new(presence.name), head.claim());
        if let Err(error) = site.write(head, Some(&claim)).and_then(|()| site.publish()) {
            log::warn!("the disk cannot be marked as in use: {error}");
            return Ok(None);
        }
        let alone = contest::check_no_witness(&claim, replaced);
        let head = site.read()?;
        match head.claim() {
            Some(found) if found == claim && alone.is_err() => site.write(head, None).and(site.publish())?,
            Some(found) if found != claim => return Err(contest::occupied_by(found)),
            Some(_) => {}
            None => return Err(contest::occupied_by("another program")),
        }
        alone.map(|()| Some(claim))
    }
}

impl Drop for Custody {
    fn drop(&mut self) {
        // The socket goes last, so that the holder of a claim can always be asked.
        self.stand_by();
    }
}
