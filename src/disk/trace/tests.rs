//! What a drive writes to a trace is what a reader gets back.

use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::{fs, io};

use super::*;
use crate::disk::{Clock, Disk, Drive, Geometry, Mechanics, MemoryDisk, Timing};

fn geometry() -> Geometry {
    Geometry::new(100, 8, 512).unwrap()
}

fn recorded() -> String {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("trace");
    let timing = Timing::SeekDelay(Duration::from_secs(1));
    let mechanics = Mechanics { timing, clock: Clock::Virtual, ..Mechanics::default() };
    let trace = Arc::new(Trace::create(&path, geometry(), mechanics).unwrap());
    let drive = Drive::new(Arc::new(MemoryDisk::new(geometry())), mechanics, Some(trace.clone()));
    trace.name(5, 1, b"a\tb\n\xff");
    drive.write(Sector(80), &[0; 1024], Tag { content: Content::Data, file: Some(5) }).unwrap();
    drive.flush().unwrap();
    drive.note_cache_hit(Sector(80), 512, Tag::of(Content::Inode));
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    fs::read_to_string(path).unwrap()
}

fn entries(bytes: &[u8]) -> io::Result<Vec<TraceEntry>> {
    let mut reader = Reader::new(bytes)?;
    std::iter::from_fn(|| reader.next_entry().transpose()).collect()
}

#[test]
fn a_trace_reads_back() {
    let entries = entries(recorded().as_bytes()).unwrap();
    let [name, TraceEntry::TraceRecord(write), TraceEntry::TraceRecord(flush), TraceEntry::TraceRecord(hit)] =
        &entries[..]
    else {
        panic!("{entries:?}")
    };
    assert_eq!(*name, TraceEntry::Name { inode: 5, parent: 1, name: r"a\tb\n\xff".into() });
    assert_eq!(
        (write.first, write.sectors, write.seek_cylinders, write.tag.file),
        (Sector(80), 2, 10, Some(5))
    );
    assert_eq!(write.disk_time, Duration::from_secs(10));
    assert!(write.time >= write.disk_time && write.wait >= write.disk_time && hit.time >= write.time);
    assert_eq!((flush.event, hit.event), (Event::Request(Operation::Flush), Event::CacheHit));
    assert_eq!(hit.tag, Tag::of(Content::Inode));
}

#[test]
fn a_trace_opens_wherever_a_crash_cuts_it() {
    let trace = recorded();
    let whole = entries(trace.as_bytes()).unwrap();
    for cut in trace.find("# drive").unwrap()..trace.len() {
        let lines = trace[..cut].matches('\n').count().saturating_sub(4);
        for zeros in [0, 20_000] {
            let bytes = [&trace.as_bytes()[..cut], &vec![0; zeros]].concat();
            assert_eq!(entries(&bytes).unwrap(), whole[..lines], "cut at {cut}, then {zeros} zeros");
        }
    }
}

#[test]
fn editors_and_later_releases_may_add_to_a_trace() {
    let trace = recorded();
    let whole = entries(trace.as_bytes()).unwrap();
    let saved = format!("\u{feff}{}", trace.replace('\n', "\r\n\r\n"));
    let extended = trace.replace("-\n", "-\tmore\n") + "# remark\n9\ttrim\t0\t8\t0\t0\t0\t0\t-\t-\t-\n";
    assert_eq!(entries(saved.as_bytes()).unwrap(), whole);
    assert_eq!(entries(extended.as_bytes()).unwrap(), whole);
}

#[test]
fn only_an_idle_trace_is_replaced() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let create = || Trace::create(file.path(), geometry(), Mechanics::default());
    fs::write(&file, recorded()).unwrap();
    let _first = create().unwrap();
    assert_eq!(entries(&fs::read(&file).unwrap()).unwrap(), []);
    assert_eq!(create().err().unwrap().kind(), io::ErrorKind::ResourceBusy);
    fs::write(&file, "my thesis").unwrap();
    assert_eq!(create().err().unwrap().kind(), io::ErrorKind::AlreadyExists);
    assert_eq!(fs::read(&file).unwrap(), b"my thesis");
}
