//! `--offset` and `--sizelimit`, for every command that takes a disk.

use crate::fs::attach::{DriveOptions, Span};
use crate::units::parse_size;

#[derive(clap::Args, Clone, Copy)]
pub struct SpanArgs {
    /// Where the disk starts, in an image or a device that has partitions
    #[arg(long, value_name = "BYTES", value_parser = parse_size, global = true)]
    offset: Option<u64>,
    /// How far it reaches from there, by default to the end
    #[arg(long, value_name = "BYTES", value_parser = parse_size, global = true)]
    sizelimit: Option<u64>,
}

impl SpanArgs {
    /// For a command that has no `-o`.
    pub fn drive_options(self) -> DriveOptions {
        let span = Span { offset_bytes: self.offset.unwrap_or(0), limit_bytes: self.sizelimit.unwrap_or(0) };
        DriveOptions { span, ..DriveOptions::default() }
    }

    /// The words of `-o`, and then those that say the same as these flags.
    pub fn after(self, options: &[String]) -> Vec<String> {
        let flags = [("offset", self.offset), ("sizelimit", self.sizelimit)];
        let words = flags.into_iter().filter_map(|(key, bytes)| Some(format!("{key}={}", bytes?)));
        options.iter().cloned().chain(words).collect()
    }
}
