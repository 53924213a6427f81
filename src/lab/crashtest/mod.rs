//! lab/crashtest
