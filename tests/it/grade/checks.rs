//! A teacher's own checks, and the files of results.

use super::{Desk, assert_loses, rows};
use crate::support::Run;

#[test]
fn printed_checks_can_be_changed_added_to_and_picked_from() {
    let script = r#"platterfs grade mount --print-checks | sed 's/^check rename 2/check rename 0.5/' >mine
        printf 'CHECK Mine\t10 It counts\n\tsh seq 3 >{a}\n\tread {a} => Yes 1\\n2\\n4\\n\n' >>mine
        sed 's/$/\r/' mine | iconv -t UTF-16 >saved
        platterfs grade mount . --checks saved --only 'rename*,mine'"#;
    let table = assert_loses(Desk::new().sh(script).run(), "mine");
    assert_eq!(rows(&table, "pass"), ["rename", "rename-over", "rename-directory"]);
    for words in
        ["Score: 2.5 of 12.5\n", r"expected: Yes 1\n2\n4", r"came:     Yes 1\n2\n3", "from byte 4 on"]
    {
        assert!(table.contains(words), "{words}: {table}");
    }
}

#[test]
fn a_fault_in_the_checks_is_named_before_anything_runs() {
    let desk = Desk::new();
    for (text, words) in [
        ("", "no checks"),
        ("create a", "line 1: a step needs"),
        ("check a 1,5\nls .", "no number of points"),
        ("check a 1", "no steps"),
        ("check a 1\nls .\ncheck A 1\nls .", "line 3: there is already"),
        ("check a 1\nneeds b\nls .", "no earlier check"),
        ("check a 1\ntouch a", "the calls are"),
        ("check a 1\nread a => hello", "after =>"),
        ("check a 1\nwrite a 0 {size}", "neither a number"),
        ("check a 1\nrepeat 99999999 ls .", "repeat takes"),
    ] {
        let mut grade = desk.sh("platterfs grade mount . --checks - -- touch started");
        grade.start_with_input(text.as_bytes()).wait().refuses(2, words);
    }
    desk.sh("platterfs grade mount . --only nothing").run().refuses(2, "no check is called");
    assert!(!desk.scratch.join("started").exists());
}

#[test]
fn a_students_output_stays_text_in_every_report() {
    let desk = Desk::new();
    let script = "platterfs grade files $AT --only create,delete,delete-blocks --junit j.xml --gradescope g.json \
        -- python3 student.py files $AT crashes-in-d";
    let table = assert_loses(desk.sh(script).run(), "delete");
    let read = "import xml.etree.ElementTree as tree
for case in tree.parse('j.xml').iter('testcase'): print(case.get('name'), case[0].tag, case[0].text)";
    let junit = desk.sh("python3 -c \"$0\"").arg(read).succeeds();
    assert!(junit.contains("delete failure") && junit.contains("delete-blocks skipped"), "{junit}");
    let results: serde_json::Value =
        serde_json::from_slice(&std::fs::read(desk.scratch.join("g.json")).unwrap()).unwrap();
    let tests = results["tests"].as_array().unwrap();
    let worths =
        Vec::from_iter(tests.iter().map(|test| [&test["score"], &test["max_score"]].map(|it| it.as_f64())));
    assert_eq!(worths, [[2.0, 2.0], [0.0, 2.0], [0.0, 0.0]].map(|worth| worth.map(Some)));
    assert!(results["score"] == 2.0 && tests.iter().all(|test| test["output_format"] == "text"));
    for report in [&table, &junit, tests[1]["output"].as_str().unwrap()] {
        assert!(report.contains(r"it printed: <b>\x1b[2J]]> bad pointer"), "{report}");
    }
}
