//! lab/compare
