//! The commands of `docs/lab.md`, as an ordinary user. They must show what the page's questions say they do.

use crate::support::{OrdinaryUser, Run};

const NEXT_EXERCISE: &str = "--- next exercise";

#[test]
fn the_lab_runs_and_bears_out_its_questions() {
    let commands = |section: &str| -> String {
        section.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap()).collect()
    };
    let sections: Vec<String> = include_str!("../../../docs/lab.md").split("\n## ").map(commands).collect();
    let output = OrdinaryUser::new().sh(&sections.join(&format!("echo {NEXT_EXERCISE}\n"))).succeeds();
    let [_, seek, order, file, cache, journal, bits] = output.split(NEXT_EXERCISE).collect::<Vec<_>>()[..]
    else {
        panic!("the lab does not have six exercises:\n{output}");
    };

    let milliseconds = |line: &str| match line.rsplit(' ').collect::<Vec<_>>()[..] {
        [unit, time, ..] => time.parse::<f64>().unwrap() * if unit == "s." { 1000.0 } else { 1.0 },
        _ => panic!("no time in {line}"),
    };
    let times: Vec<f64> = seek.lines().filter(|line| line.starts_with("In all")).map(milliseconds).collect();
    assert!(times[1] > 5.0 * times[0], "{seek}");

    assert_eq!(order.matches("total").count(), 6, "{order}");
    assert!(file.contains("links 2 -> 1") && file.matches(": freed").count() == 1, "{file}");
    let (first, second) = cache.split_once("cache hit rate").unwrap();
    assert!(first.contains("read x 100") && second.contains("In all: 0 reads"), "{cache}");
    let read = Vec::from_iter(bits.lines().filter(|line| line.starts_with("pay") || line.starts_with("cat")));
    assert_eq!(
        read,
        ["pay 100 Dollars", "pay 100 doughnu", "pay 100 dollars", "cat: mnt/bill: Input/output error"]
    );
    assert!(bits.matches(": clean").count() == 2 && bits.matches("/bill: ").count() == 3, "{bits}");
    assert!(journal.contains("in a checkpoint") && journal.contains("carries"), "{journal}");
    assert!(
        journal.contains("mnt/kept") && !journal.contains("mnt/lost") && journal.contains("clean"),
        "{journal}"
    );
}
