//! Sizes, durations and named choices as users write them. Flags and options parse their values here.

use std::io;
use std::time::Duration;

/// What a duration without a unit means. Each option has its own custom, which scripts rely on.
#[derive(Clone, Copy)]
pub enum BareNumber {
    Microseconds,
    Seconds,
    /// Only 0 needs no unit.
    Refused,
}

/// Reads a time such as `2ms`, `0.5s` or `1h 30m`.
pub fn parse_duration(text: &str, bare: BareNumber) -> io::Result<Duration> {
    let duration = match (text.parse::<f64>(), bare) {
        (Ok(micros), BareNumber::Microseconds) => Duration::try_from_secs_f64(micros / 1e6).ok(),
        (Ok(seconds), BareNumber::Seconds) => Duration::try_from_secs_f64(seconds).ok(),
        _ => humantime::parse_duration(text).ok(),
    };
    duration.ok_or_else(|| invalid(format!("{text:?} is not a time; write it as 500us, 2ms, 30s or 5m")))
}

/// Reads a size such as `512K` or `1.5G`. Units are powers of 1,024, and a bare number is bytes.
pub fn parse_size(text: &str) -> io::Result<u64> {
    let size = parse_size::Config::new().with_binary().parse_size(text);
    size.map_err(|_| invalid(format!("{text:?} is not a size; write it like 512K, 64M or 1G")))
}

/// The choice that is called `word`.
pub fn named<T: Copy>(choices: &[(&str, T)], word: &str) -> Option<T> {
    choices.iter().find(|(name, _)| *name == word).map(|&(_, choice)| choice)
}

/// What one of the `choices` is called.
pub fn name_in<T: PartialEq>(choices: &[(&'static str, T)], wanted: T) -> &'static str {
    choices.iter().find(|(_, choice)| *choice == wanted).expect("each choice has a name").0
}

/// As [`named`]. The error says that `word` is `complaint`, and lists the choices.
pub fn choose<T: Copy>(word: &str, choices: &[(&str, T)], complaint: &str) -> io::Result<T> {
    named(choices, word).ok_or_else(|| {
        let names: Vec<&str> = choices.iter().map(|&(name, _)| name).collect();
        invalid(format!("{word:?} is {complaint}; choose from {}", names.join(", ")))
    })
}

/// The error for a value that the user gave and that cannot be used.
pub fn invalid(why: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, why.to_string())
}

#[test]
fn times_are_read_as_people_write_them() {
    let nanos = |text, bare| parse_duration(text, bare).ok().map(|time| time.as_nanos());
    for (text, expected) in
        [("250", 250_000), ("0.5", 500), ("2ms", 2_000_000), ("0.5ms", 500_000), ("7us", 7000), ("0", 0)]
    {
        assert_eq!(nanos(text, BareNumber::Microseconds), Some(expected), "{text}");
    }
    for text in ["", "-1", "-1ms", "fast", "nan", "inf", "1e300"] {
        assert_eq!(nanos(text, BareNumber::Microseconds), None, "{text}");
    }
    assert_eq!(nanos("1.5", BareNumber::Seconds), Some(1_500_000_000));
    assert_eq!([nanos("0", BareNumber::Refused), nanos("5", BareNumber::Refused)], [Some(0), None]);
}
