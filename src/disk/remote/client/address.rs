//! `tcp://HOST:PORT`, and NBD's URIs: `nbd://HOST:PORT/EXPORT` and `nbd+unix:///EXPORT?socket=PATH`.

use std::ffi::OsString;
use std::fmt;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};

use crate::disk::remote::net::{Listener, Stream};
use crate::disk::remote::{nbd, sectors};
use crate::text::shown;
use crate::units::invalid;

/// NBD's limit on a name.
const EXPORT_LIMIT_BYTES: usize = 4096;
/// What cannot stand for itself in a URI's path, or in a parameter's value.
#[rustfmt::skip]
const RESERVED: &AsciiSet = &CONTROLS
    .add(b' ').add(b'"').add(b'#').add(b'%').add(b'&').add(b';').add(b'<').add(b'>').add(b'?')
    .add(b'[').add(b'\\').add(b']').add(b'^').add(b'`').add(b'{').add(b'|').add(b'}');

/// Where a served disk is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    server: Endpoint,
    /// The export's name, perhaps empty, for `nbd://`. `None` is `tcp://`.
    pub(super) export: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Endpoint {
    /// `HOST:PORT`.
    Tcp(String),
    /// The absolute path of a socket.
    Unix(PathBuf),
}

impl Address {
    /// Reads a `DISK` argument. `None` means that it is no URL, and so a path.
    pub fn parse(text: &str) -> Option<io::Result<Self>> {
        let (scheme, rest) = text.split_once("://")?;
        if scheme.is_empty() || !scheme.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'+') {
            return None;
        }
        Some(Self::from_parts(&scheme.to_ascii_lowercase(), rest).map_err(|why| {
            let forms = "tcp://HOST:PORT or nbd://HOST:PORT[/EXPORT], or nbd+unix:///[EXPORT]?socket=PATH";
            invalid(format!("{why}; write {forms}"))
        }))
    }

    /// Reads the `ADDR` of a disk server, with or without `tcp://` before it.
    pub fn of_disk_server(text: &str) -> io::Result<Self> {
        let parsed = Self::parse(text).and_then(Result::ok).or_else(|| Self::from_parts("tcp", text).ok());
        parsed.filter(|address| address.export.is_none()).ok_or_else(|| {
            invalid(format!("{} is not the address of a disk server; write HOST:PORT", shown(text)))
        })
    }

    fn is_nbd(&self) -> bool {
        self.export.is_some()
    }

    /// Opens a connection to the server. `ConnectionRefused` means that none is there.
    pub fn connect(&self, timeout: Duration) -> io::Result<Stream> {
        self.server.connect(timeout).map_err(|error| {
            let (kind, remedy) = match error.raw_os_error() {
                Some(libc::ECONNREFUSED | libc::ENOENT) => {
                    (ErrorKind::ConnectionRefused, "; is the server running?")
                }
                _ => (error.kind(), ""),
            };
            io::Error::new(kind, format!("cannot connect: {error}{remedy}"))
        })
    }

    fn from_parts(scheme: &str, rest: &str) -> Result<Self, String> {
        match scheme {
            "tcp" => match rest.split_once('/').unwrap_or((rest, "")) {
                (server, _) if server.contains('?') => Err("a tcp:// disk has no parameters".into()),
                (server, "") => Ok(Self { server: Endpoint::tcp(server, sectors::PORT)?, export: None }),
                _ => Err("a tcp:// disk has no path".into()),
            },
            "nbd" | "nbd+unix" => Self::from_nbd_uri(scheme == "nbd+unix", rest),
            "nbds" | "nbds+unix" => Err(format!("{scheme}:// needs TLS, which is not supported")),
            _ => Err(format!("{scheme}:// is not a kind of disk")),
        }
    }

    /// Reads `[USER@]HOST[:PORT][/EXPORT][?QUERY][#FRAGMENT]`. The user concerns TLS.
    fn from_nbd_uri(is_unix: bool, rest: &str) -> Result<Self, String> {
        let rest = rest.split_once('#').map_or(rest, |(before, _)| before);
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let export = match String::from_utf8(percent_decode_str(path).collect()) {
            Ok(name) if name.len() > EXPORT_LIMIT_BYTES => return Err("the export's name is too long".into()),
            Ok(name) if !name.contains('\0') => name,
            _ => return Err("the export's name must be UTF-8, with no NUL".into()),
        };
        let server = match (is_unix, socket_in(query)?) {
            (true, None | Some("")) => return Err("the socket's path is missing".into()),
            (true, Some(socket)) => Endpoint::unix(percent_decode_str(socket).collect())?,
            (false, Some(_)) => return Err("a socket's path needs nbd+unix://".into()),
            (false, None) => {
                let server = authority.rsplit_once('@').map_or(authority, |(_, server)| server);
                // A URI may leave out the host, and the port after its colon.
                let server =
                    percent_decode_str(server.strip_suffix(':').unwrap_or(server)).decode_utf8_lossy();
                Endpoint::tcp(if server.is_empty() { "localhost" } else { &server }, nbd::PORT)?
            }
        };
        Ok(Self { server, export: Some(export) })
    }
}

