//! Odd trees, through every source and every target.

use super::REPRODUCIBLY;
use super::odd_tree::{self, Oddities, assert_same};
use crate::support::{Mount, OrdinaryUser, Run, Scratch, for_seeds, require_root};

/// A scratch directory with an odd tree in `tree`.
struct Scene(Scratch);

impl Scene {
    fn new(seed: u64, oddities: Oddities) -> Self {
        let scratch = Scratch::new();
        odd_tree::make(&scratch.join("tree"), seed, oddities);
        Self(scratch)
    }

    /// The script must leave a copy of the tree in `copy`.
    #[track_caller]
    fn copies(&self, script: &str) {
        self.0.sh(script).succeeds();
        assert_same(&self.0.join("tree"), &self.0.join("copy"));
        self.0.sh("chmod -R u+rwx copy; rm -rf copy *.img").succeeds();
    }
}

impl Drop for Scene {
    fn drop(&mut self) {
        self.0.sh("chmod -R u+rwx .").run();
    }
}

fn survives_every_way(seed: u64, of_root: bool) {
    let scene = Scene::new(seed, Oddities { of_root, beyond_bsdtar: true });
    scene.copies(
        "platterfs mkfs a.img --from tree; platterfs export a.img -o a.tar
         platterfs mkfs b.img --from - <a.tar; platterfs mkfs c.img --from b.img --size 20M
         platterfs export c.img -o - | cmp - a.tar
         for image in a.img c.img; do platterfs fsck -n $image; done
         platterfs export c.img --to copy",
    );
}

#[test]
fn an_odd_tree_survives_image_tar_image_image_and_directory() {
    for_seeds(0..4, |seed| survives_every_way(seed, false));
}

#[test]
fn so_do_owners_and_devices_as_root() {
    require_root();
    for_seeds(10..14, |seed| survives_every_way(seed, true));
}

#[test]
#[ignore = "takes minutes"]
fn many_odd_trees_survive_as_root() {
    require_root();
    for_seeds(100..400, |seed| survives_every_way(seed, true));
}

#[test]
fn a_mount_shows_the_tree_that_the_image_was_built_from_as_root() {
    require_root();
    for_seeds(20..22, |seed| {
        let Scene(scratch) = &Scene::new(seed, Oddities { of_root: true, beyond_bsdtar: true });
        scratch.sh("platterfs mkfs a.img --from tree").succeeds();
        let mount = Mount::new(scratch.join("a.img"), &scratch.join("mnt"), "");
        assert_same(&scratch.join("tree"), mount.path());
        mount.unmount();
    });
}

#[test]
fn gnu_tar_reads_what_we_write_and_we_read_its_as_root() {
    require_root();
    for_seeds(30..33, |seed| {
        let scene = Scene::new(seed, Oddities { of_root: true, beyond_bsdtar: true });
        let all = "--numeric-owner --xattrs --xattrs-include='*'";
        scene.copies(&format!(
            "platterfs mkfs a.img --from tree; platterfs export a.img -o a.tgz; mkdir copy
             tar {all} --acls --warning=no-timestamp -C copy -xpzf a.tgz 2>complaints; cmp complaints /dev/null"
        ));
        // With --acls alone, they are in the tar only as text.
        let acls = if seed % 2 == 0 { "--acls --xattrs-exclude='system.*'" } else { "" };
        let version = ["0.0", "0.1", "1.0"][seed as usize % 3];
        scene.copies(&format!(
            "tar {all} {acls} --format=pax --sparse-version={version} -C tree -c . | zstd >b.tar.zst
             platterfs mkfs b.img --from b.tar.zst; platterfs export b.img --to copy"
        ));
    });
}

#[test]
fn bsdtar_reads_what_we_write_and_we_read_its_as_root() {
    require_root();
    for_seeds(40..42, |seed| {
        let scene = Scene::new(seed, Oddities { of_root: true, beyond_bsdtar: false });
        scene.copies(
            "platterfs mkfs a.img --from tree; platterfs export a.img -o a.tar.zst; mkdir empty
             bsdtar --numeric-owner -C empty -s ',^\\.,copy,S' -xpf a.tar.zst; mv empty/copy .; rmdir empty",
        );
        let spelling = ["SCHILY", "LIBARCHIVE"][seed as usize % 2];
        scene.copies(&format!(
            "bsdtar --format=pax --options=xattrheader={spelling},hdrcharset=BINARY -C tree -czf b.tgz .
             platterfs mkfs b.img --from b.tgz; platterfs export b.img --to copy"
        ));
    });
}

#[test]
fn an_ordinary_user_takes_the_files_of_root_through_an_image_as_root() {
    require_root();
    let (user, scene) =
        (OrdinaryUser::new(), Scene::new(50, Oddities { of_root: true, beyond_bsdtar: true }));
    let (home, all) = (user.home(), "--numeric-owner --xattrs --xattrs-include='*' --format=pax");
    scene.0.sh(&format!("tar {all} -S -C tree -cf {home:?}/in.tar .; chmod a+r {home:?}/in.tar")).succeeds();
    user.sh("platterfs mkfs a.img --from in.tar; platterfs export a.img -o out.tar").succeeds();
    scene.copies(&format!("mkdir copy; tar {all} -C copy -xpf {home:?}/out.tar"));
}

#[test]
fn the_same_files_give_the_same_bytes_from_any_source_in_any_order() {
    for_seeds(60..62, |seed| {
        let Scene(scratch) = &Scene::new(seed, Oddities { of_root: false, beyond_bsdtar: true });
        let script = format!(
            "chmod u+w tree; head -c 1M /dev/zero >tree/zeros; {REPRODUCIBLY} first.img --from tree
             same() {{ {REPRODUCIBLY} again.img --force \"$@\"; cmp first.img again.img; }}
             rm tree/zeros; truncate -s 1M tree/zeros; same --from tree
             (cd tree; find . -print0 | sort -rz | tar --null --no-recursion -T - --xattrs --xattrs-include='*' --format=pax -Scz) |
                 same --from -
             platterfs mkfs other.img --from tree --size 30M; same --from other.img
             platterfs export other.img --to copy; same --from copy
             platterfs fsck -n again.img"
        );
        scratch.sh(&script).succeeds();
    });
}
