//! Keeps a served disk connected. A thread sleeps until the link is lost. It then dials until it reaches the
//! same disk, resends the backlog, and wakes the requests that were waiting.
//!
//! A request that times out abandons the disk for good. Nothing more is sent, so the disk is left as a power
//! cut would leave it.
//!
//! A write on the old link must not land after a write on the new one. Our own server ensures this: it fences
//! the old link when the lock is reclaimed. With any other server, the old link is closed before the next is
//! dialled. A proxy may have closed it while the server is still writing, so the backlog keeps
//! track of what may land [late](super::late), until nothing listens at the address and so the server has exited.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::backlog::Backlog;
use super::handshake::{FlushMethod, Offer};
use super::link::{Link, LinkError};
use super::{Contact, Identify, Requirements, Route};

/// Short, so that the gap between a server and its successor is seen.
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(320);

enum LinkStatus {
    Up(Arc<dyn Link>),
    /// The string says why the last attempt to connect failed.
    Down(String),
    /// The backlog is being resent. That may take long on a slow drive, so no request times out meanwhile.
    Resending,
    Abandoned(String),
}

impl LinkStatus {
    fn is_abandoned(&self) -> bool {
        matches!(self, Self::Abandoned(_))
    }
}

pub struct Reconnector {
    route: Route,
    /// What the server offered on the first connection.
    pub offer: Offer,
    identify: Identify,
    needs: Mutex<Requirements>,
    /// Locked before `status`, and for as long as a write is being sent.
    pub backlog: Mutex<Backlog>,
    status: Mutex<LinkStatus>,
    changed: Condvar,
}

impl Reconnector {
    /// Starts to watch a link.
    pub fn start(first: Contact, needs: Requirements, identify: Identify) -> io::Result<Arc<Self>> {
        let reconnector = Arc::new(Self {
            route: first.route.clone(),
            offer: first.offer,
            identify,
            needs: needs.into(),
            backlog: Mutex::new(Backlog::new(first.route.bytes.start, &first.start)),
            status: Mutex::new(LinkStatus::Up(first.link.clone())),
            changed: Condvar::new(),
        });
        reconnector.warn_if_never_durable(first.offer);
        let watcher = reconnector.clone();
        std::thread::Builder::new().name("reconnect".into()).spawn(move || watcher.watch(first))?;
        Ok(reconnector)
    }

    /// Changes the lock to suit. To write fails if the first server was read-only, and from then on a server that
    /// comes back read-only is not accepted.
    pub fn set_writable(&self, writable: bool) -> io::Result<()> {
        let old = *self.needs.lock();
        let needs = Requirements { writable, ..old };
        needs.check(self.offer)?;
        *self.needs.lock() = needs;
        self.run(|link| link.convert_lock(needs.lock())).inspect_err(|_| *self.needs.lock() = old)?;
        self.warn_if_never_durable(self.offer);
        Ok(())
    }

    /// Runs `request` if the link is up. Its failure never abandons the disk.
    pub fn run_once(&self, request: impl FnOnce(&dyn Link) -> Result<(), LinkError>) -> io::Result<()> {
        let link = match &*self.status.lock() {
            LinkStatus::Up(link) => link.clone(),
            _ => return Err(io::ErrorKind::NotConnected.into()),
        };
        Ok(request(&*link)?)
    }

    /// Runs `request` on the link, and again on the next one each time that the link is lost.
    pub fn run(&self, mut request: impl FnMut(&dyn Link) -> Result<(), LinkError>) -> io::Result<()> {
        let (mut lost, mut waiting_since) = (None, None);
        loop {
            let link = self.wait_for_link(lost.take(), &mut waiting_since)?;
            match request(&*link) {
                Ok(()) => return Ok(()),
                Err(refusal @ LinkError::Refused(..)) => return Err(io::Error::other(refusal.to_string())),
                Err(LinkError::Lost(why)) => lost = Some((link, why)),
                Err(silent @ LinkError::Silent) => {
                    return Err(self.give_up(&mut self.status.lock(), &silent.to_string()));
                }
                Err(unfenced @ LinkError::Unfenced) => {
                    return Err(self.abandon(&mut self.status.lock(), unfenced.to_string()));
                }
            }
        }
    }

