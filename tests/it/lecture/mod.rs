//! What a lecturer uses: `explain`, `watch`, `disk schedule`, charts as files, and the lab.

mod explain;
mod watch;
mod schedule;
mod lab;
