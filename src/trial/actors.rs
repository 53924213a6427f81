//! Which process made a call. The calling thread sleeps until it has its reply, so procfs still shows it.

use std::fs;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::stacks::{self, CallSite};
use crate::text::Escaped;

/// Most calls of a run share their frames, and naming one takes a process.
type Frame = Arc<LazyLock<String, Box<dyn FnOnce() -> String + Send>>>;

/// The process behind one call.
#[derive(Clone)]
pub struct Actor {
    /// As `ps` shows it, and safe to print.
    pub name: String,
    pub pid: Option<u32>,
    frames: Vec<Frame>,
}

impl Actor {
    /// The call's frames, innermost first. Ask once the run is over.
    pub fn stack(&self) -> Vec<String> {
        self.frames.iter().map(|frame| String::clone(frame)).collect()
    }
}

/// Identifies the callers of one run.
pub struct Witness {
    takes_stacks: bool,
    frames: Mutex<FxHashMap<CallSite, Frame>>,
}

impl Witness {
    pub fn new(takes_stacks: bool) -> Self {
        Self { takes_stacks, frames: Mutex::default() }
    }

    /// Call it while the thread waits. The kernel's own write-back has no thread.
    pub fn identify(&self, thread_id: Option<u32>) -> Actor {
        let sites = thread_id.filter(|_| self.takes_stacks).and_then(stacks::capture).unwrap_or_default();
        let frame = |site: CallSite| {
            let unnamed = |site: &CallSite| -> Frame {
                let site = site.clone();
                Arc::new(LazyLock::new(Box::new(move || site.describe())))
            };
            Arc::clone(self.frames.lock().entry(site).or_insert_with_key(unnamed))
        };
        Actor { frames: sites.into_iter().map(frame).collect(), ..self.name(thread_id) }
    }

    /// As [`Witness::identify`], with no stack.
    pub fn name(&self, thread_id: Option<u32>) -> Actor {
        let pid = thread_id.and_then(process_of);
        let name = pid.and_then(|pid| fs::read(format!("/proc/{pid}/comm")).ok());
        let name = name.map_or("kernel".into(), |name| Escaped(name.trim_ascii_end()).to_string());
        Actor { name, pid, frames: Vec::new() }
    }
}

fn process_of(thread_id: u32) -> Option<u32> {
    let status = fs::read(format!("/proc/{thread_id}/status")).ok()?;
    String::from_utf8_lossy(&status).lines().find_map(|line| line.strip_prefix("Tgid:")?.trim().parse().ok())
}
