//! `platterfs report`.

mod browser;

use std::fs::{self, File};
use std::io::{BufWriter, Write};

use crate::support::{Disk, Run, Scratch};

const HEADER: &str = "# platterfs trace 1\n# geometry 1024 2048 512\n";
const READ: &str = "10\tread\t4096\t8\t2\t2\t5000\t4000\tdata\t7\t-\n";

fn page_of(trace: &str) -> String {
    let scratch = Scratch::new();
    fs::write(scratch.join("t"), trace).unwrap();
    let outcome = scratch.sh("platterfs report t -o /dev/stdout").run();
    assert_eq!(outcome.stderr, "");
    let page = outcome.exits(0);
    assert!(!page.contains("NaN") && !page.contains("inf"), "{page}");
    page
}

#[test]
fn the_figures_are_the_traces() {
    let page = page_of(&format!(
        "{HEADER}0\tname\t-\t-\t-\t-\t-\t-\t-\t3\t1/d\n0\tname\t-\t-\t-\t-\t-\t-\t-\t7\t3/f\n{READ}\
         20\thit\t4096\t8\t2\t0\t0\t0\tdata\t7\t-\n\
         30\twrite\t204800\t2048\t100\t98\t9000\t8000\tjournal\t-\tfailed\n\
         40\tflush\t-\t-\t-\t0\t1\t0\t-\t-\t-\n\
         45\ttrim\t0\t8\t0\t0\t0\t0\t-\t-\t-\n\
         50\tread\t40"
    ));
    for expected in [
        "<dt>disk time</dt><dd>12 ms</dd>",
        "<dt>seeks</dt><dd>2</dd>",
        "<dt>cylinders travelled</dt><dd>100</dd>",
        "<dt>written</dt><dd>1 MiB</dd>",
        "1 request failed",
        "cut short",
        "1 unknown event left out",
        "1 block: LRU 50%, CLOCK 50%",
        "from 64 to under 128: 1 request",
        "median 5 ms",
        "d/f</bdi></td><td>1</td><td>1</td><td>4 KiB</td><td>4 ms</td>",
    ] {
        assert!(page.contains(expected), "no {expected:?} in {page}");
    }
}

#[test]
fn the_smallest_and_the_most_extreme_traces_make_a_page() {
    assert!(page_of(HEADER).contains("no reads or writes"));
    page_of("# platterfs trace 1\n# geometry 1 1 256\n0\twrite\t0\t1\t0\t0\t0\t0\t-\t-\t-\n");
    let most = u64::MAX;
    page_of(&format!(
        "# platterfs trace 1\n# geometry 4294967295 64 256\n\
         0\tname\t-\t-\t-\t-\t-\t-\t-\t{most}\t{most}/its own parent\n\
         0\tread\t0\t0\t0\t0\t0\t0\t-\t-\t-\n\
         {most}\tread\t274877906879\t1\t0\t{most}\t{most}\t{most}\tdata\t{most}\t-\n"
    ));
}

#[test]
fn what_is_not_a_trace_gets_one_line_and_no_page() {
    let scratch = Scratch::new();
    let refuses =
        |arguments: &str, words| scratch.sh(&format!("platterfs report {arguments}")).run().refuses(1, words);
    for (trace, words) in [
        (Vec::new(), "empty"),
        (b"dear diary\n".to_vec(), "not a trace"),
        (b"\xff\xfe#\0".to_vec(), "not a trace"),
        (b"# platterfs trace 2\n".to_vec(), "version 2"),
        (format!("{HEADER}{READ}1 read 0 8\n").into(), "line 4"),
        (format!("{HEADER}{}", READ.replace("4096", "2097152")).into(), "past the last sector"),
        (format!("{HEADER}{}", READ.replace("5000", "-1")).into(), "wait_us"),
    ] {
        fs::write(scratch.join("t"), trace).unwrap();
        refuses("t -o page", words);
    }
    refuses("missing -o page", "missing: No such file");
    refuses("/dev/zero -o page", "not a trace");
    assert!(!scratch.join("page").exists());

    fs::write(scratch.join("t"), HEADER).unwrap();
    refuses("t -o ./t", "it is a trace");
    refuses("t -o no/page", "no/page: No such file");
    assert_eq!(fs::read_to_string(scratch.join("t")).unwrap(), HEADER);
    scratch.sh(&format!("platterfs report {} -o page", "t ".repeat(13))).run().refuses(2, "12 traces");
}

#[test]
fn a_page_replaces_an_older_page_but_no_image() {
    let disk = Disk::new("--size 1M");
    fs::write(disk.scratch.join("t"), HEADER).unwrap();
    disk.scratch.sh("platterfs report t -o page; platterfs report t -o page").succeeds();
    disk.scratch.sh("platterfs report t -o disk.img").run().refuses(1, "disk.img: it holds something other");
    disk.assert_clean();
}

#[test]
fn a_million_requests_make_a_small_page() {
    let scratch = Scratch::new();
    let mut trace = BufWriter::new(File::create(scratch.join("t")).unwrap());
    let mut rng = fastrand::Rng::with_seed(1);
    trace.write_all(HEADER.as_bytes()).unwrap();
    for time in 0..1_000_000 {
        let kind = ["data", "inode", "directory", "bitmap", "journal"][rng.usize(..5)];
        let (sector, seek, wait) = (rng.u64(..262_000) * 8, rng.u32(..1024), rng.u32(..99_999));
        writeln!(trace, "{time}\tread\t{sector}\t8\t0\t{seek}\t{wait}\t1\t{kind}\t{}\t-", time / 9).unwrap();
    }
    drop(trace);
    scratch.sh("platterfs report t -o page").succeeds();
    let page = fs::read_to_string(scratch.join("page")).unwrap();
    assert!(page.contains("<dt>reads</dt><dd>1,000,000</dd>"));
    assert!(page.len() < 2 << 20, "{} bytes", page.len());
}
