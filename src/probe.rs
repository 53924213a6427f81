//! A place in the code at which `explain` and `watch` can listen.
//!
//! While nothing listens, passing a probe costs one load of a flag that no thread writes. A listener runs on
//! the thread that passes, perhaps under its locks, so it must only take notes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::RwLock;

pub struct Probe<Listener: ?Sized> {
    is_heard: AtomicBool,
    listeners: RwLock<Vec<Arc<Listener>>>,
}

/// A listener hears its probe until this is dropped.
#[must_use]
pub struct Listening<'a, Listener: ?Sized> {
    probe: &'a Probe<Listener>,
    listener: Arc<Listener>,
}

impl<Listener: ?Sized> Default for Probe<Listener> {
    fn default() -> Self {
        Self { is_heard: AtomicBool::new(false), listeners: RwLock::default() }
    }
}

impl<Listener: ?Sized> Probe<Listener> {
    pub fn listen(&self, listener: Arc<Listener>) -> Listening<'_, Listener> {
        let mut listeners = self.listeners.write();
        listeners.push(Arc::clone(&listener));
        self.is_heard.store(true, Relaxed);
        Listening { probe: self, listener }
    }

    pub fn is_heard(&self) -> bool {
        self.is_heard.load(Relaxed)
    }

    #[inline]
    pub fn tell(&self, tell: impl Fn(&Listener)) {
        if self.is_heard() {
            self.listeners.read().iter().for_each(|listener| tell(listener));
        }
    }
}

impl<Listener: ?Sized> Drop for Listening<'_, Listener> {
    fn drop(&mut self) {
        let mut listeners = self.probe.listeners.write();
        listeners.retain(|other| !Arc::ptr_eq(other, &self.listener));
        self.probe.is_heard.store(!listeners.is_empty(), Relaxed);
    }
}
