//! Discarding, growing, and images on hosts that lack something.

mod discard;
mod resize;
mod hosts;
