//! A report of real mounts, in a real browser: `chromium` on PATH, or the program that `$CHROMIUM` names.

use std::fs;
use std::process::Command;

use serde::Deserialize;

use crate::support::{Disk, Run, Scratch};

const MARKUP: &str = r#""'><img src=x onerror=alert(1)><script>&amp; é"#;

/// What `probe.html` finds.
#[derive(Debug, Deserialize)]
struct Found {
    tags: Vec<String>,
    fetched: Vec<String>,
    heading: String,
    files: Vec<String>,
    charts: usize,
    side_by_side: bool,
    colours: Vec<String>,
    kinds: Vec<String>,
    colliding_labels: Vec<String>,
    /// Brightnesses, from 0 to 1.
    background: f64,
    label: f64,
    overflows_at: Vec<u32>,
}

fn look(scratch: &Scratch, is_dark: bool) -> Found {
    fs::write(scratch.join("probe.html"), include_str!("probe.html")).unwrap();
    let mut browser = Command::new(std::env::var_os("CHROMIUM").unwrap_or("chromium".into()));
    browser.args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]);
    browser.args(["--disable-background-networking", "--disable-component-update"]);
    browser.args(["--allow-file-access-from-files", "--dump-dom"]);
    browser.args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
    browser.arg(format!("--blink-settings=preferredColorScheme={}", u8::from(!is_dark)));
    browser.arg(format!("--user-data-dir={}", scratch.join(format!("profile-{is_dark}")).display()));
    let dom = browser.arg(format!("file://{}", scratch.join("probe.html").display())).succeeds();
    let found =
        dom.split_once(r#"<pre id="found">"#).and_then(|(_, rest)| rest.split_once("</pre>")).unwrap().0;
    serde_json::from_str(&html_escape::decode_html_entities(found))
        .unwrap_or_else(|error| panic!("{error}: {dom}"))
}

#[test]
fn the_page_is_legible_in_light_and_dark_and_names_stay_text() {
    let disk = Disk::new("--size 64M");
    for (trace, work) in [
        ("<b>write", r#"mkdir d; seq 500000 >"d/$0"; cp -r /usr/include/linux/net* d"#),
        ("read", "cat d/*é"),
    ] {
        let mount = disk.mount(&format!("profile=hdd,clock=virtual,trace={trace}"));
        mount.sh(work).arg(MARKUP).succeeds();
        mount.unmount();
    }
    disk.scratch.sh("platterfs report '<b>write' read -o report.html").succeeds();

    for is_dark in [false, true] {
        let found = look(&disk.scratch, is_dark);
        assert_eq!(found.heading, "<b>write beside read");
        let marked_up = found.files.iter().filter(|file| **file == format!("d/{MARKUP}"));
        assert_eq!(marked_up.count(), 2, "{found:#?}");
        assert!(!found.tags.iter().any(|tag| ["script", "img", "b"].contains(&tag.as_str())), "{found:#?}");
        assert!(found.fetched.is_empty(), "{found:#?}");
        assert!(found.charts == 2 * 5 && found.side_by_side, "{found:#?}");
        assert!(found.kinds.len() >= 4 && found.colours.len() == found.kinds.len(), "{found:#?}");
        assert!(found.colliding_labels.is_empty() && found.overflows_at.is_empty(), "{found:#?}");
        assert_eq!(found.background < 0.5, is_dark, "{found:#?}");
        assert!((found.background - found.label).abs() > 0.5, "{found:#?}");
    }
}
