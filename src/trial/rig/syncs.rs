//! Sees a program's syncs as their system calls begin.
//!
//! The kernel does not pass sync(2) and syncfs(2) on to a FUSE mount. It does pass fsync on, but locks the file
//! meanwhile, as a disk's file system does not. So only here can an fsync wait while other threads write.
//!
//! A seccomp filter holds those calls until a supervisor has seen them, and costs any other call a few
//! instructions. A filter belongs to a thread, and to all that the thread starts. So the run is started from a
//! thread of its own, and the rest of this process is untouched.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Weak, mpsc};
use std::{fs, mem, panic, thread};

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W, seccomp_data, sock_filter};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::proc;

#[derive(Clone, PartialEq, Eq)]
pub enum SyncCall {
    /// sync or syncfs.
    Everything,
    /// fsync or fdatasync. It may be of a file outside the mount, if procfs hides which it is.
    File,
    Directory,
    /// msync of these addresses, whatever is mapped there.
    Mapping(Range<u64>),
}

/// Is given the id of a thread that syncs in the mount. The thread waits until this returns.
pub type OnSync = Arc<dyn Fn(u32, SyncCall) + Send + Sync>;

/// The numbers of sync, syncfs, fsync, fdatasync and msync.
type SyncNumbers = [u32; 5];

const NATIVE_NUMBERS: SyncNumbers = [
    libc::SYS_sync as u32,
    libc::SYS_syncfs as u32,
    libc::SYS_fsync as u32,
    libc::SYS_fdatasync as u32,
    libc::SYS_msync as u32,
];
/// The machine's own calls and those of its 32-bit programs, by the value of `AUDIT_ARCH_*`.
const ARCHITECTURES: &[(u32, SyncNumbers)] = if cfg!(target_arch = "x86_64") {
    &[(0xc000_003e, NATIVE_NUMBERS), (0x4000_0003, [36, 344, 118, 148, 144])]
} else if cfg!(target_arch = "aarch64") {
    &[(0xc000_00b7, NATIVE_NUMBERS), (0x4000_0028, [36, 373, 118, 148, 144])]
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
            thread::spawn(move || supervise(&Arc::new(listener), device, &on_sync));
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
    let tests = ARCHITECTURES.iter().flat_map(|&(architecture, numbers)| {
        let count = numbers.len() as u8;
        let head = [
            load(mem::offset_of!(seccomp_data, arch)),
            compare(architecture, 0, count + 2),
            load(mem::offset_of!(seccomp_data, nr)),
        ];
        let calls =
            (0..count).rev().zip(numbers).map(move |(left, call)| compare(call, left, u8::from(left == 0)));
        head.into_iter().chain(calls).chain([answer(libc::SECCOMP_RET_USER_NOTIF)])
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
fn supervise(listener: &Arc<OwnedFd>, device: u64, on_sync: &Weak<dyn Fn(u32, SyncCall) + Send + Sync>) {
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
        let (listener, on_sync) = (Arc::clone(listener), on_sync.upgrade());
        // One call may wait for another, so each has a thread.
        thread::spawn(move || {
            if let Some((on_sync, sync)) = on_sync.zip(sync_in(&call, device)) {
                on_sync(call.pid, sync);
            }
            let flags = libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32;
            let mut reply = libc::seccomp_notif_resp { id: call.id, val: 0, error: 0, flags };
            // SAFETY: the ioctl only reads `reply`.
            unsafe { libc::ioctl(listener.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SEND, &mut reply) };
        });
    }
}

/// What a call may sync of the file system `device`.
fn sync_in(call: &libc::seccomp_notif, device: u64) -> Option<SyncCall> {
    let seccomp_data { arch, nr, args, .. } = call.data;
    let &(_, [sync, syncfs, .., msync]) = ARCHITECTURES.iter().find(|it| it.0 == arch)?;
    let descriptor = proc::path(call.pid, format_args!("fd/{}", args[0] as i32));
    let file = || fs::metadata(&descriptor);
    // The link's own mode shows how the file was opened. syncfs refuses O_PATH, which has no access at all.
    let is_open = || fs::symlink_metadata(&descriptor).is_ok_and(|link| link.mode() & 0o600 != 0);
    match nr as u32 {
        number if number == sync => Some(SyncCall::Everything),
        number if number == syncfs => {
            (is_open() && file().ok()?.dev() == device).then_some(SyncCall::Everything)
        }
        number if number == msync => (args[2] as i32 & libc::MS_SYNC != 0)
            .then(|| SyncCall::Mapping(args[0]..args[0].saturating_add(args[1]))),
        _ => match file() {
            Ok(file) if file.dev() != device => None,
            Ok(file) if file.is_dir() => Some(SyncCall::Directory),
            _ => Some(SyncCall::File),
        },
    }
}
