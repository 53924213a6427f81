//! One thing given where another belongs: an image, a mount point, an address, a server or an inode number.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::words::{Invocation, command, is_mount_point, is_number, typed};
use crate::cli::warn;
use crate::disk::remote::Address;
use crate::disk::remote::net::Listener;
use crate::fs::attach::{self, Location};
use crate::fuse::control_socket::MountPoint;
use crate::text::shown;
use crate::view::inspect::InspectError;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// Enough for the mark of any format.
const START_BYTES: u64 = 4096;

/// Before the command runs: warns of an image that is named like an address, and refuses an image as an address,
/// which would be looked up as a host.
pub fn check(invocation: &Invocation) -> anyhow::Result<()> {
    if let Some(disk) = invocation.disk()
        && let Some(url) = url_meant_by(disk)
        && invocation.command != "disk serve"
        && (invocation.command == "mkfs" || Path::new(disk).is_file())
    {
        let (name, meant) = (shown(disk), invocation.with(disk, url));
        warn(format_args!(
            "warning: {name} names a local file, as ./{name} does; a disk server needs tcp://: {meant}"
        ));
    }
    // `mkfs HOST:PORT` leaves an image of that name, and the word still means the server.
    let is_only_an_image = |word: &&OsStr| url_meant_by(word).is_none() && is_image(word);
    if let Some(image) = invocation.value("address").filter(is_only_an_image) {
        anyhow::bail!(image_for_disk_client(image));
    }
    if let Some(image) = invocation.value("connect").filter(is_only_an_image) {
        let meant = command(&["shell".as_ref(), image]);
        anyhow::bail!("{}: it is a disk image, and --connect takes a server; use {meant}", shown(image));
    }
    Ok(())
}

/// A better text for `error`, the failure of `invocation`.
pub fn explain(invocation: &Invocation, error: &anyhow::Error) -> Option<String> {
    let after_complaint = |advice| format!("{error:#}; {advice}");
    address_for_image(invocation)
        .or_else(|| file_server_for_disk(invocation, error))
        .or_else(|| image_for_text(invocation))
        .or_else(|| number_for_path(invocation, error))
        .or_else(|| disk_for_directory(invocation).map(after_complaint))
        .or_else(|| directory_for_disk(invocation).map(after_complaint))
}

pub fn image_for_disk_client(image: &OsStr) -> String {
    format!(
        "{}: it is a disk image, and this command takes a server's address; start {} and use `platterfs disk shell \
         10356`, or work on its files with {}",
        shown(image),
        command(&["disk".as_ref(), "serve".as_ref(), image]),
        command(&["shell".as_ref(), image])
    )
}

/// The URL, if `word` is a port, `HOST:PORT`, or a URL that lacks slashes.
fn url_meant_by(word: &OsStr) -> Option<String> {
    let text = word.to_str().filter(|text| !text.contains("://"))?;
    let (scheme, rest) = match text.split_once(':') {
        Some((scheme @ ("tcp" | "nbd"), rest)) => (scheme, rest.trim_start_matches('/')),
        _ => ("tcp", text),
    };
    let port = rest.rsplit(':').next().filter(|port| is_number(port))?.parse::<u16>().ok()?;
    // A small number is more likely the name of an image than a port.
    let is_address = !rest.contains('/') && (rest.contains(':') || port >= 1024);
    is_address.then(|| format!("{scheme}://{}", Listener::full_address(rest, port)))
}

fn address_for_image(invocation: &Invocation) -> Option<String> {
    let makes_images = matches!(&*invocation.command, "mkfs" | "disk serve");
    let disk = invocation.disk().filter(|_| !makes_images)?;
    let url = url_meant_by(disk).filter(|_| !Path::new(disk).exists())?;
    let mut text =
        format!("{}: no such image; a disk server needs tcp://: {}", shown(disk), invocation.with(disk, url));
    if invocation.command == "shell" {
        text += &format!(
            ", and a file server needs {}",
            command(&["shell".as_ref(), "--connect".as_ref(), disk])
        );
    }
    Some(text)
}

fn file_server_for_disk(invocation: &Invocation, error: &anyhow::Error) -> Option<String> {
    // That is how a disk client fails when a server answers, but not as a disk server does.
    error.downcast_ref::<io::Error>().filter(|error| error.kind() == ErrorKind::ConnectionAborted)?;
    let text = invocation.value("address").or(invocation.disk())?.to_str()?;
    let address = Address::parse(text).unwrap_or_else(|| Address::of_disk_server(text)).ok()?;
    crate::course::shell::is_file_server(address.connect(CONNECT_TIMEOUT).ok()?).then(|| {
        let url = address.to_string();
        let meant = command(&["shell", "--connect", url.split('/').nth(2).unwrap_or(&url)]);
        format!("{address}: that is a file server, not a disk server; use {meant}, or the port of `platterfs disk serve`")
    })
}

