//! `platterfs grade`, on right programs in each dialect and on programs with one planted bug.

mod servers;
mod mounts;
mod checks;

use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::process::Command;

use crate::support::{Outcome, Run, Scratch, eventually};

/// A directory with the stand-ins in it. In its scripts, `$AT` is a free address.
pub struct Desk {
    pub scratch: Scratch,
    address: String,
}

impl Desk {
    pub fn new() -> Self {
        let scratch = Scratch::new();
        std::fs::write(scratch.join("student.py"), include_str!("student.py")).unwrap();
        std::fs::write(scratch.join("student_fs.c"), include_str!("student_fs.c")).unwrap();
        // No other test has this host, so the port stays free.
        let host = Ipv4Addr::new(127, fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255));
        Self { scratch, address: TcpListener::bind((host, 0)).unwrap().local_addr().unwrap().to_string() }
    }

    pub fn sh(&self, script: &str) -> Command {
        let mut command = self.scratch.sh(script);
        command.env("AT", &self.address);
        command
    }

    /// Runs `script` while `server` listens.
    pub fn beside(&self, server: &str, script: &str) -> Outcome {
        let _server = self.sh(&format!("exec {server}")).start();
        eventually("the server", || TcpStream::connect(&self.address).is_ok());
        self.sh(script).run()
    }
}

/// The names of the checks whose rows start with `word`.
fn rows<'a>(table: &'a str, word: &str) -> Vec<&'a str> {
    table.lines().filter_map(|line| line.strip_prefix(word)?.split_whitespace().next()).collect()
}

/// Asserts which checks have failed, and that the score lacks just their points.
#[track_caller]
fn assert_loses(outcome: Outcome, lost: &str) -> String {
    let table = outcome.exits(i32::from(!lost.is_empty()));
    assert_eq!(rows(&table, "FAIL").join(" "), lost, "{table}");
    let worths = table.lines().filter(|line| line.starts_with("pass") || line.starts_with("FAIL"));
    let worths = Vec::from_iter(worths.filter_map(|line| line.split_whitespace().nth(2)?.split_once('/')));
    let score: f64 = worths.iter().map(|worth| worth.0.parse::<f64>().unwrap()).sum();
    let maximum: f64 = worths.iter().map(|worth| worth.1.parse::<f64>().unwrap()).sum();
    assert!(table.lines().last().unwrap().starts_with(&format!("Score: {score} of {maximum}")), "{table}");
    table
}

/// Does `work` on all the cases at once, since a run mostly waits.
fn each<T: Sync>(cases: &[T], work: impl Fn(&T) + Sync) {
    std::thread::scope(|scope| {
        cases.iter().for_each(|case| {
            drop(scope.spawn({
                let work = &work;
                move || work(case)
            }))
        })
    });
}
