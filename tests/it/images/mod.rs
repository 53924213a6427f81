//! `mkfs --from`, `export` and `snapshot`.

mod odd_tree;
mod round_trips;
mod building;
mod refusals;
mod unpacking;
mod snapshots;

use std::process::Command;

use crate::support::Scratch;

const REPRODUCIBLY: &str =
    "SOURCE_DATE_EPOCH=1700000000 platterfs mkfs -q --uuid 6f9619ff-8b86-d011-b42d-00c04fc964ff";

/// Writes a tar with Python's `tarfile`. In `entries`, `add(name, type, data, **fields)` adds one.
fn make_tar(scratch: &Scratch, name: &str, entries: &str) -> Command {
    let program = format!(
        "import io, tarfile
from tarfile import DIRTYPE, LNKTYPE, REGTYPE, SYMTYPE, CHRTYPE
def add(name, type=REGTYPE, data=b'', **fields):
    entry = tarfile.TarInfo(name)
    entry.type, entry.size = type, len(data)
    for field, value in fields.items(): setattr(entry, field, value)
    tar.addfile(entry, io.BytesIO(data))
with tarfile.open('{name}', 'w') as tar: {entries}"
    );
    let mut command = scratch.sh("python3 -c \"$0\"");
    command.arg(program);
    command
}
