//! Checks `docs/format.md` against the structures.

use std::mem::offset_of;

use super::*;

/// The offset, size and name of each field, as a table's row starts.
macro_rules! rows {
    ($structure:ty: $($field:ident)*) => {{
        fn size<S, F>(_: fn(&S) -> &F) -> usize {
            size_of::<F>()
        }
        let fields = [$((offset_of!($structure, $field), size(|s: &$structure| &s.$field), stringify!($field))),*];
        assert_eq!(fields.iter().map(|field| field.1).sum::<usize>(), size_of::<$structure>());
        fields.map(|(offset, size, name)| format!("| {offset} | {size} | `{name}` ")).to_vec()
    }};
}

fn documented(heading: &str) -> Vec<String> {
    let (_, section) = include_str!("../../../docs/format.md").split_once(&format!("# {heading}\n")).unwrap();
    let table = section.lines().skip_while(|line| !line.starts_with("| ---")).skip(1);
    let row_start = |line: &str| line.splitn(5, '|').take(4).collect::<Vec<_>>().join("|");
    table.take_while(|line| line.starts_with('|')).map(row_start).collect()
}

#[test]
fn the_documented_fields_are_the_real_ones() {
    assert_eq!(
        documented("Superblock"),
        rows!(superblock::Raw: magic checksum version compatible_features read_only_features
            incompatible_features cylinders sectors_per_cylinder sector_bytes block_bytes journal_blocks
            uuid nonce table_blocks reserved)
    );
    assert_eq!(documented("Block header"), rows!(block::Header: checksum magic address));
    assert_eq!(documented("Ledger"), rows!(Ledger: used_blocks inodes first_orphan user_table));
    assert_eq!(
        documented("Inode"),
        rows!(Inode: mode orphan xattr_blocks links uid gid generation device size content_blocks accessed
            modified changed born parent next_cookie previous_orphan next_orphan xattr_root content_root)
    );
    assert_eq!(documented("Extents"), rows!(extent::Value: address length written));
    assert_eq!(
        documented("Journal header"),
        rows!(journal::RawJournalHeader: checksum magic epoch in_use first_record mark_gap is_wiped reserved)
    );
    assert_eq!(documented("Journal record"), rows!(RecordHeader: checksum magic epoch sequence count));
}

#[test]
fn a_disk_from_a_later_release_is_refused_by_name() {
    let geometry = crate::disk::Geometry::new(16, 64, 256).unwrap();
    let with = |offset: usize, value: u8| {
        let mut sector = Superblock::new(geometry, uuid::Uuid::nil()).unwrap().to_sector();
        sector[offset] = value;
        let checksum = crc32c::crc32c(&sector[12..]);
        sector[8..12].copy_from_slice(&checksum.to_le_bytes());
        Superblock::parse(&sector)
    };
    assert_eq!(with(12, 2), Err(SuperblockError::UnknownVersion(2)));
    assert_eq!(with(16, 4).unwrap().check_writable(), Ok(()));
    assert_eq!(with(20, 4).unwrap().check_writable(), Err(SuperblockError::ReadOnlyFeatures(4)));
    assert_eq!(with(24, 0x80), Err(SuperblockError::UnknownFeatures(0x80)));
}

#[test]
fn the_documented_features_are_the_real_ones() {
    for &feature in Feature::ALL {
        let (field, flag) = match Features::from(feature) {
            Features { incompatible: flag @ 1.., .. } => ("incompatible", flag),
            Features { read_only: flag @ 1.., .. } => ("read_only", flag),
            Features { compatible, .. } => ("compatible", compatible),
        };
        let row = format!("| `{}` | `{field}_features` | {} |", feature.name(), flag.ilog2());
        assert!(include_str!("../../../docs/format.md").contains(&row), "{row}");
    }
}
