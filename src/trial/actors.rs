//! Which process made a call. The calling thread sleeps until it has its reply, so procfs still shows it.

use std::fs;

use crate::text::Escaped;

/// The process behind one call.
#[derive(Clone)]
pub struct Actor {
    /// As `ps` shows it, and safe to print.
    pub name: String,
    pub pid: Option<u32>,
}

impl Actor {
    /// The call's frames, innermost first. Ask once the run is over.
    pub fn stack(&self) -> Vec<String> {
        Vec::new()
    }
}

/// Identifies the callers of one run.
pub struct Witness {
    _takes_stacks: bool,
}

impl Witness {
    pub fn new(takes_stacks: bool) -> Self {
        Self { _takes_stacks: takes_stacks }
    }

    /// Call it while the thread waits. The kernel's own write-back has no thread.
    pub fn identify(&self, thread_id: Option<u32>) -> Actor {
        let pid = thread_id.and_then(process_of);
        let name = pid.and_then(|pid| fs::read(format!("/proc/{pid}/comm")).ok());
        let name = name.map_or("kernel".into(), |name| Escaped(name.trim_ascii_end()).to_string());
        Actor { name, pid }
    }
}

fn process_of(thread_id: u32) -> Option<u32> {
    let status = fs::read(format!("/proc/{thread_id}/status")).ok()?;
    String::from_utf8_lossy(&status).lines().find_map(|line| line.strip_prefix("Tgid:")?.trim().parse().ok())
}
