//! Sees to it that no process outlives the command, even if that is killed.
//!
//! The command splits in two. The child does the work, in a process group of its own, and the parent only waits.
//! Whichever ends first, the other ends all that the work has started.

use anyhow::Result;
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{SigHandler, SigSet, Signal, kill, raise, signal};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, fork, getppid, setpgid};

use super::process::Reaper;

/// Returns in the child alone. Call it before any thread starts, and once SIGTERM leads to an orderly end.
pub fn split() -> Result<()> {
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP, Signal::SIGCHLD]);
    let (reaper, parent) = (Reaper::new()?, Pid::this());
    signals.thread_block()?;
    // SAFETY: the default action runs no code, and the process has one thread, so the child may do anything.
    let forked = unsafe { signal(Signal::SIGCHLD, SigHandler::SigDfl).and_then(|_| fork()) }?;
    if let ForkResult::Parent { child } = forked {
        let code = relay(&signals, child)?;
        reaper.kill_orphans();
        std::process::exit(code);
    }
    setpgid(Pid::this(), Pid::this())?;
    set_pdeathsig(Signal::SIGTERM)?;
    if getppid() != parent {
        raise(Signal::SIGTERM)?;
    }
    Ok(signals.thread_unblock()?)
}

/// Passes signals on until the child has ended, and returns its status as a shell gives it.
fn relay(signals: &SigSet, child: Pid) -> Result<i32> {
    loop {
        match signals.wait()? {
            Signal::SIGCHLD => match waitpid(child, Some(WaitPidFlag::WNOHANG))? {
                WaitStatus::Exited(_, code) => return Ok(code),
                WaitStatus::Signaled(_, signal, _) => return Ok(128 + signal as i32),
                _ => {}
            },
            signal => kill(child, signal)?,
        }
    }
}
