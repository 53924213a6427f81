//! Runs the commands of `docs/crashtest.md` and `docs/fault.md`, which must print what those pages show.

use crate::support::{Run, Scratch};

const PAGES: &str =
    concat!(include_str!("../../../docs/crashtest.md"), include_str!("../../../docs/fault.md"));

#[test]
fn the_pages_on_crashes_show_what_their_commands_print() {
    let blocks: Vec<_> = PAGES.split("```").skip(1).step_by(2).collect();
    let shown =
        blocks.windows(2).filter_map(|pair| pair[0].strip_prefix("sh\n").zip(pair[1].strip_prefix("text\n")));
    let (script, expected): (String, String) = shown.unzip();
    assert_eq!(script.matches("\ntry").count(), 3, "the walk-through was not found");
    assert!(script.contains("platterfs faulttest") && script.contains("platterfs powercut"), "{script}");
    let scratch = Scratch::new();
    let output = scratch.sh(&script).env("TMPDIR", scratch.path()).succeeds();
    // The kept images have random names.
    let plain = |text: &str| -> Vec<String> {
        text.lines()
            .map(|line| {
                line.split_once('/')
                    .filter(|_| line.contains("platterfs-crash.") || line.contains("platterfs-fault."))
                    .map_or(line, |parts| parts.0)
                    .into()
            })
            .collect()
    };
    assert_eq!(plain(&output), plain(&expected), "{output}");
}

#[test]
#[ignore = "it starts Redis some hundred times"]
fn soak_the_example_of_a_server_gives_its_verdicts() {
    let script = PAGES
        .split("```sh")
        .find(|block| block.contains("redis-server"))
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    let without_repair = Vec::from_iter(script.lines().filter(|line| !line.contains("--recover"))).join("\n");
    for (script, policy, code) in
        [(script, "always", 0), (script, "everysec", 1), (&without_repair, "always", 1)]
    {
        let scratch = Scratch::new();
        scratch.sh(script).env("POLICY", policy).env("TMPDIR", scratch.path()).run().exits(code);
    }
}
