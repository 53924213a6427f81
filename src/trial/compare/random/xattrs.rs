//! The xattr calls that go to libc, because the `xattr` crate lets its caller choose neither flags nor the
//! size of the buffer. None follows a symbolic link.

use std::ffi::CString;
use std::io;
use std::path::Path;

use nix::NixPath;
use nix::errno::Errno;

use super::argument::Bytes;
use crate::trial::compare::contents;

pub fn set(path: &Path, name: &Bytes, value: &[u8], flags: i32) -> nix::Result<()> {
    let name = CString::new(&name.0[..]).or(Err(Errno::EINVAL))?;
    // SAFETY: both strings end in NUL, and the length is that of `value`.
    let result = path.with_nix_path(|path| unsafe {
        libc::lsetxattr(path.as_ptr(), name.as_ptr(), value.as_ptr().cast(), value.len(), flags)
    });
    Errno::result(result?).map(drop)
}

pub fn get(path: &Path, name: &Bytes, room: usize) -> io::Result<String> {
    let (name, mut value) = (CString::new(&name.0[..]).or(Err(Errno::EINVAL))?, vec![0u8; room]);
    // SAFETY: both strings end in NUL, and `value` has `room` bytes.
    let length = Errno::result(path.with_nix_path(|path| unsafe {
        libc::lgetxattr(path.as_ptr(), name.as_ptr(), value.as_mut_ptr().cast(), room)
    })?)?;
    Ok(value.get(..length as usize).map_or(format!("needs {length}"), contents::of_bytes))
}

pub fn list(path: &Path, room: usize) -> io::Result<String> {
    let mut list = vec![0u8; room];
    // SAFETY: the path ends in NUL, and `list` has `room` bytes.
    let length =
        Errno::result(path.with_nix_path(|path| unsafe {
            libc::llistxattr(path.as_ptr(), list.as_mut_ptr().cast(), room)
        })?)?;
    let Some(list) = list.get(..length as usize) else { return Ok(format!("needs {length}")) };
    let mut names = Vec::from_iter(list.split(|&byte| byte == 0).map(|name| Bytes(name.into()).to_string()));
    names.sort();
    Ok(format!("[{}]", names.join(" ").trim()))
}
