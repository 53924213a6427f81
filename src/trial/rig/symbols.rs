//! What a program's file says of an address in its code: the function's name, and the layout of its frame.
//!
//! Most calls of a run share their frames, so answers are kept.
//! Ask only once the run is over: the file may lie in the run's mount.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use addr2line::Loader;
use addr2line::gimli::{self, BaseAddresses, CfaRule, CieOrFde, NativeEndian, RegisterRule, UnwindSection};
use object::{Object, ObjectSection};
use rangemap::RangeMap;
use rustc_hash::FxHashMap;

use super::procfs::hexadecimal;
use crate::text::shown;

const SEARCHED_PROLOGUE_BYTES: u64 = 64;
const STACK_POINTER: gimli::Register =
    if cfg!(target_arch = "aarch64") { gimli::AArch64::SP } else { gimli::X86_64::RSP };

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
    loaders: FxHashMap<Arc<Path>, Option<Loader>>,
    layouts: FxHashMap<Arc<Path>, RangeMap<u64, FrameLayout>>,
}

impl Symbols {
    /// `function (source:line)`, or as much of that as the file has.
    pub fn name(&mut self, CallSite { file, address }: &CallSite) -> String {
        let place = format!("{}+{address:#x}", shown(file.file_name().unwrap_or_default()));
        let loader = self.loaders.entry(file.clone()).or_insert_with(|| Loader::new(file).ok());
        match loader
            .as_ref()
            .and_then(|loader| Some((function_at(loader, *address)?, line_at(loader, *address))))
        {
            Some((function, line)) => format!("{} ({})", shown(&function), line.unwrap_or(place)),
            None => place,
        }
    }

    pub fn layout(&mut self, site: &CallSite) -> Option<FrameLayout> {
        let layouts = self
            .layouts
            .entry(site.file.clone())
            .or_insert_with_key(|file| layouts_of(file).unwrap_or_default());
        layouts.get(&site.address).copied()
    }

    /// How much of the stack the function that starts at `address` takes at least, below its return address.
    pub fn prologue_bytes(&mut self, file: &Arc<Path>, address: u64) -> u64 {
        *self.prologues.entry(CallSite { file: file.clone(), address }).or_insert_with_key(prologue_bytes_of)
    }
}

/// The innermost function, if some were inlined.
fn function_at(loader: &Loader, address: u64) -> Option<String> {
    let described =
        || Some(loader.find_frames(address).ok()?.next().ok()??.function?.demangle().ok()?.into());
    described().or_else(|| Some(addr2line::demangle_auto(loader.find_symbol(address)?.into(), None).into()))
}

fn line_at(loader: &Loader, address: u64) -> Option<String> {
    let location = loader.find_location(address).ok()??;
    Some(format!("{}:{}", shown(Path::new(location.file?).file_name()?), location.line?))
}

/// Adds up the pushes and the subtractions from the stack pointer with which an x86 function starts.
/// That is 0 if binutils is missing.
fn prologue_bytes_of(CallSite { file, address }: &CallSite) -> u64 {
    let mut objdump = Command::new("objdump");
    objdump.args(["-d", "--no-show-raw-insn"]).arg(format!("--start-address={address}"));
    objdump.arg(format!("--stop-address={}", address + SEARCHED_PROLOGUE_BYTES)).arg(&**file);
    let output = objdump.output().map(|output| output.stdout).unwrap_or_default();
    let listing = String::from_utf8_lossy(&output);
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

/// Reads the file's call frame information, of which Go's programs have only the kind that is meant for debuggers.
fn layouts_of(file: &Path) -> Option<RangeMap<u64, FrameLayout>> {
    let (bytes, mut layouts) = (std::fs::read(file).ok()?, RangeMap::new());
    let object = object::File::parse(&*bytes).ok()?;
    let section =
        |name| object.section_by_name(name).and_then(|it| Some((it.address(), it.uncompressed_data().ok()?)));
    if let Some((address, data)) = section(".eh_frame") {
        add_layouts(&mut layouts, &gimli::EhFrame::new(&data, NativeEndian), address);
    }
    if let Some((address, data)) = section(".debug_frame") {
        add_layouts(&mut layouts, &gimli::DebugFrame::new(&data, NativeEndian), address);
    }
    Some(layouts)
}

/// Each function has a row for every stretch of its code in which the layout stays the same.
fn add_layouts<R: gimli::Reader, S: UnwindSection<R>>(
    layouts: &mut RangeMap<u64, FrameLayout>,
    section: &S,
    address: u64,
) {
    let (bases, mut context) = (BaseAddresses::default().set_eh_frame(address), gimli::UnwindContext::new());
    let mut entries = section.entries(&bases);
    while let Ok(Some(entry)) = entries.next() {
        let CieOrFde::Fde(function) = entry else { continue };
        let Ok(function) = function.parse(S::cie_from_offset) else { continue };
        let Ok(mut rows) = function.rows(section, &bases, &mut context) else { continue };
        while let Ok(Some(row)) = rows.next_row() {
            let layout = match (row.cfa(), row.register(function.cie().return_address_register())) {
                (
                    &CfaRule::RegisterAndOffset { register: STACK_POINTER, offset: bytes @ 0.. },
                    Some(RegisterRule::Offset(place)),
                ) => FrameLayout::Sized { bytes: bytes.unsigned_abs(), depth: place.unsigned_abs() },
                _ => FrameLayout::ByRegister { function: function.initial_address() },
            };
            if row.start_address() < row.end_address() {
                layouts.insert(row.start_address()..row.end_address(), layout);
            }
        }
    }
}
