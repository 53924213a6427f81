//! Turns traces into one page of charts. The page has no script and fetches nothing.
//!
//! A chart draws each of its pixels at most once, so the page stays small however long the traces
//! are. Traces appear side by side, on the same scales wherever that leaves both legible.

mod units;
mod svg;
mod run;
mod summary;
mod sketch;
mod head_path;
mod disk_map;
mod spread;
mod replay;
mod hit_rate;
mod page;

pub use page::render;
pub use run::TracedRun;