/// The value of `socket=`. Any other parameter is refused, since it may have been meant to choose or protect the disk.
fn socket_in(query: &str) -> Result<Option<&str>, String> {
    let mut socket = None;
    for parameter in query.split(['&', ';']).filter(|parameter| !parameter.is_empty()) {
        match parameter.split_once('=').unwrap_or((parameter, "")) {
            ("socket", _) if socket.is_some() => return Err("the parameter socket is given twice".into()),
            ("socket", path) => socket = Some(path),
            (name, _) if name.starts_with("tls-") => {
                return Err(format!("the parameter {} needs TLS, which is not supported", shown(name)));
            }
            (name, _) => return Err(format!("the parameter \"{}\" is unknown", shown(name))),
        }
    }
    Ok(socket)
}

impl Endpoint {
    fn tcp(server: &str, default_port: u16) -> Result<Self, String> {
        let server = Listener::full_address(server, default_port);
        match server.rsplit_once(':') {
            Some(("", _)) | None => Err("the host is missing".into()),
            Some((_, port)) if !matches!(port.parse::<u16>(), Ok(1..)) => {
                Err("the port is not a number from 1 to 65535".into())
            }
            Some((host, _)) if host.starts_with('[') != host.ends_with(']') => {
                Err("an IPv6 address needs both of its brackets".into())
            }
            Some(_) => Ok(Self::Tcp(server)),
        }
    }

    fn unix(path: Vec<u8>) -> Result<Self, String> {
        // A daemon leaves the directory that it was started in, and may have to connect again.
        let path = std::path::absolute(OsString::from_vec(path));
        path.map(Self::Unix).map_err(|error| format!("the socket's path: {error}"))
    }

    fn connect(&self, timeout: Duration) -> io::Result<Stream> {
        match self {
            // The resolver knows an IPv6 address with a zone, as in `fe80::1%eth0`, only without brackets.
            Self::Tcp(server) if server.contains('%') => {
                Stream::connect(&server.replace(['[', ']'], ""), timeout)
            }
            Self::Tcp(server) => Stream::connect(server, timeout),
            Self::Unix(path) => UnixStream::connect(path).map(Stream::from),
        }
    }
}

/// The form that [`Address::parse`] reads back as the same address.
impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let export = percent_encode(self.export.as_deref().unwrap_or("").as_bytes(), RESERVED).to_string();
        match &self.server {
            Endpoint::Unix(path) => {
                write!(
                    f,
                    "nbd+unix:///{export}?socket={}",
                    percent_encode(path.as_os_str().as_bytes(), RESERVED)
                )
            }
            Endpoint::Tcp(server) if !self.is_nbd() => write!(f, "tcp://{}", shown(server)),
            Endpoint::Tcp(server) => {
                let slash = if export.is_empty() { "" } else { "/" };
                write!(f, "nbd://{}{slash}{export}", shown(&server.replace('%', "%25")))
            }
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
            ("nbd:///a", "nbd://localhost:10809/a"),
            ("nbd://me@h:/my disk?#part", "nbd://h:10809/my%20disk"),
            ("nbd://h//%c3%a9%2F%3f100%", "nbd://h:10809//%C3%A9/%3F100%25"),
            ("nbd://[fe80::1%25eth0]:7", "nbd://[fe80::1%25eth0]:7"),
            ("nbd+unix://?socket=/run/a%26b", "nbd+unix:///?socket=/run/a%26b"),
            ("nbd+unix:///e?&socket=%2Fs", "nbd+unix:///e?socket=/s"),
        ] {
            assert_eq!(shown(text), Some(Some(full.into())));
            assert_eq!(shown(full), Some(Some(full.into())));
        }
        for bad in
            ["tcp://", "tcp://h:", "tcp://h:0", "tcp://h:65536", "tcp://h:1/x", "nbds://h", "nbd+unix:///"]
        {
            assert_eq!(shown(bad), Some(None), "{bad}");
        }
        for bad in ["nbd://h/%ff", "nbd://h/%00", "nbd://h?socket=/s", "nbd://[::1", "nbd+unix:///?socket="] {
            assert_eq!(shown(bad), Some(None), "{bad}");
        }
        for (bad, cause) in [
            ("nbd://h?exportname=a", "\"exportname\" is unknown"),
            ("nbd://h/?x-tip", "\"x-tip\" is unknown"),
            ("nbd+unix:///?socket=/s;ro=1", "\"ro\" is unknown"),
            ("nbd+unix:///?socket=/s&socket=/t", "twice"),
            ("nbd://h?tls-verify-peer=1", "TLS"),
            ("tcp://h:1?ro", "no parameters"),
        ] {
            let error = Address::parse(bad).unwrap().unwrap_err().to_string();
            assert!(error.contains(cause), "{bad}: {error}");
        }
        for path in ["disk.img", "tcp:/h", "./tcp://h"] {
            assert_eq!(shown(path), None, "{path}");
        }
    }
}
