//! Seeded tests that say how to run a failure again.
//!
//! The integration tests include this file too, so it uses nothing else of the crate.

/// Runs `case` for each seed, or for the one in `PLATTERFS_SEED`, and names the seed that fails.
pub fn for_seeds(seeds: std::ops::Range<u64>, case: impl Fn(u64)) {
    struct Replay(u64);
    impl Drop for Replay {
        fn drop(&mut self) {
            if std::thread::panicking() {
                let test = std::thread::current().name().unwrap_or_default().to_owned();
                let target = if env!("CARGO_CRATE_NAME") == "it" { "--test it" } else { "--lib" };
                eprintln!(
                    "replay: PLATTERFS_SEED={} cargo test {target} -- --include-ignored {test}",
                    self.0
                );
            }
        }
    }
    let chosen = std::env::var("PLATTERFS_SEED").ok().map(|seed| seed.parse::<u64>().unwrap());
    for seed in chosen.map_or(seeds, |seed| seed..seed + 1) {
        let _replay = Replay(seed);
        case(seed);
    }
}
