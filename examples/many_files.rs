//! Makes files in a formatted image, and syncs each. `bench/wide` times this.

use std::{env, io};

fn main() -> io::Result<()> {
    let mut arguments = env::args().skip(1);
    let (Some(image), Some(Ok(count))) = (arguments.next(), arguments.next().map(|word| word.parse::<u32>()))
    else {
        return Err(io::Error::other("usage: many_files IMAGE COUNT"));
    };
    let files = platterfs::Disk::open(image)?.mount()?;
    for name in (1..=count).map(|number| format!("f{number}")) {
        files.write(&name, b"hello")?;
        files.sync(&name)?;
    }
    files.unmount().map(drop)
}
