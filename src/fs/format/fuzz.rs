//! The fuzzer's entry point. Any bytes will do as input, and a panic is a finding.

use super::crc32c;
use super::{SUPERBLOCK_BYTES, Superblock};

/// The superblock, which a client reads from whatever server it is pointed at.
pub fn superblock(bytes: &[u8]) {
    let mut with_checksum = [b"PLATTRFS\0\0\0\0", bytes].concat();
    with_checksum.resize(SUPERBLOCK_BYTES, 0);
    let checksum = crc32c(0, &with_checksum[12..]);
    with_checksum[8..12].copy_from_slice(&checksum.to_le_bytes());
    for bytes in [bytes, &with_checksum] {
        if let Ok(superblock) = Superblock::parse(bytes) {
            assert_eq!(Superblock::parse(&superblock.to_sector()), Ok(superblock));
        }
    }
}

#[test]
fn a_changed_superblock_is_refused_or_reads_back_the_same() {
    let geometry = crate::disk::Geometry::new(256, 16, 256).unwrap();
    crate::seeds::for_seeds(0..1000, |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut sector = Superblock::new(geometry, uuid::Uuid::max()).unwrap().to_sector();
        sector[random.usize(12..64)] = random.u8(..);
        superblock(&sector[12..]);
    });
}