/// Whether `word` names a file that holds a file system, or that is called an image and holds no text.
fn is_image(word: &OsStr) -> bool {
    let (path, mut start) = (Path::new(word), Vec::new());
    let is_read = path.is_file()
        && File::open(path).and_then(|file| file.take(START_BYTES).read_to_end(&mut start)).is_ok();
    let is_named_so = path.extension().is_some_and(|extension| extension == "img") && start.contains(&0);
    is_read && (is_named_so || attach::recognise(&start).is_some_and(|what| what.contains("file system")))
}

fn image_for_text(invocation: &Invocation) -> Option<String> {
    let (ids, remedy): (&[&str], _) = match &*invocation.command {
        "compare" => (
            &["scripts", "replay", "subject", "reference"],
            "compare makes its own disks, as in `platterfs compare --random 1000`; to test this one, mount it and \
             give the directory to --subject, or check it with `platterfs fsck`",
        ),
        "report" => (&["traces"], "report reads a trace, which `platterfs mount -o trace=FILE` records"),
        _ => return None,
    };
    let image = ids.iter().flat_map(|id| invocation.values(id)).find(|word| is_image(word))?;
    Some(format!("{}: it is a disk image; {remedy}", shown(image)))
}

fn number_for_path(invocation: &Invocation, error: &anyhow::Error) -> Option<String> {
    let is_missing = matches!(error.downcast_ref(), Some(InspectError::NoSuchFile(_)));
    let path = invocation.value("path").filter(|_| is_missing)?;
    let number = path.to_str().filter(|text| is_number(text))?;
    let meant = invocation.with(path, format!("#{number}"));
    Some(format!("{number}: no such file; that was read as a name, and an inode number takes a #: {meant}"))
}

fn mount_point_of(disk: &OsStr) -> Option<PathBuf> {
    if is_mount_point(disk) {
        return None;
    }
    let source = Location::parse(disk).ok()?.source();
    Some(MountPoint::all().ok()?.into_iter().find(|mount| mount.source == source)?.directory)
}

fn disk_for_directory(invocation: &Invocation) -> Option<String> {
    let word = match &*invocation.command {
        "shell" => {
            let directory = mount_point_of(invocation.disk()?)?;
            return Some(format!(
                "or work beside the mount with {}",
                command(&["shell".as_ref(), directory.as_os_str()])
            ));
        }
        _ if invocation.disk().is_some() => return None,
        _ => invocation.value("directory")?,
    };
    // A process that was in a directory before the mount stays beneath it, and only the whole path leads in.
    if let Some(whole) = std::path::absolute(word).ok().filter(|it| is_mount_point(it.as_ref()))
        && !is_mount_point(word)
    {
        let meant = invocation.with(word, whole);
        return Some(format!("your shell is still in the directory beneath the mount: use {meant}"));
    }
    if let Some(directory) = mount_point_of(word) {
        let meant = invocation.with(word, &directory);
        return Some(format!("it is the disk that is mounted on {}: use {meant}", shown(&directory)));
    }
    let is_device = || Path::new(word).metadata().is_ok_and(|it| it.file_type().is_block_device());
    (!is_mount_point(word) && (is_image(word) || is_device() || word.to_string_lossy().contains("://"))).then(
        || {
            let mount = format!("`platterfs mount {} DIR`", typed(word));
            format!("it is a disk, and is not mounted; this command takes the DIR of {mount}")
        },
    )
}

fn directory_for_disk(invocation: &Invocation) -> Option<String> {
    let word = invocation.disk().filter(|_| invocation.command != "shell")?;
    let source = Location::from_source(MountPoint::at(word.as_ref()).ok()?.source);
    let what = format!("{} is where {} is mounted", shown(word), shown(&source));
    let (unmount, meant) = (command(&["unmount".as_ref(), word]), invocation.with(word, &source));
    match &*invocation.command {
        "inspect" => Some(format!("{what}: use {meant}")),
        // The operands of `mount` are more likely swapped.
        "mount" => None,
        _ => Some(format!("{what}: use {unmount}, and then {meant}")),
    }
}
