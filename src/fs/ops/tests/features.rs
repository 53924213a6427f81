//! Setting a feature flag on a mounted disk.

use super::*;
use crate::disk::{Recorded, TestDisk};
use crate::fs::format::{BlockNo, Feature, Superblock};

#[test]
fn every_superblock_has_a_flag_before_its_first_use_is_durable() {
    let disk = formatted(300, 2048, 512);
    let durable = disk.fork();
    let recorder = Arc::new(TestDisk::new(disk).recording());
    let fs = FileSystem::mount(recorder.clone(), Options { background_work: false, ..Options::default() });
    let (fs, feature) = (fs.unwrap(), Feature::InodeFlags);
    let first_use = |store: &mut crate::fs::store::Store| {
        store.transaction.use_feature(feature);
        Ok(())
    };
    fs.update(first_use).unwrap();
    new_file(&fs, "user");
    fs.close().unwrap();

    let layout = *fs.layout();
    let is_flagged_in = |disk: &MemoryDisk, block| {
        let mut sector = [0; 512];
        disk.read(layout.sector_of(block), &mut sector, Tag::default()).unwrap();
        Superblock::parse(&sector).unwrap().features.contains(feature)
    };
    let (mut durable, mut cuts_with_use) = (durable, 0);
    let mut written = durable.fork();
    for request in recorder.take() {
        let Recorded::Write { first, bytes, tag } = request else {
            durable = written;
            written = durable.fork();
            continue;
        };
        // The power fails, and this write has overtaken all others since the last flush.
        let cut = Arc::new(durable.fork());
        [&*cut, &written].iter().for_each(|disk| disk.write(first, &bytes, tag).unwrap());
        assert_clean(&*cut);
        let found =
            FileSystem::mount(cut.clone(), Options { read_only: true, ..Options::default() }).unwrap();
        let is_used = found.lookup(ROOT, found.root(), b"user").is_ok();
        if is_used || is_flagged_in(&cut, BlockNo(0)) {
            assert!(layout.backups().chain([BlockNo(0)]).all(|block| is_flagged_in(&cut, block)));
        }
        cuts_with_use += usize::from(is_used);
    }
    assert!(cuts_with_use > 0);
}
