//! Numbers as a reader wants them: grouped, rounded, and with their units.

use std::time::Duration;

/// `1,234,567`.
pub fn count(value: u64) -> String {
    indicatif::HumanCount(value).to_string()
}

/// `1 seek`, `2 seeks`.
pub fn counted(value: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(value), if value == 1 { "" } else { "s" })
}

/// Three digits at most, and no trailing zeros.
fn rounded(value: f64) -> String {
    let scale = match value {
        ..10.0 => 100.0,
        10.0..100.0 => 10.0,
        _ => 1.0,
    };
    ((value * scale).round() / scale).to_string()
}

/// `4 KiB`, `1.5 GiB`.
pub fn bytes(value: u64) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let power = value.max(1).ilog(1024);
    format!("{} {}", rounded(value as f64 / 1024f64.powi(power as i32)), UNITS[power as usize])
}

/// `250 µs`, `8.33 ms`, `24 s`.
pub fn time(value: Duration) -> String {
    match value.as_secs_f64() {
        0.0 => "0 s".into(),
        seconds @ ..0.000_999_5 => format!("{} µs", rounded(seconds * 1e6)),
        seconds @ ..0.999_5 => format!("{} ms", rounded(seconds * 1e3)),
        seconds => format!("{} s", rounded(seconds)),
    }
}

/// `12.5%`, from 0.125.
pub fn percent(share: f64) -> String {
    format!("{}%", (share * 1000.0).round() / 10.0)
}
