//! Keeps a served disk connected. One thread sleeps until the link is lost, then dials until it has
//! the same disk again, resends the backlog, and wakes the requests that were waiting.
//!
//! Giving up is for good. Nothing more is sent, so the disk is left as a power cut would leave it.
//!
//! A write of the old link must not land after those of the new one. Our own server fences the old link
//! when the hold is reclaimed. With any other, the old link has ended before the next is dialled. That
//! may have been the doing of a proxy or the network, so writes that are still in doubt get a warning.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::backlog::Backlog;
use super::handshake::{Durability, Offer};
use super::link::{Failure, Link};
use super::{Contact, Needs, Route};
use crate::format::Superblock;

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(320);

enum Status {
    Up(Arc<dyn Link>),
    /// With why the last attempt failed.
    Down(String),
    /// The same disk is back. On a slow drive this may take long, so nobody gives up meanwhile.
    Resending,
    Abandoned(String),
}

pub struct Keeper {
    route: Route,
    offer: Offer,
    needs: Needs,
    /// Locked before `status`, and for as long as a write is being sent.
    pub backlog: Mutex<Backlog>,
    status: Mutex<Status>,
    changed: Condvar,
}

impl Keeper {
    /// Starts to watch a link.
    pub fn start(first: Contact, needs: Needs) -> io::Result<Arc<Self>> {
        let keeper = Arc::new(Self {
            route: first.route.clone(),
            offer: first.offer,
            needs,
            backlog: Mutex::new(Backlog::new(&first.start)),
            status: Mutex::new(Status::Up(first.link.clone())),
            changed: Condvar::new(),
        });
        keeper.warn_if_never_durable(first.offer);
        let watcher = keeper.clone();
        std::thread::Builder::new().name("reconnect".into()).spawn(move || watcher.watch(first))?;
        Ok(keeper)
    }

    /// Runs `request` on the link, and again on the next one each time that the link is lost.
    pub fn run(&self, mut request: impl FnMut(&dyn Link) -> Result<(), Failure>) -> io::Result<()> {
        let (mut lost, mut waiting_since) = (None, None);
        loop {
            let link = self.wait_for_link(lost.take(), &mut waiting_since)?;
            match request(&*link) {
                Ok(()) => return Ok(()),
                Err(refusal @ Failure::Refused(..)) => return Err(io::Error::other(refusal.to_string())),
                Err(Failure::Lost(why)) => lost = Some((link, why)),
                Err(silent @ Failure::Silent) => {
                    return Err(self.give_up(&mut self.status.lock(), &silent.to_string()));
                }
            }
        }
    }

    /// Disconnects, and ends the thread.
    pub fn close(&self) {
        let status =
            std::mem::replace(&mut *self.status.lock(), Status::Abandoned("the disk is closed".into()));
        self.changed.notify_all();
        if let Status::Up(link) = status {
            link.disconnect();
        }
    }

    fn wait_for_link(
        &self,
        lost: Option<(Arc<dyn Link>, String)>,
        waiting_since: &mut Option<Instant>,
    ) -> io::Result<Arc<dyn Link>> {
        let mut status = self.status.lock();
        if let Some((link, why)) = lost {
            self.note_loss(&mut status, &link, why);
        }
        loop {
            match &*status {
                Status::Up(link) => return Ok(link.clone()),
                Status::Abandoned(why) => return Err(io::Error::other(why.clone())),
                Status::Resending => self.changed.wait(&mut status),
                Status::Down(why) => {
                    let left = self
                        .route
                        .patience
                        .saturating_sub(waiting_since.get_or_insert_with(Instant::now).elapsed());
                    if left.is_zero() {
                        let why = why.clone();
                        return Err(self.give_up(&mut status, &why));
                    }
                    self.changed.wait_for(&mut status, left);
                }
            }
        }
    }

    fn note_loss(&self, status: &mut Status, link: &Arc<dyn Link>, why: String) {
        if matches!(status, Status::Up(current) if Arc::ptr_eq(current, link)) {
            log::warn!("{}: {why}; reconnecting", self.route.address);
            *status = Status::Down(why);
        }
    }

    fn give_up(&self, status: &mut Status, why: &str) -> io::Error {
        self.abandon(
            status,
            format!("gave up after {}: {why}", humantime::format_duration(self.route.patience)),
        )
    }

    fn abandon(&self, status: &mut Status, why: String) -> io::Error {
        if let Status::Up(link) = status {
            link.cut();
        }
        if !matches!(status, Status::Abandoned(_)) {
            log::error!("{}: {why}; unmount, and mount again", self.route.address);
            *status = Status::Abandoned(why.clone());
            self.changed.notify_all();
        }
        io::Error::other(why)
    }

