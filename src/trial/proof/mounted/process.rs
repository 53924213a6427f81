//! Another process, which makes system calls on request. `process.py` is its program.
//!
//! The test cannot make them itself, since it serves the mount: a page fault would wait for the daemon's threads
//! while it holds the lock on their address space.

use std::io::{self, BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::fs::error::{Error, Result};

pub struct Subprocess {
    child: Child,
    replies: BufReader<ChildStdout>,
}

impl Subprocess {
    pub fn start(directory: &Path) -> Self {
        let mut child = Command::new("python3")
            .args(["-I", "-S", "-c", include_str!("process.py")])
            .current_dir(directory)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .expect("python3 is installed");
        Self { replies: BufReader::new(child.stdout.take().unwrap()), child }
    }

    /// Calls a function of `process.py`.
    pub fn call<T: DeserializeOwned>(&mut self, function: &str, arguments: Value) -> Result<T> {
        let request = format!("{}\n", json!([function, arguments]));
        self.child.stdin.as_ref().unwrap().write_all(request.as_bytes())?;
        let mut reply = String::new();
        if self.replies.read_line(&mut reply)? == 0 {
            return Err(io::Error::other(format!("the process ended with {}", self.child.wait()?)).into());
        }
        match serde_json::from_str::<Result<T, i32>>(&reply).expect("the reply has the function's type") {
            Ok(value) => Ok(value),
            Err(libc::ENOSPC) => Err(Error::NoSpace),
            Err(errno) => Err(io::Error::from_raw_os_error(errno).into()),
        }
    }
}

impl Drop for Subprocess {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}
