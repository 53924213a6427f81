//! platterfs behaves as ext4: by our own suite, by `compare`, and by test programs from elsewhere.

mod volume;
mod suite;
mod compare;
mod hangs;
mod outside;
mod limits;
mod workloads;
