//! The stack of a thread that waits in a system call.
//!
//! A thread that waits for FUSE cannot be stopped for a debugger, but procfs shows its stack pointer and its memory.
//! While it waits, the stack is searched for return addresses: words that point just past a call instruction. Earlier
//! calls leave such words behind in uninitialised variables. So once the run is over, the layouts of the frames
//! pick out the ones that were live.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use super::procfs::{BlockedCall, file_mappings};
use super::symbols::{CallSite, FrameLayout, Symbols};
use crate::proc;

const SEARCHED_BYTES: usize = 128 << 10;
const MAX_RETURN_ADDRESSES: usize = 200;
const MAX_FRAMES: usize = 24;
const WORD_BYTES: u64 = size_of::<usize>() as u64;
/// `e_type` of a program that is loaded at the addresses in its file, and where the ELF header has it.
const FIXED_ADDRESSES: (u16, u64) = (2, 16);

pub struct Stack {
    system_call: CallSite,
    pointer: u64,
    /// Innermost first, stale ones included.
    returns: Vec<ReturnAddress>,
}

struct ReturnAddress {
    site: CallSite,
    /// Where on the stack it lies.
    slot: u64,
    /// The word below it, in which a function with a frame pointer saves its caller's.
    saved_frame_pointer: u64,
    /// The function that was called, as the site's file counts addresses, unless the call went through a pointer.
    callee: Option<u64>,
}

/// An executable mapping, and how far its addresses are from those in its file.
struct CodeRegion {
    addresses: Range<u64>,
    file: Arc<Path>,
    bias: u64,
}

impl Stack {
    /// `None` if procfs does not show the thread.
    pub fn capture(thread_id: u32) -> Option<Self> {
        let BlockedCall { stack_pointer: pointer, program_counter, .. } = BlockedCall::of(thread_id)?;
        let memory = File::open(proc::path(thread_id, "mem")).ok()?;
        let regions = code_regions(thread_id, &memory)?;
        let site_before = |address: u64| {
            let region = regions.iter().find(|region| region.addresses.contains(&address))?;
            Some(CallSite { file: region.file.clone(), address: address.checked_sub(region.bias + 1)? })
        };
        let mut bytes = vec![0; SEARCHED_BYTES];
        let length = memory.read_at(&mut bytes, pointer).ok()?;
        let words = bytes[..length].as_chunks().0;
        let word = |index: usize| usize::from_ne_bytes(words[index]) as u64;
        let returns = (0..words.len()).filter_map(|index| {
            let (site, mut code) = (site_before(word(index))?, [0; 8]);
            memory.read_exact_at(&mut code, word(index) - 8).ok()?;
            Some(ReturnAddress {
                callee: call_at_end(code)?.map(|distance| (site.address + 1).wrapping_add_signed(distance)),
                site,
                slot: pointer + index as u64 * WORD_BYTES,
                saved_frame_pointer: index.checked_sub(1).map_or(0, word),
            })
        });
        let returns = returns.take(MAX_RETURN_ADDRESSES).collect();
        Some(Self { system_call: site_before(program_counter)?, pointer, returns })
    }

    /// The names of the frames, innermost first, as far as `main`.
    pub fn frames(&self, symbols: &mut Symbols) -> Vec<String> {
        let mut names = vec![symbols.name(&self.system_call)];
        let (mut site, mut pointer, mut frame_pointer) = (&self.system_call, self.pointer, None);
        while names.len() < MAX_FRAMES && !names[names.len() - 1].starts_with("main (") {
            let above = &self.returns[self.returns.partition_point(|it| it.slot < pointer)..];
            let at = |slot: u64| above.iter().find(|it| it.slot == slot);
            let layout = symbols.layout(site);
            let caller = match layout {
                Some(FrameLayout::Sized { bytes, depth }) => at((pointer + bytes).saturating_sub(depth)),
                // procfs hides the registers. Unless an inner frame has saved the frame pointer, this is a guess: the
                // nearest call beyond the function's own variables that can have been a call of it.
                Some(FrameLayout::ByRegister { function }) => {
                    frame_pointer.and_then(|saved: u64| at(saved.wrapping_add(WORD_BYTES))).or_else(|| {
                        let least = pointer + symbols.prologue_bytes(&site.file, function);
                        let beyond = &above[above.partition_point(|it| it.slot < least)..];
                        let may_call = |it: &&ReturnAddress| {
                            it.slot == least
                                || it.site.file != site.file
                                || it.callee.is_none_or(|callee| callee == function)
                        };
                        beyond.iter().find(may_call).or(beyond.first())
                    })
                }
                None => above.first(),
            };
            let Some(caller) = caller else { break };
            (pointer, frame_pointer) = match layout {
                Some(FrameLayout::Sized { bytes, .. }) => {
                    ((pointer + bytes).max(caller.slot + WORD_BYTES), None)
                }
                _ => (caller.slot + WORD_BYTES, Some(caller.saved_frame_pointer)),
            };
            site = &caller.site;
            names.push(symbols.name(site));
        }
        names
    }
}

fn code_regions(thread_id: u32, memory: &File) -> Option<Vec<CodeRegion>> {
    let mut header = 0;
    let regions = file_mappings(thread_id)?.into_iter().filter_map(|mapping| {
        if mapping.offset == 0 {
            header = mapping.addresses.start;
        }
        let mut kind = [0; 2];
        mapping.is_code.then(|| memory.read_exact_at(&mut kind, header + FIXED_ADDRESSES.1))?.ok()?;
        let bias = if u16::from_ne_bytes(kind) == FIXED_ADDRESSES.0 { 0 } else { header };
        Some(CodeRegion { addresses: mapping.addresses, file: mapping.file.into(), bias })
    });
    Some(regions.collect())
}

/// `None` unless `code` ends in a call. For a direct call, the distance from that end to the function.
fn call_at_end(code: [u8; 8]) -> Option<Option<i64>> {
    let last = u32::from_le_bytes([code[4], code[5], code[6], code[7]]);
    if cfg!(target_arch = "aarch64") {
        // BL and a signed count of instructions from itself, or BLR with any register.
        let direct = (last >> 26 == 0b10_0101).then(|| i64::from((last << 6) as i32 >> 4) - 4);
        return (direct.is_some() || last & 0xffff_fc1f == 0xd63f_0000).then_some(direct);
    }
    // On x86, E8 and a 32-bit distance, or FF /2 with any of its lengths of operand.
    let direct = (code[3] == 0xe8).then_some(i64::from(last as i32));
    let is_indirect = [1, 2, 4, 5, 6].into_iter().any(|at| code[at] == 0xff && code[at + 1] >> 3 & 7 == 2);
    (direct.is_some() || is_indirect).then_some(direct)
}
