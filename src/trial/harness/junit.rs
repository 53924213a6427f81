//! Results as JUnit XML, which CI services show as a list of tests.

use std::fmt;
use std::time::Duration;

/// It displays as a whole XML file.
pub struct JunitSuite {
    pub name: String,
    pub time: Duration,
    pub cases: Vec<JunitCase>,
}

pub struct JunitCase {
    pub name: String,
    pub outcome: JunitOutcome,
    /// Any number of lines, to show with the outcome.
    pub details: String,
}

/// All but a pass have a message of one line.
pub enum JunitOutcome {
    Passed,
    Failed(String),
    /// It could not be tested.
    Error(String),
    Skipped(String),
}

impl JunitOutcome {
    /// Its element, and its message.
    fn parts(&self) -> Option<(&'static str, &str)> {
        match self {
            Self::Passed => None,
            Self::Failed(message) => Some(("failure", message)),
            Self::Error(message) => Some(("error", message)),
            Self::Skipped(message) => Some(("skipped", message)),
        }
    }
}

/// Text for an element or an attribute. XML cannot hold most control characters, so they become escapes.
fn xml(text: &str) -> impl fmt::Display {
    fmt::from_fn(move |f| {
        text.chars().try_for_each(|character| match character {
            '&' | '<' | '>' | '"' => write!(f, "&#{};", u32::from(character)),
            '\n' | '\t' | ' '..='\u{fffd}' | '\u{10000}'.. => write!(f, "{character}"),
            _ => write!(f, "{}", character.escape_default()),
        })
    })
}

impl fmt::Display for JunitSuite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let elements = || self.cases.iter().filter_map(|case| Some(case.outcome.parts()?.0));
        let [failures, errors, skipped] =
            ["failure", "error", "skipped"].map(|kind| elements().filter(|it| *it == kind).count());
        let (suite, tests, seconds) = (xml(&self.name), self.cases.len(), self.time.as_secs_f64());
        writeln!(f, r#"<?xml version="1.0" encoding="UTF-8"?>"#)?;
        writeln!(f, "<testsuites>")?;
        write!(f, r#"<testsuite name="{suite}" tests="{tests}" failures="{failures}" errors="{errors}" "#)?;
        writeln!(f, r#"skipped="{skipped}" time="{seconds:.3}">"#)?;
        for case in &self.cases {
            write!(f, r#"<testcase classname="{suite}" name="{}">"#, xml(&case.name))?;
            let details = xml(&case.details);
            match case.outcome.parts() {
                Some((kind, message)) => {
                    write!(f, r#"<{kind} message="{}">{details}</{kind}>"#, xml(message))?
                }
                None => write!(f, "<system-out>{details}</system-out>")?,
            }
            writeln!(f, "</testcase>")?;
        }
        writeln!(f, "</testsuite>\n</testsuites>")
    }
}