    /// Moves on to `next`, unless the disk has been abandoned.
    fn advance(&self, next: Status) -> Option<()> {
        let mut status = self.status.lock();
        self.changed.notify_all();
        (!matches!(*status, Status::Abandoned(_))).then(|| *status = next)
    }

    fn watch(&self, mut contact: Contact) -> Option<()> {
        loop {
            contact.link.stream().wait_for_hang_up();
            self.note_loss(&mut self.status.lock(), &contact.link, Failure::ended().to_string());
            self.part_from(&contact)?;
            let next = self.reconnect(&contact)?;
            log::warn!("{}: reconnected", self.route.address);
            if next.offer.durability != contact.offer.durability {
                self.warn_if_never_durable(next.offer);
            }
            contact = next;
        }
    }

    fn warn_if_never_durable(&self, offer: Offer) {
        if self.needs.writable && offer.durability == Durability::Unknown {
            log::warn!(
                "{}: the server has neither flush nor FUA, so flushes cannot reach it; \
                 if it crashes or loses power, fsynced data may be lost",
                self.route.address
            );
        }
    }

    /// Ends a link for which another is to be found. `None` means that the disk has been abandoned.
    fn part_from(&self, Contact { link, offer, .. }: &Contact) -> Option<()> {
        // This takes in the answers that arrived before the end.
        let last_word = link.settle();
        link.cut();
        if let Err(silent @ Failure::Silent) = last_word {
            self.give_up(&mut self.status.lock(), &silent.to_string());
        }
        if matches!(*self.status.lock(), Status::Abandoned(_)) {
            return None;
        }
        let may_be_cached = offer.may_cache_per_connection && !self.backlog.lock().is_empty();
        if offer.hold_token.is_none() && (link.has_unanswered_writes() || may_be_cached) {
            log::warn!(
                "{}: writes were in flight on the old connection, and this server cannot fence it; \
                 if one lands late, it overwrites newer data, so run fsck after unmounting",
                self.route.address
            );
        }
        Some(())
    }

    /// `None` means that the disk has been abandoned.
    fn reconnect(&self, lost: &Contact) -> Option<Contact> {
        let (mut pause, mut token) = (FIRST_PAUSE, lost.offer.hold_token);
        loop {
            let mut status = self.status.lock();
            self.changed.wait_while_for(&mut status, |status| !matches!(status, Status::Abandoned(_)), pause);
            if matches!(*status, Status::Abandoned(_)) {
                return None;
            }
            drop(status);
            let why = match Contact::reclaim(&self.route, token) {
                Err(error) => error.to_string(),
                Ok(contact) => {
                    token = contact.offer.hold_token;
                    contact.link.unwritten().inherit(lost.link.unwritten());
                    match self.resume(&contact)? {
                        Ok(()) => return Some(contact),
                        // The link still works, so dropping it takes leave in order.
                        Err(refusal @ Failure::Refused(..)) => refusal.to_string(),
                        Err(failure) => self.part_from(&contact).map(|()| failure.to_string())?,
                    }
                }
            };
            self.advance(Status::Down(why))?;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    fn resume(&self, contact: &Contact) -> Option<Result<(), Failure>> {
        let mut backlog = self.backlog.lock();
        if contact.start.is_empty() {
            return Some(Err(Failure::Refused(io::ErrorKind::Other, "the superblock is unreadable".into())));
        }
        if let Some(difference) = self.difference(contact, &backlog) {
            self.abandon(&mut self.status.lock(), difference.into());
            return None;
        }
        if let Err(unfit) = self.needs.check(contact.offer) {
            return Some(Err(unfit));
        }
        self.advance(Status::Resending)?;
        let outcome = backlog.resend(&*contact.link);
        if outcome.is_ok() {
            self.advance(Status::Up(contact.link.clone()))?;
        }
        Some(outcome)
    }

    /// Why the disk that has come back must not be written to, if it is not as we left it.
    fn difference(&self, contact: &Contact, backlog: &Backlog) -> Option<&'static str> {
        let uuid = |start: &[u8]| Superblock::parse(start).ok().map(|superblock| superblock.uuid);
        if contact.offer.total_bytes != self.offer.total_bytes
            || contact.offer.geometry != self.offer.geometry
        {
            Some("the server came back with a disk of another shape")
        } else if backlog.explains(&contact.start) {
            None
        } else if uuid(&contact.start) == uuid(backlog.durable_superblock()) {
            Some("the disk was mounted or repaired elsewhere while the connection was down")
        } else {
            Some("the disk was formatted or replaced while the connection was down")
        }
    }
}
