//! What was synced outlives a power cut, and what was not need not.

use std::io;

use platterfs::Disk;

fn main() -> io::Result<()> {
    let mut disk = Disk::in_memory(16 << 20)?;
    disk.format()?;

    let files = disk.mount_volatile()?;
    files.write("/kept", b"synced")?;
    files.sync("/kept")?;
    files.write("/lost", b"never synced")?;

    let files = files.cut_power().mount()?;
    assert_eq!(files.read("/kept")?, b"synced");
    assert_eq!(files.list("/")?, ["kept"]);
    files.unmount()?;
    Ok(())
}
