//! The stack of a thread that waits in a system call.
//!
//! A thread that waits for FUSE cannot be stopped for a debugger, but procfs shows its stack pointer and its memory.
//! The stack is searched for return addresses: words that point just past a call instruction. That needs no frame
//! pointers, but can also find one that an earlier call left behind. binutils' addr2line turns them into names.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use crate::harness::group::wait_until;
use crate::text::{Escaped, shown};

const SEARCHED_BYTES: usize = 128 << 10;
const MAX_FRAMES: usize = 24;
/// A caller goes to sleep just after it has sent its request.
const SLEEP_LIMIT: Duration = Duration::from_secs(2);
/// `e_type` of a program that is loaded at the addresses in its file, and where the ELF header has it.
const FIXED_ADDRESSES: (u16, u64) = (2, 16);

/// An address within a call instruction, as its ELF file counts addresses.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct CallSite {
    file: PathBuf,
    address: u64,
}

/// An executable mapping, and where its file's header is mapped.
struct CodeRegion<'a> {
    addresses: Range<u64>,
    file: &'a str,
    base: u64,
}

fn hexadecimal(text: &str) -> Option<u64> {
    u64::from_str_radix(text.trim_start_matches("0x"), 16).ok()
}

/// Innermost first. `None` if procfs does not show the thread.
pub fn capture(thread_id: u32) -> Option<Vec<CallSite>> {
    let (path, mut call) = (|name| format!("/proc/{thread_id}/{name}"), String::new());
    wait_until(SLEEP_LIMIT, || {
        call = fs::read_to_string(path("syscall")).unwrap_or_default();
        !call.starts_with("running")
    });
    let mut registers = call.split_whitespace().rev().map(hexadecimal);
    let (counter, stack_pointer) = (registers.next()??, registers.next()??);
    let (memory, maps) = (File::open(path("mem")).ok()?, fs::read(path("maps")).ok()?);
    let maps = String::from_utf8_lossy(&maps);
    let regions = code_regions(&maps);
    let mut stack = vec![0; SEARCHED_BYTES];
    let length = memory.read_at(&mut stack, stack_pointer).ok()?;
    let words = stack[..length].as_chunks().0.iter().map(|&word| usize::from_ne_bytes(word) as u64);
    let sites = [counter].into_iter().chain(words).enumerate().filter_map(|(index, address)| {
        let region = regions.iter().find(|region| region.addresses.contains(&address))?;
        let (mut code, mut kind) = ([0; 8], [0; 2]);
        memory.read_exact_at(&mut code, address - 8).ok()?;
        (index == 0 || ends_in_call(code)).then_some(())?;
        memory.read_exact_at(&mut kind, region.base + FIXED_ADDRESSES.1).ok()?;
        let base = if u16::from_ne_bytes(kind) == FIXED_ADDRESSES.0 { 0 } else { region.base };
        Some(CallSite { file: region.file.into(), address: address.checked_sub(base + 1)? })
    });
    Some(sites.take(MAX_FRAMES).collect())
}

fn code_regions(maps: &str) -> Vec<CodeRegion<'_>> {
    let mut base = 0;
    let regions = maps.lines().filter_map(|line| {
        let (fields, file) = line.split_at(line.find('/')?);
        let [range, access, offset, ..] = Vec::from_iter(fields.split(' '))[..] else { return None };
        let (start, end) = range.split_once('-')?;
        let addresses = hexadecimal(start)?..hexadecimal(end)?;
        if hexadecimal(offset)? == 0 {
            base = addresses.start;
        }
        access.contains('x').then_some(CodeRegion { addresses, file, base })
    });
    regions.collect()
}

fn ends_in_call(code: [u8; 8]) -> bool {
    if cfg!(target_arch = "aarch64") {
        // BL, or BLR with any register.
        let instruction = u32::from_le_bytes([code[4], code[5], code[6], code[7]]);
        return instruction >> 26 == 0b10_0101 || instruction & 0xffff_fc1f == 0xd63f_0000;
    }
    // On x86, E8 and a 32-bit distance, or FF /2 with any of its lengths of operand.
    code[3] == 0xe8 || [1, 2, 4, 5, 6].into_iter().any(|at| code[at] == 0xff && code[at + 1] >> 3 & 7 == 2)
}

impl CallSite {
    /// `function (source:line)`, or as much of that as the file has.
    pub fn describe(&self) -> String {
        let module = shown(self.file.file_name().unwrap_or_default());
        let place = format!("{module}+{:#x}", self.address);
        let mut command = Command::new("addr2line");
        let output = command.arg("-Cfe").arg(&self.file).arg(format!("{:#x}", self.address)).output();
        let output = output.map(|output| output.stdout).unwrap_or_default();
        match Vec::from_iter(output.split(|&byte| byte == b'\n'))[..] {
            [function, source, ..] if function != b"??" => {
                let source = Path::new(OsStr::from_bytes(source)).file_name().unwrap_or_default().as_bytes();
                let has_line = !source.starts_with(b"??") && !source.ends_with(b":?");
                format!(
                    "{} ({})",
                    Escaped(function),
                    if has_line { Escaped(source).to_string() } else { place }
                )
            }
            _ => place,
        }
    }
}
