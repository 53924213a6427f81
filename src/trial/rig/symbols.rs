//! What a program's file says of an address in its code: the function's name, and the layout of its frame.
//!
//! binutils reads the file. Each answer takes a process, and most calls of a run share their frames, so answers are
//! kept. Ask only once the run is over: the file may lie in the run's mount.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use rangemap::RangeMap;
use rustc_hash::FxHashMap;

use super::procfs::hexadecimal;
use crate::text::{Escaped, shown};

const SEARCHED_PROLOGUE_BYTES: u64 = 64;

/// An address within a call instruction, as its ELF file counts addresses.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct CallSite {
    pub file: Arc<Path>,
    pub address: u64,
}

/// Where a function keeps the address to which it returns.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FrameLayout {
    /// The frame ends `bytes` above the stack pointer, and has the address `depth` below that end.
    Sized { bytes: u64, depth: u64 },
    /// The frame is found through a register, such as the frame pointer.
    ByRegister { function: u64 },
}

#[derive(Default)]
pub struct Symbols {
    prologues: FxHashMap<CallSite, u64>,
    names: FxHashMap<CallSite, String>,
    layouts: FxHashMap<Arc<Path>, RangeMap<u64, FrameLayout>>,
}

impl Symbols {
    /// `function (source:line)`, or as much of that as the file has.
    pub fn name(&mut self, site: &CallSite) -> String {
        self.names.entry(site.clone()).or_insert_with_key(name_of).clone()
    }

    pub fn layout(&mut self, site: &CallSite) -> Option<FrameLayout> {
        let layouts = self.layouts.entry(site.file.clone()).or_insert_with_key(|file| layouts_of(file));
        layouts.get(&site.address).copied()
    }

    /// How much of the stack the function that starts at `address` takes at least, below its return address.
    pub fn prologue_bytes(&mut self, file: &Arc<Path>, address: u64) -> u64 {
        *self.prologues.entry(CallSite { file: file.clone(), address }).or_insert_with_key(prologue_bytes_of)
    }
}

/// Nothing if the program is missing.
fn output_of(command: &mut Command) -> Vec<u8> {
    command.env("LC_ALL", "C").output().map(|output| output.stdout).unwrap_or_default()
}

fn name_of(CallSite { file, address }: &CallSite) -> String {
    let place = format!("{}+{address:#x}", shown(file.file_name().unwrap_or_default()));
    let output = output_of(Command::new("addr2line").arg("-Cfe").arg(&**file).arg(format!("{address:#x}")));
    match Vec::from_iter(output.split(|&byte| byte == b'\n'))[..] {
        [function, source, ..] if function != b"??" => {
            // A note such as " (discriminator 1)" may follow the line's number.
            let note = source.windows(2).rposition(|pair| pair == b" (").filter(|_| source.ends_with(b")"));
            let source = &source[..note.unwrap_or(source.len())];
            let source = Path::new(OsStr::from_bytes(source)).file_name().unwrap_or_default().as_bytes();
            let has_line = !source.starts_with(b"??") && !source.ends_with(b":?");
            format!("{} ({})", Escaped(function), if has_line { Escaped(source).to_string() } else { place })
        }
        _ => place,
    }
}

/// Adds up the pushes and the subtractions from the stack pointer with which an x86 function starts.
fn prologue_bytes_of(CallSite { file, address }: &CallSite) -> u64 {
    let mut objdump = Command::new("objdump");
    objdump.args(["-d", "--no-show-raw-insn"]).arg(format!("--start-address={address}"));
    objdump.arg(format!("--stop-address={}", address + SEARCHED_PROLOGUE_BYTES)).arg(&**file);
    let listing = String::from_utf8_lossy(&output_of(&mut objdump)).into_owned();
    let instructions = listing.lines().filter_map(|line| Some(line.split_once(":\t")?.1));
    let sizes =
        instructions.map_while(|instruction| match Vec::from_iter(instruction.split_whitespace())[..] {
            ["push", _] => Some(8),
            ["sub", operands] if operands.ends_with(",%rsp") => {
                hexadecimal(operands.strip_prefix('$')?.strip_suffix(",%rsp")?)
            }
            // The compiler mixes other work into the prologue, which ends at the first branch.
            [name, ..] if !["j", "call", "ret"].iter().any(|branch| name.starts_with(branch)) => Some(0),
            _ => None,
        });
    sizes.take_while(|&bytes| bytes <= u32::MAX.into()).sum()
}

/// Reads the file's call frame information. readelf prints a heading for each function, and then a row for each
/// address at which the layout changes. `CFA` is the frame's end, and `ra` the place of the return address:
///
/// ```text
/// 00000088 000000000000001c 0000005c FDE cie=00000030 pc=0000000000001139..0000000000001154
///    LOC           CFA      rbp   ra
/// 000000000000113a rsp+16   c-16  c-8
/// ```
fn layouts_of(file: &Path) -> RangeMap<u64, FrameLayout> {
    let table = output_of(Command::new("readelf").arg("--debug-dump=frames-interp").arg(file));
    let (mut layouts, mut function) = (RangeMap::new(), 0..0);
    for line in String::from_utf8_lossy(&table).lines() {
        let row = match Vec::from_iter(line.split_whitespace())[..] {
            [_, _, _, "CIE", ..] => {
                function = 0..0;
                None
            }
            [_, _, _, "FDE", _, range] => {
                let ends = range.trim_start_matches("pc=").split_once("..");
                let range = ends.and_then(|(start, end)| Some(hexadecimal(start)?..hexadecimal(end)?));
                function = range.unwrap_or_default();
                // A function that never moves the stack pointer has no rows.
                Some((function.start, cfg!(target_arch = "x86_64").then_some((8, 8))))
            }
            [address, end, .., place] => hexadecimal(address).map(|address| {
                let bytes = end.trim_start_matches('r').strip_prefix("sp+").and_then(|it| it.parse().ok());
                (address, bytes.zip(place.strip_prefix("c-").and_then(|it| it.parse().ok())))
            }),
            _ => None,
        };
        if let Some((address, sizes)) = row.filter(|(address, _)| function.contains(address)) {
            let otherwise = FrameLayout::ByRegister { function: function.start };
            let layout = sizes.map_or(otherwise, |(bytes, depth)| FrameLayout::Sized { bytes, depth });
            layouts.insert(address..function.end, layout);
        }
    }
    layouts
}
