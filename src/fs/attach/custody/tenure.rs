//! What this process is to a disk, and the check that nobody has overtaken it.
//!
//! A check holds for a lease. That is 200 times as long as the check took, so checks cost half a percent on any
//! medium, and it is far shorter than a contender waits for a heartbeat.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use parking_lot::{Mutex, MutexGuard};

use super::claim::{Claim, random};
use super::presence::BEAT_INTERVAL;
use super::site::{Head, Site};

const LEASE_PER_CHECK: u32 = 200;
const OVERTAKEN: &str = "another program has taken the disk over, or overwritten it";

pub enum Role {
    /// It has nothing to lose to a writer.
    Bystander,
    /// It relies on the disk's staying as it was, with this superblock.
    Reader(Vec<u8>),
    /// It claims the disk once that has a superblock.
    Heir,
    /// It has had this claim on the disk since that time.
    Writer(Box<Claim>, Duration),
    /// For good.
    Overtaken,
}

pub struct Tenure {
    pub site: Site,
    /// Held while the head is written.
    role: Mutex<Role>,
    lease_end_nanos: AtomicU64,
    /// A claim may be on the disk already, though the role does not say so yet.
    pub is_staking: AtomicBool,
}

/// This clock also runs while the machine is suspended, as a contender's does.
pub fn now() -> Duration {
    clock_gettime(ClockId::CLOCK_BOOTTIME).map_or(Duration::MAX, Duration::from)
}

impl Tenure {
    pub fn new(site: Site) -> Self {
        Self { site, role: Mutex::new(Role::Bystander), lease_end_nanos: 0.into(), is_staking: false.into() }
    }

    /// The role, to be changed. Fails if this process has been overtaken.
    pub fn role(&self) -> io::Result<MutexGuard<'_, Role>> {
        let role = self.role.lock();
        self.lease_end_nanos.store(0, Relaxed);
        if matches!(*role, Role::Overtaken) { Err(io::Error::other(OVERTAKEN)) } else { Ok(role) }
    }

    pub fn is_writing(&self) -> bool {
        matches!(*self.role.lock(), Role::Writer(..))
    }

    /// Comes before each request. A head that cannot be read is no sign of a rival.
    pub fn check(&self) -> io::Result<()> {
        let has_lease = || now().as_nanos() < self.lease_end_nanos.load(Relaxed).into();
        if has_lease() {
            return Ok(());
        }
        let mut role = self.role.lock();
        if !has_lease() {
            self.renew(&mut role).ok();
        }
        if matches!(*role, Role::Overtaken) { Err(io::Error::other(OVERTAKEN)) } else { Ok(()) }
    }

    /// Reads the head, and returns it unless it shows that this process has been overtaken.
    pub fn renew(&self, role: &mut Role) -> io::Result<Option<Head>> {
        let began = now();
        // A rival that found the disk vacant at the same moment writes its claim soon, so early leases are short.
        let longest = match role {
            Role::Overtaken => return Ok(None),
            Role::Bystander | Role::Heir => {
                self.lease_end_nanos.store(u64::MAX, Relaxed);
                return Ok(None);
            }
            Role::Reader(_) => BEAT_INTERVAL,
            Role::Writer(_, since) => BEAT_INTERVAL.min(began - *since),
        };
        let head = self.site.read();
        let is_overtaken = head.as_ref().is_ok_and(|head| match role {
            Role::Writer(ours, _) => head.claim().is_none_or(|found| found.holder != ours.holder),
            Role::Reader(superblock) => head.family().is_some() && head.superblock() != superblock,
            _ => false,
        });
        if is_overtaken {
            log::error!("{OVERTAKEN}; nothing more is read from it or written to it");
            *role = Role::Overtaken;
            self.lease_end_nanos.store(0, Relaxed);
            return Ok(None);
        }
        let lease = longest.min((now() - began) * LEASE_PER_CHECK);
        self.lease_end_nanos.store((began + lease).as_nanos() as u64, Relaxed);
        head.map(Some)
    }

    /// Changes the claim, if this process still has it.
    pub fn beat(&self) -> io::Result<()> {
        // To report success with the claim unchanged would make the disk pass for a copy.
        if self.is_staking.load(SeqCst) {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let mut role = self.role.lock();
        let (Some(head), Role::Writer(claim, _)) = (self.renew(&mut role)?, &mut *role) else {
            return Ok(());
        };
        claim.beat = random();
        self.site.write(head, Some(claim))?;
        drop(role);
        self.site.publish()
    }

    /// The heartbeat that the disk shows, or 0.
    pub fn look(&self) -> io::Result<u64> {
        Ok(self.site.read()?.claim().map_or(0, |claim| claim.beat.get()))
    }

    /// Erases the claim, if this process still has it, and takes the `next` role.
    pub fn resign(&self, role: &mut Role, next: Role) {
        let head = self.renew(role).ok().flatten();
        if matches!(role, Role::Overtaken) {
            return;
        }
        let old = std::mem::replace(role, next);
        self.lease_end_nanos.store(0, Relaxed);
        if let (Role::Writer(..), Some(head)) = (old, head)
            && let Err(error) = self.site.write(head, None).and_then(|()| self.site.publish())
        {
            // It is as after a crash.
            log::debug!("the claim stays on the disk: {error}");
        }
    }
}