    /// Disconnects, and ends the thread.
    pub fn close(&self) {
        let status =
            std::mem::replace(&mut *self.status.lock(), LinkStatus::Abandoned("the disk is closed".into()));
        self.changed.notify_all();
        if let LinkStatus::Up(link) = status {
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
                LinkStatus::Up(link) => return Ok(link.clone()),
                LinkStatus::Abandoned(why) => return Err(io::Error::other(why.clone())),
                LinkStatus::Resending => self.changed.wait(&mut status),
                LinkStatus::Down(why) => {
                    let waited = waiting_since.get_or_insert_with(Instant::now).elapsed();
                    let left = self.route.timeout.saturating_sub(waited);
                    if left.is_zero() {
                        let why = why.clone();
                        return Err(self.give_up(&mut status, &why));
                    }
                    self.changed.wait_for(&mut status, left);
                }
            }
        }
    }

    /// Marks the disk as down, unless `link` has already been replaced.
    fn note_loss(&self, status: &mut LinkStatus, link: &Arc<dyn Link>, why: String) {
        if matches!(status, LinkStatus::Up(current) if Arc::ptr_eq(current, link)) {
            log::warn!("{}: {why}; reconnecting", self.route.address);
            *status = LinkStatus::Down(why);
        }
    }

    fn give_up(&self, status: &mut LinkStatus, why: &str) -> io::Error {
        let timeout = humantime::format_duration(self.route.timeout);
        self.abandon(status, format!("gave up after {timeout}: {why}"))
    }

    fn abandon(&self, status: &mut LinkStatus, why: String) -> io::Error {
        if let LinkStatus::Up(link) = status {
            link.cut();
        }
        if !status.is_abandoned() {
            log::error!("{}: {why}; unmount, and mount again", self.route.address);
            *status = LinkStatus::Abandoned(why.clone());
            self.changed.notify_all();
        }
        io::Error::other(why)
    }

    /// Moves on to `next`, unless the disk has been abandoned.
    fn advance(&self, next: LinkStatus) -> Option<()> {
        let mut status = self.status.lock();
        self.changed.notify_all();
        (!status.is_abandoned()).then(|| *status = next)
    }

    /// The body of the thread. It returns once the disk has been abandoned.
    fn watch(&self, mut contact: Contact) -> Option<()> {
        loop {
            contact.link.stream().wait_for_hang_up();
            self.note_loss(&mut self.status.lock(), &contact.link, LinkError::ended().to_string());
            self.close_link(&contact)?;
            let next = self.reconnect(&contact)?;
            log::warn!("{}: reconnected", self.route.address);
            if next.offer.flush_method != contact.offer.flush_method {
                self.warn_if_never_durable(next.offer);
            }
            contact = next;
        }
    }

    fn warn_if_never_durable(&self, offer: Offer) {
        if self.needs.lock().writable && offer.flush_method == FlushMethod::Unknown {
            log::warn!(
                "{}: the server has neither flush nor FUA, so flushes cannot reach it; \
                 if it crashes or loses power, fsynced data may be lost",
                self.route.address
            );
        }
    }

    /// Closes a link before the next is dialled. `None` means that the disk has been abandoned.
    fn close_link(&self, Contact { link, offer, .. }: &Contact) -> Option<()> {
        // Read the replies that arrived before the connection ended, so their writes count as answered.
        link.settle().ok();
        link.cut();
        if self.status.lock().is_abandoned() {
            return None;
        }
        if offer.lock_token.is_none() {
            self.backlog.lock().expect_late(link.unanswered(), offer.may_cache_per_connection);
        }
        Some(())
    }

    /// `None` means that the disk has been abandoned.
    fn reconnect(&self, lost: &Contact) -> Option<Contact> {
        let (mut pause, mut token) = (FIRST_PAUSE, lost.offer.lock_token);
        loop {
            let mut status = self.status.lock();
            self.changed.wait_while_for(&mut status, |status| !status.is_abandoned(), pause);
            if status.is_abandoned() {
                return None;
            }
            drop(status);
            let route = Route { lock: Some(self.needs.lock().lock()), ..self.route.clone() };
            let why = match Contact::reclaim(&route, token) {
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                    self.backlog.lock().late.forget();
                    error.to_string()
                }
                Err(error) => error.to_string(),
                Ok(contact) => {
                    token = contact.offer.lock_token;
                    contact.link.refused().inherit(lost.link.refused());
                    match self.resume(&contact)? {
                        Ok(()) => return Some(contact),
                        // The link still works, so dropping it disconnects cleanly.
                        Err(refusal @ LinkError::Refused(..)) => refusal.to_string(),
                        Err(failure) => self.close_link(&contact).map(|()| failure.to_string())?,
                    }
                }
            };
            self.advance(LinkStatus::Down(why))?;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    /// Checks that `contact` leads to the same disk, and resends the backlog. After an error the caller dials
    /// again. `None` means that the disk has been abandoned.
    fn resume(&self, contact: &Contact) -> Option<Result<(), LinkError>> {
        // Locked throughout, so that no new write overtakes those that are resent.
        let mut backlog = self.backlog.lock();
        if contact.start.is_empty() {
            return Some(Err(LinkError::Refused(
                io::ErrorKind::Other,
                "the superblock is unreadable".into(),
            )));
        }
        if let Some(difference) = self.difference(contact, &backlog) {
            self.abandon(&mut self.status.lock(), difference.into());
            return None;
        }
        if let Err(unfenced) = backlog.late.check() {
            self.abandon(&mut self.status.lock(), unfenced.to_string());
            return None;
        }
        if let Err(unfit) = self.needs.lock().check(contact.offer) {
            return Some(Err(unfit));
        }
        self.advance(LinkStatus::Resending)?;
        let outcome = backlog.resend(&*contact.link);
        if outcome.is_ok() {
            self.advance(LinkStatus::Up(contact.link.clone()))?;
        }
        Some(outcome)
    }

    /// Why the disk that has come back must not be written to, if it is not as we left it.
    fn difference(&self, contact: &Contact, backlog: &Backlog) -> Option<&'static str> {
        if contact.offer.total_bytes != self.offer.total_bytes
            || contact.offer.geometry != self.offer.geometry
        {
            Some("the server came back with a disk of another shape")
        } else if backlog.explains(&contact.start) {
            None
        } else if (self.identify)(&contact.start) == (self.identify)(backlog.durable_superblock()) {
            Some("the disk was mounted or repaired elsewhere while the connection was down")
        } else {
            Some("the disk was formatted or replaced while the connection was down")
        }
    }
}
