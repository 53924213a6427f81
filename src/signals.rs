//! The signals that would kill a program with its work unsaved, and the limits of `ulimit` that send them.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use libc::{SIGALRM, SIGHUP, SIGINT, SIGPWR, SIGTERM, SIGUSR1, SIGUSR2, SIGXCPU, SIGXFSZ, c_int};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};

/// The signals on which a program is to end in good order. One that it was started with ignored stays so, as SIGHUP
/// does under `nohup`. SIGINT does not, since a shell ignores it for every job in the background.
pub fn ending() -> impl Iterator<Item = c_int> {
    let others = [SIGHUP, SIGUSR1, SIGUSR2, SIGALRM, SIGPWR, SIGXCPU];
    [SIGINT, SIGTERM].into_iter().chain(others.into_iter().filter(|&signal| !is_ignored(signal)))
}

fn is_ignored(signal: c_int) -> bool {
    // SAFETY: all zeros is a valid `sigaction`, and with no new action the call only fills in the old one.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0 && action.sa_sigaction == libc::SIG_IGN
    }
}

/// Makes a write past `ulimit -f` fail with EFBIG. Ignoring the signal would do so too, but children inherit that.
pub fn survive_file_limit() {
    if !is_ignored(SIGXFSZ) {
        signal_hook::flag::register(SIGXFSZ, Arc::new(AtomicBool::new(false)))
            .expect("SIGXFSZ can be caught");
    }
}

/// `ulimit -t` ends a process with SIGKILL. This has SIGXCPU come a second of CPU time before.
pub fn ask_for_warning_of_cpu_limit() {
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_CPU)
        && (2..RLIM_INFINITY).contains(&hard)
    {
        setrlimit(Resource::RLIMIT_CPU, soft.min(hard - 1), hard).ok();
    }
}

/// `ulimit -f` refuses a write past the limit even where the file is that long already. So a soft limit is raised to
/// the image's length, and a hard one is an error now, before it can cost any data.
pub fn allow_writes_throughout(image: &File) -> io::Result<()> {
    let (length, (soft, hard)) = (image.metadata()?.len(), getrlimit(Resource::RLIMIT_FSIZE)?);
    if length > hard {
        let why = format!("it has {length} bytes, and `ulimit -f` allows writes to the first {hard} only");
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, why));
    }
    if length > soft {
        setrlimit(Resource::RLIMIT_FSIZE, length, hard)?;
    }
    Ok(())
}
