//! `--damage`: bit rot and stale blocks.

use super::{faulttest, report};
use crate::support::Scratch;

/// Each file has its value and a checksum. The run adds one to the value.
const SETUP: &str = r#"echo "1 $(echo 1 | cksum)" >f"#;
const VERIFY: &str = r#"read -r n sum <f && [ "$sum" = "$(echo $n | cksum)" ]"#;
const TRUST: &str = "read -r n sum <f";

/// The kinds of damage after which a reader gives a wrong value, where it should refuse the file.
fn undetected(run_reads: &str, check_reads: &str) -> Vec<String> {
    let run = format!(
        r#"{run_reads} && n=$((n + 1)) && echo "$n $(echo $n | cksum)" | dd of=f conv=notrunc,fsync"#
    );
    let check = format!(
        r#"[ -z "$PLATTERFS_DAMAGE" ] || [ $PLATTERFS_STATUS != 0 ] || ! {{ {check_reads}; }} || [ $n = 2 ]"#
    );
    let report = report(faulttest(&Scratch::new(), SETUP, &run, &check).arg("--damage"), 1);
    report["findings"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["damage"]["kind"].as_str().unwrap().into())
        .collect()
}

#[test]
fn a_checksum_catches_rot_but_not_a_stale_block() {
    assert_eq!(undetected(VERIFY, VERIFY), ["stale"]);
    let mut kinds = undetected(TRUST, TRUST);
    kinds.sort();
    assert_eq!(kinds, ["rot", "rot-before-run", "stale"]);
}
