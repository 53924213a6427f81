//! Traces that earlier releases wrote give the figures that they gave then. `tests/images/make-trace` made them.

use std::fs;
use std::path::Path;

use crate::support::{Run, platterfs};

#[test]
fn the_trace_of_each_release_is_read_whole() {
    for name in ["v1-early", "v1-late"] {
        let trace = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/images/{name}.trace"));
        let page = platterfs().arg("report").arg(&trace).args(["-o", "/dev/stdout"]).succeeds();
        let figures = fs::read_to_string(trace.with_extension("figures")).unwrap();
        assert_eq!(figures.lines().count(), 5);
        for expected in figures.lines() {
            assert!(page.contains(&format!("{expected}<")), "{name}: no {expected:?}");
        }
        assert!(!page.contains("unknown event") && !page.contains("cut short"), "{name}");
    }
}
