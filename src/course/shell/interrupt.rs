//! Ctrl-C. During long work the first one asks it to stop; otherwise, and the second time, it ends the shell.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use signal_hook::consts::SIGINT;

pub struct Interrupt {
    /// Cleared by a [`Catching`], and set again by the signal that it catches.
    is_fatal: Arc<AtomicBool>,
    is_catching: Arc<AtomicBool>,
}

/// While this lives, the first Ctrl-C is only noted.
#[must_use]
pub struct Catching(Option<Interrupt>);

impl Interrupt {
    pub fn install() -> io::Result<Self> {
        let is_fatal = Arc::new(AtomicBool::new(true));
        signal_hook::flag::register_conditional_default(SIGINT, is_fatal.clone())?;
        signal_hook::flag::register(SIGINT, is_fatal.clone())?;
        Ok(Self { is_fatal, is_catching: Arc::default() })
    }

    /// Inside another catch it changes nothing.
    pub fn catch(&self) -> Catching {
        Catching((!self.is_catching.swap(true, SeqCst)).then(|| {
            self.is_fatal.store(false, SeqCst);
            Self { is_fatal: self.is_fatal.clone(), is_catching: self.is_catching.clone() }
        }))
    }

    pub fn was_caught(&self) -> bool {
        self.is_catching.load(SeqCst) && self.is_fatal.load(SeqCst)
    }
}

impl Drop for Catching {
    fn drop(&mut self) {
        if let Some(interrupt) = &self.0 {
            interrupt.is_fatal.store(true, SeqCst);
            interrupt.is_catching.store(false, SeqCst);
        }
    }
}
