//! Sees a program's calls of sync(2) and syncfs(2), which the kernel does not pass on to a FUSE mount.
//!
//! A seccomp filter holds those two calls until a supervisor has seen them, and costs any other call a few
//! instructions. A filter belongs to a thread, and to all that the thread starts. So the run is started from a
//! thread of its own, and the rest of this process is untouched.

use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Weak, mpsc};
use std::{fs, mem, panic, thread};

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W, seccomp_data, sock_filter};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::proc;

/// Is given the id of a thread that syncs the mount. The thread waits until this returns.
pub type OnSync = Arc<dyn Fn(u32) + Send + Sync>;

/// A value of `AUDIT_ARCH_*`, and the numbers of sync and syncfs there.
type SyncNumbers = (u32, [u32; 2]);

const NATIVE_NUMBERS: [u32; 2] = [libc::SYS_sync as u32, libc::SYS_syncfs as u32];
/// The machine's own calls, and those of its 32-bit programs.
const ARCHITECTURES: &[SyncNumbers] = if cfg!(target_arch = "x86_64") {
    &[(0xc000_003e, NATIVE_NUMBERS), (0x4000_0003, [36, 344])]
} else if cfg!(target_arch = "aarch64") {
    &[(0xc000_00b7, NATIVE_NUMBERS), (0x4000_0028, [36, 373])]
} else {
    &[]
};

/// Runs `work`, and reports each sync that it or its processes make of the file system `device`. `work` runs even
/// if the kernel refuses the watch, and the second result says so.
pub fn watch<T: Send>(device: u64, on_sync: &OnSync, work: impl FnOnce() -> T + Send) -> (T, io::Result<()>) {
    let (sender, receiver) = mpsc::channel();
    thread::scope(|scope| {
        let worker = scope.spawn(move || {
            sender.send(install_filter()).expect("the receiver waits for this");
            work()
        });
        let on_sync = Arc::downgrade(on_sync);
        let watched = receiver.recv().expect("the worker sends first").map(|listener| {
            // It is not joined: a thread that a closure left behind would get ENOSYS without its supervisor.
            thread::spawn(move || supervise(&listener, device, &on_sync));
        });
        (worker.join().unwrap_or_else(|cause| panic::resume_unwind(cause)), watched)
    })
}

fn filter() -> Vec<sock_filter> {
    let instruction = |code: u32, k, jt, jf| sock_filter { code: code as u16, jt, jf, k };
    let load = |offset: usize| instruction(BPF_LD | BPF_W | BPF_ABS, offset as u32, 0, 0);
    // The last two arguments say how many instructions to skip if the values are equal, and if they are not.
    let compare = |value, equal, unequal| instruction(BPF_JMP | BPF_JEQ, value, equal, unequal);
    let answer = |action| instruction(BPF_RET, action, 0, 0);
    let tests = ARCHITECTURES.iter().flat_map(|&(architecture, [sync, syncfs])| {
        [
            load(mem::offset_of!(seccomp_data, arch)),
            compare(architecture, 0, 4),
            load(mem::offset_of!(seccomp_data, nr)),
            compare(sync, 1, 0),
            compare(syncfs, 0, 1),
            answer(libc::SECCOMP_RET_USER_NOTIF),
        ]
    });
    tests.chain([answer(libc::SECCOMP_RET_ALLOW)]).collect()
}

/// Filters the calling thread, and returns the descriptor on which its calls arrive.
fn install_filter() -> io::Result<OwnedFd> {
    if ARCHITECTURES.is_empty() {
        return Err(io::Error::other("this processor's system calls are not known"));
    }
    let mut filter = filter();
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    let install = |flags: libc::c_ulong| {
        // SPEC_ALLOW spares the program the speculation barriers that older kernels give to a sandbox.
        let flags = flags | libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
        // SAFETY: `program` and its instructions outlive the call, and the new descriptor has no other owner.
        unsafe {
            let listener = libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, &program);
            Errno::result(listener).map(|listener| OwnedFd::from_raw_fd(listener as i32))
        }
    };
    // From Linux 5.19, a signal need not interrupt a call that the supervisor has taken.
    let attempt = || match install(libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV) {
        Err(Errno::EINVAL) => install(0),
        outcome => outcome,
    };
    match attempt() {
        // Without CAP_SYS_ADMIN, a thread must first give up what setuid programs would grant it.
        Err(Errno::EACCES) => Ok(nix::sys::prctl::set_no_new_privs().and_then(|()| attempt())?),
        outcome => Ok(outcome?),
    }
}

/// Lets each call go on once it is reported. Returns when no filtered thread is left.
fn supervise(listener: &OwnedFd, device: u64, on_sync: &Weak<dyn Fn(u32) + Send + Sync>) {
    loop {
        let mut events = [PollFd::new(listener.as_fd(), PollFlags::POLLIN)];
        match poll(&mut events, PollTimeout::NONE) {
            Err(Errno::EINTR) => continue,
            Ok(_) if events[0].revents().is_some_and(|events| events.contains(PollFlags::POLLIN)) => {}
            _ => return,
        }
        // SAFETY: the kernel wants this plain structure zeroed, and the ioctl fills in no more than it.
        let (call, received) = unsafe {
            let mut call: libc::seccomp_notif = mem::zeroed();
            let received = libc::ioctl(listener.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_RECV, &mut call);
            (call, received == 0)
        };
        // Receiving fails if the caller was killed meanwhile.
        if !received {
            continue;
        }
        if let Some(on_sync) = on_sync.upgrade().filter(|_| syncs_device(&call, device)) {
            on_sync(call.pid);
        }
        let flags = libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32;
        let mut reply = libc::seccomp_notif_resp { id: call.id, val: 0, error: 0, flags };
        // SAFETY: the ioctl only reads `reply`.
        unsafe { libc::ioctl(listener.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SEND, &mut reply) };
    }
}

/// sync covers every file system, and syncfs only the one of its descriptor.
fn syncs_device(call: &libc::seccomp_notif, device: u64) -> bool {
    let seccomp_data { arch, nr, args, .. } = call.data;
    let descriptor = proc::path(call.pid, format_args!("fd/{}", args[0] as i32));
    // The link's own mode shows how the file was opened. syncfs refuses O_PATH, which has no access at all.
    let is_open = || fs::symlink_metadata(&descriptor).is_ok_and(|link| link.mode() & 0o600 != 0);
    ARCHITECTURES.iter().any(|&(architecture, [sync, _])| (architecture, sync) == (arch, nr as u32))
        || is_open() && fs::metadata(&descriptor).is_ok_and(|file| file.dev() == device)
}
