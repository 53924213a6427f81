//! The drive's options, as a mount shows them.

use std::time::Instant;

use crate::support::{Disk, Run};

const WORK: &str = "mkdir d; seq 50000 >d/numbers; sync d/numbers";

#[test]
fn disk_time_is_the_delay_for_each_cylinder() {
    for (options, seconds_a_cylinder) in
        [("", 0.0), ("seek-delay=500", 0.0005), ("seek-delay=1h,clock=virtual", 3600.0)]
    {
        let disk = Disk::new("--size 8M");
        let began = Instant::now();
        let mount = disk.mount(&format!("commit=600,{options}"));
        mount.sh(WORK).succeeds();
        let stats: serde_json::Value =
            serde_json::from_str(&mount.command("stats").arg("--json").succeeds()).unwrap();
        let [seconds, cylinders] =
            ["disk_seconds", "cylinders_travelled"].map(|name| stats[name].as_f64().unwrap());
        assert!(
            cylinders > 0.0 && (seconds - cylinders * seconds_a_cylinder).abs() < 1e-6,
            "{options}: {stats}"
        );
        assert!(options.contains("virtual") || began.elapsed().as_secs_f64() >= seconds);
        mount.unmount();
    }
}

#[test]
fn every_scheduler_serves_programs_that_run_at_once() {
    for scheduler in ["fcfs", "sstf", "scan", "look", "cscan", "clook"] {
        let disk = Disk::new("--size 32M");
        let options = format!("seek-delay=5,scheduler={scheduler}");
        for job in ["mkdir $n; seq $n 20000 >$n/f; sync $n/f", "seq $n 20000 | cmp - $n/f"] {
            let mount = disk.mount(&options);
            mount.sh(&format!("seq 8 | xargs -P 8 -n 1 sh -ec 'n=$0; {job}'")).succeeds();
            mount.unmount();
        }
        disk.assert_clean();
    }
}
