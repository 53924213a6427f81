//! `tcp://HOST:PORT` and `nbd://HOST:PORT/EXPORT`.

use std::fmt;
use std::io::{self, ErrorKind};
use std::time::Duration;

use crate::remote::net::{Listener, Stream};
use crate::remote::{nbd, sectors};
use crate::text::Escaped;

/// NBD's limit on a name.
const EXPORT_LIMIT_BYTES: usize = 4096;

/// Where a served disk is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// `HOST:PORT`.
    server: String,
    /// The export's name, perhaps empty, for `nbd://`. `None` is `tcp://`.
    pub(super) export: Option<String>,
}

impl Address {
    /// Reads a `DISK` argument. `None` means that it is no URL, and so a path.
    pub fn parse(text: &str) -> Option<io::Result<Self>> {
        let (scheme, rest) = text.split_once("://")?;
        if scheme.is_empty() || !scheme.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'+') {
            return None;
        }
        Some(Self::from_parts(&scheme.to_ascii_lowercase(), rest).map_err(|why| {
            let why = format!("{why}; write tcp://HOST:PORT or nbd://HOST:PORT[/EXPORT]");
            io::Error::new(ErrorKind::InvalidInput, why)
        }))
    }

    /// Reads the `ADDR` of a disk server, with or without `tcp://` before it.
    pub fn of_disk_server(text: &str) -> io::Result<Self> {
        let parsed = Self::parse(text).and_then(Result::ok).or_else(|| Self::from_parts("tcp", text).ok());
        parsed.filter(|address| address.export.is_none()).ok_or_else(|| {
            let why =
                format!("{} is not the address of a disk server; write HOST:PORT", Escaped(text.as_bytes()));
            io::Error::new(ErrorKind::InvalidInput, why)
        })
    }

    /// Whether this is `nbd://`, whose server may not support locks.
    pub fn is_nbd(&self) -> bool {
        self.export.is_some()
    }

    /// Opens a connection to the server.
    pub fn connect(&self, timeout: Duration) -> io::Result<Stream> {
        Stream::connect(&self.server, timeout).map_err(|error| {
            let remedy =
                if error.kind() == ErrorKind::ConnectionRefused { "; is the server running?" } else { "" };
            io::Error::new(error.kind(), format!("cannot connect: {error}{remedy}"))
        })
    }

    fn from_parts(scheme: &str, rest: &str) -> Result<Self, String> {
        let (server, path) = rest.split_once('/').unwrap_or((rest, ""));
        let (default_port, export) = match scheme {
            "tcp" if path.is_empty() => (sectors::PORT, None),
            "tcp" => return Err("a tcp:// disk has no path".into()),
            "nbd" if path.len() <= EXPORT_LIMIT_BYTES => (nbd::PORT, Some(path.to_owned())),
            "nbd" => return Err("the export's name is too long".into()),
            _ => return Err(format!("{scheme}:// is not a kind of disk")),
        };
        let server = Listener::full_address(server, default_port);
        match server.rsplit_once(':') {
            Some(("", _)) | None => Err("the host is missing".into()),
            Some((_, port)) if !matches!(port.parse::<u16>(), Ok(1..)) => {
                Err("the port is not a number from 1 to 65535".into())
            }
            Some(_) => Ok(Self { server, export }),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let server = Escaped(self.server.as_bytes());
        match self.export.as_deref() {
            None => write!(f, "tcp://{server}"),
            Some("") => write!(f, "nbd://{server}"),
            Some(export) => write!(f, "nbd://{server}/{}", Escaped(export.as_bytes())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Address;

    #[test]
    fn urls_are_completed_and_paths_are_left_alone() {
        let shown =
            |text| Address::parse(text).map(|address| address.ok().map(|address| address.to_string()));
        for (text, full) in [
            ("tcp://localhost", "tcp://localhost:10356"),
            ("TCP://[::1]:7/", "tcp://[::1]:7"),
            ("nbd://[::1]", "nbd://[::1]:10809"),
            ("nbd://:7/a/b", "nbd://127.0.0.1:7/a/b"),
        ] {
            assert_eq!(shown(text), Some(Some(full.into())));
        }
        for bad in
            ["tcp://", "tcp://h:", "tcp://h:0", "tcp://h:65536", "tcp://h:1/x", "nbds://h", "nbd+unix:///"]
        {
            assert_eq!(shown(bad), Some(None), "{bad}");
        }
        for path in ["disk.img", "tcp:/h", "./tcp://h"] {
            assert_eq!(shown(path), None, "{path}");
        }
    }
}
