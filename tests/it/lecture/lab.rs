//! The commands of `docs/lab.md`, as an ordinary user. They must show what its questions and its answer key say.

use crate::support::{OrdinaryUser, Run};

const NEXT_EXERCISE: &str = "--- next exercise";

fn commands(section: &str) -> String {
    section.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap()).collect()
}

/// Each time in milliseconds, or each percentage. `stats` gives seconds with six decimals.
fn figures(text: &str, is_percentage: bool) -> Vec<f64> {
    let words = Vec::from_iter(text.split_whitespace().map(|word| word.trim_end_matches('.')));
    let figure = |pair: &[&str]| match (pair, is_percentage) {
        ([_, number], true) => number.strip_suffix('%')?.parse().ok(),
        ([number, "ms"], _) => number.parse().ok(),
        ([number, "s"] | ["seconds", number], _) => number.parse().ok().map(|seconds: f64| seconds * 1000.0),
        _ => None,
    };
    words.windows(2).filter_map(figure).collect()
}

/// What is in bold must be in the output, or after `about`, near one of its totals.
fn assert_borne_out(answers: &str, output: &str) {
    let is_total =
        |line: &&str| ["In all", "disk seconds", "cache hit rate"].iter().any(|it| line.starts_with(it));
    let totals = Vec::from_iter(output.lines().filter(is_total)).join("\n");
    assert!(answers.contains("**"), "{answers}");
    for claim in answers.split("**").skip(1).step_by(2) {
        let is_percentage = claim.ends_with('%');
        let holds = match figures(claim, is_percentage)[..] {
            [about] => {
                figures(&totals, is_percentage).iter().any(|found| (found / about - 1.0).abs() <= 0.25)
            }
            _ => output.contains(claim),
        };
        assert!(holds, "the answer key says {claim:?}:\n{output}");
    }
}

#[test]
fn the_lab_runs_and_bears_out_its_questions_and_answers() {
    let [exercises, answers] =
        [include_str!("../../../docs/lab.md"), include_str!("../../../docs/answers.md")]
            .map(|page| Vec::from_iter(page.split("\n## ")));
    assert_eq!(exercises.len(), answers.len());
    let sections =
        Vec::from_iter(exercises.iter().zip(&answers).map(|(it, key)| commands(it) + &commands(key)));
    let output = OrdinaryUser::new().sh(&sections.join(&format!("echo {NEXT_EXERCISE}\n"))).succeeds();
    let [_, seek, order, file, cache, journal, bits] = output.split(NEXT_EXERCISE).collect::<Vec<_>>()[..]
    else {
        panic!("the lab does not have six exercises:\n{output}");
    };

    answers
        .iter()
        .zip(output.split(NEXT_EXERCISE))
        .skip(1)
        .for_each(|(key, output)| assert_borne_out(key, output));

    let totals = seek.lines().filter(|line| line.starts_with("In all"));
    let times = Vec::from_iter(totals.flat_map(|line| figures(line, false)));
    assert!(times[1] > 5.0 * times[0], "{seek}");

    assert_eq!(order.matches("total").count(), 12, "{order}");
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
