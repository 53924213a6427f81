//! lab/report
