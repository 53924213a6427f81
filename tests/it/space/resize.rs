//! `platterfs resize`. The power cuts are tested beside its source.

use crate::network::rig::Rig;
use crate::support::{Disk, Run};

#[test]
fn an_image_grows_again_and_again_and_its_space_is_usable() {
    let disk = Disk::new("--size 64M");
    let mount = disk.mount("");
    mount.sh("seq 50000 >kept; sync kept").succeeds();
    disk.scratch.sh("platterfs resize disk.img --size 1G").run().refuses(1, "mounted on");
    mount.kill();
    for (size, is_split) in [("1G", false), ("200G", true), ("1T", true)] {
        let said = disk.scratch.sh(&format!("platterfs resize disk.img --size {size}")).succeeds();
        assert!(said.contains("keeps a journal of 2.00 MiB"), "{said}");
        let superblock = disk.scratch.sh("platterfs inspect disk.img super").succeeds();
        assert_eq!(superblock.contains("split_group_table"), is_split, "{superblock}");
        disk.assert_clean();
    }
    let mount = disk.mount("");
    mount.sh("seq 50000 | cmp - kept; fallocate -l 50G big; echo end >>big").succeeds();
    mount.unmount();
    disk.assert_clean();
}

#[test]
fn a_refusal_names_its_cause_and_changes_nothing() {
    let disk = Disk::new("--size 8M");
    disk.scratch.sh("cp disk.img before; truncate -s 1M blank").succeeds();
    for (arguments, cause) in [
        ("disk.img --size 4M", "cannot shrink"),
        ("disk.img --size 65T", "largest disk"),
        ("blank --size 1G", "not formatted"),
        ("missing --size 1G", "no such image"),
    ] {
        disk.scratch.sh(&format!("platterfs resize {arguments}")).run().refuses(1, cause);
    }
    assert!(
        disk.scratch.sh("platterfs resize disk.img --size 8M").succeeds().contains("nothing was changed")
    );
    disk.scratch.sh("cmp disk.img before; test ! -e missing; test $(stat -c %s blank) = 1048576").succeeds();
}

#[test]
fn an_export_that_has_grown_is_filled() {
    let rig = Rig::new();
    rig.sh("platterfs mkfs disk.img --size 8M; truncate -s 50G disk.img");
    let _server = rig.serve_stock("nbdkit", "file disk.img");
    rig.refuses("platterfs resize nbd://$NBD --size 51G", "has only");
    rig.sh("platterfs resize nbd://$NBD --size 1G; platterfs fsck nbd://$NBD");
    assert!(rig.sh("platterfs resize nbd://$NBD; platterfs fsck disk.img").contains("to 50.00 GiB"));
}
