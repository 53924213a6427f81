//! Everything that exists only to get round a limit of FUSE or of the kernel. Skip it on a first reading.
//!
//! platterfs needs Linux 5.11, and was measured on 6.18. "All" means every version from the one to the other.
//! No part asks for the kernel's version: each is also correct on a kernel that lacks its limit.
//!
//! | part | the limit that it answers | Linux | see, in Linux |
//! | --- | --- | --- | --- |
//! | [`follow`] | The scheduler wakes a reader on an idle CPU, which is slower than sharing the caller's. | all | `select_idle_sibling` |
//! | [`forgets`] | FORGET has no reply and a queue of its own, so later requests overtake it. | all | `fuse_dev_do_read` |
//! | [`size`] | No notification sets a size: INVAL_INODE leaves it, and STORE only raises it. | all | `fuse_notify` |
//! | [`mapped`] | No request announces a mapping, or a store through it. | all | `fuse_page_mkwrite` |
//! | [`calls`] | A request does not name its system call. | all | `fuse_in_header` |
//! | [`procfs`] | Nor does it carry the caller's capabilities. | all | `fuse_in_header` |
//! | [`procfs`] | Nor does it list the caller's groups. | all; from 6.3 a create can carry one | `FUSE_CREATE_SUPP_GROUP` |
//! | [`implicit`] | The kernel's own SETATTR and REMOVEXATTR look like a program's. | all | `file_remove_privs`, `fuse_do_truncate` |
//! | [`implicit`] | A reply to WRITE cannot say that the mode has changed. | all | `fuse_write_out` |
//! | [`timeouts`] | A notification is lost if it overtakes the reply that it outdates. | all | `fuse_reverse_inval_inode` |
//! | [`listings`] | A listing does not say whether its caller will stat the files. | all | `fuse_use_readdirplus` |
//! | [`names`] | The kernel decides to create from its own cache of missing names. | all | `lookup_open` |
//! | [`refused`] | The bytes of a refused write stay in the kernel's pages. | all in a mapping; for reads, newer ones | `fuse_send_write_pages` |
//! | [`protected`] | The kernel does not know that a file is immutable or append-only. | all | `fuse_permission` |
//! | [`synchronous`] | No FSYNC follows a copy or an fallocate through an `O_SYNC` descriptor. | all | `fuse_copy_file_range` |
//! | [`writeback`] | The writeback cache reports a lost page to one close, which may be a reader's. | all | `fuse_flush` |
//! | [`syncs`] | A sync does not wait for mapped pages, and the host's every sync waits for ours. | 6.18 on | `fuse_sync_fs` |
//! | [`block_device`] | Only a mount on a block device is told of syncs. | until `FUSE_HAS_SYNCFS` | `fuse_fill_super_common` |
//! | [`guardian`] | A notification cannot be killed, and keeps the connection open. | all | `fuse_reverse_inval_inode` |
//!
//! Invariant: `fs` knows of none of this, beyond the two calls of [`Kernel`](crate::fs::Kernel),
//! [`Caller::writes_mapping`](crate::fs::Caller::writes_mapping) and `Options::kernel_caches_writes`.

pub mod block_device;
mod detached;
pub mod calls;
pub mod follow;
mod forgets;
pub mod guardian;
mod implicit;
pub mod listings;
pub mod mapped;
mod names;
pub mod procfs;
mod protected;
pub mod refused;
mod scheduler;
pub mod size;
pub mod syncs;
mod synchronous;
pub mod timeouts;
pub mod writeback;
