//! Which process made a call. The calling thread sleeps until it has its reply, so procfs still shows it.

use std::fs;
use std::sync::Arc;

use parking_lot::Mutex;

use super::stacks::Stack;
use super::symbols::Symbols;
use crate::proc;
use crate::text::Escaped;

/// The process behind one call.
#[derive(Clone)]
pub struct Actor {
    /// As `ps` shows it, and safe to print.
    pub name: String,
    pub pid: Option<u32>,
    stack: Option<(Arc<Stack>, Arc<Mutex<Symbols>>)>,
}

impl Actor {
    /// With no stack. The kernel's own write-back has no thread.
    pub fn of(thread_id: Option<u32>) -> Self {
        let pid = thread_id.and_then(|id| proc::ids(&proc::text(id, "status")?, "Tgid").next());
        let name = pid.and_then(|pid| fs::read(proc::path(pid, "comm")).ok());
        let name = name.map_or("kernel".into(), |name| Escaped(name.trim_ascii_end()).to_string());
        Self { name, pid, stack: None }
    }

    /// The call's frames, innermost first. Ask once the run is over.
    pub fn stack(&self) -> Vec<String> {
        self.stack.as_ref().map_or(Vec::new(), |(stack, symbols)| stack.frames(&mut symbols.lock()))
    }
}

/// Identifies the callers of one run. It has symbols if it takes their stacks.
pub struct Witness(Option<Arc<Mutex<Symbols>>>);

impl Witness {
    pub fn new(takes_stacks: bool) -> Self {
        Self(takes_stacks.then(Arc::default))
    }

    /// Call it while the thread waits.
    pub fn identify(&self, thread_id: Option<u32>) -> Actor {
        let stack = self.0.clone().and_then(|symbols| Some((Stack::capture(thread_id?)?.into(), symbols)));
        Actor { stack, ..Actor::of(thread_id) }
    }
}
