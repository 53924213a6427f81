//! Turns traces into one page of charts, or into SVG files. Neither has a script or fetches anything.
//!
//! A chart draws each of its pixels at most once, so the page stays small however long the traces
//! are. Traces appear side by side, on the same scales wherever that leaves both legible.

pub mod units;
mod svg;
mod run;
mod summary;
mod sketch;
mod head_path;
mod disk_map;
mod spread;
mod replay;
mod hit_rate;
mod slide;
mod page;
mod zigzag;

pub use page::{render, slides};
pub use run::TracedRun;
pub use zigzag::schedule_slide;
