//! Notices that a file was truncated, even if it has grown to its old length since.
//!
//! The canary is a random word in a private copy of one page of the file. Linux discards such a copy
//! when a truncation removes the whole page, and at no other time. The address then faults, or shows
//! the file's new bytes. Only system calls touch it, so a fault is EFAULT and never SIGBUS.

use std::fs::File;
use std::io::{self, Read, Write};

use memmap2::{MmapMut, MmapOptions};
use nix::errno::Errno;

pub struct Canary {
    page: MmapMut,
    word: u32,
}

impl Canary {
    /// Watches the page of `file` that has the word at `offset`. The file is not changed.
    pub fn new(file: &File, offset: u64) -> io::Result<Self> {
        assert!(offset.is_multiple_of(align_of::<u32>() as u64));
        // SAFETY: the map is private, and only the kernel reads or writes it.
        let mut page = unsafe { MmapOptions::new().offset(offset).len(size_of::<u32>()).map_copy(file) }?;
        // A file that has grown again holds zeros, so the word is never 0.
        let word = fastrand::u32(1..);
        // The word goes through a pipe so that the kernel stores it. A store of ours could raise SIGBUS.
        let (mut output, mut input) = io::pipe()?;
        input.write_all(&word.to_ne_bytes())?;
        output.read_exact(&mut page)?;
        let canary = Self { page, word };
        canary.compare()?;
        Ok(canary)
    }

    /// Whether the page has been part of the file all along.
    pub fn is_alive(&self) -> bool {
        self.compare().is_ok()
    }

    /// A requeue of no waiters is the cheapest system call that compares a word of memory.
    fn compare(&self) -> nix::Result<libc::c_long> {
        let (address, operation) = (self.page.as_ptr(), libc::FUTEX_CMP_REQUEUE | libc::FUTEX_PRIVATE_FLAG);
        // SAFETY: the word is aligned and stays mapped while `self` lives. The kernel only reads it.
        Errno::result(unsafe {
            libc::syscall(libc::SYS_futex, address, operation, 0, 0usize, address, self.word)
        })
    }
}
