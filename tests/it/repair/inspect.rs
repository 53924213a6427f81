//! Each view is checked against the image's own bytes, or against what the mount says.

use std::fs;
use std::os::unix::fs::MetadataExt;

use serde_json::{Value, json};

use super::{BLOCK_BYTES, CLOSED_PIPE, break_directory, on, sample, view, zero};
use crate::support::{Disk, Run};

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is not a number"))
}

fn rows(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().unwrap().iter()
}

#[test]
fn an_extent_leads_to_the_bytes_and_its_block_back_to_the_file() {
    let disk = sample();
    let (geometry, file) = (view(&disk, "super"), view(&disk, "inode /big/../notes"));
    let extent = &file["extents"][0];
    let sector =
        number(&extent["cylinder"]) * number(&geometry["sectors_per_cylinder"]) + number(&extent["sector"]);
    let offset = sector * number(&geometry["sector_bytes"]);
    assert!(fs::read(&disk.image).unwrap()[offset as usize..].starts_with(b"hello\n"));

    let block = view(&disk, &format!("block {}", offset / BLOCK_BYTES));
    assert_eq!(
        block["owners"],
        json!([{"inode": file["inode"], "role": "data", "file_block": 0, "path": "/notes"}])
    );
    assert!(block["bytes"].as_str().unwrap().starts_with(&hex::encode("hello\n")));
    assert_eq!(view(&disk, &format!("inode #{}", file["inode"])), file);
}

#[test]
fn the_tree_is_what_find_sees() {
    let disk = sample();
    let mount = disk.mount("");
    let found = mount.sh("find . -printf '/%P %m %n\\n'").succeeds();
    let inode = fs::metadata(mount.join("notes")).unwrap().ino();
    mount.unmount();
    let tree = view(&disk, "tree");
    let line = |file: &Value| {
        let (path, mode) = (file["path"].as_str().unwrap(), file["mode"].as_str().unwrap());
        format!("{path} {} {}\n", &mode[1..], file["links"])
    };
    assert_eq!(rows(&tree["files"]).map(line).collect::<String>(), found);
    assert_eq!(tree["files"][1]["inode"], inode);
}

#[test]
fn the_map_covers_the_disk_and_each_kind_of_block_decodes() {
    let disk = sample();
    let (map, mut next) = (view(&disk, "map"), 0);
    for run in rows(&map["runs"]) {
        assert_eq!(run["block"], next);
        let block = view(&disk, &format!("block {next}"));
        assert_eq!((&block["role"], &block["damage"]), (&run["role"], &Value::Null));
        let field = match run["role"].as_str().unwrap() {
            "superblock" => "uuid",
            "journal" => "epoch",
            "ledger" => "used_blocks",
            "group-table" => "groups",
            "bitmap" => "runs",
            "inodes" => "slots",
            "directory" => "entries",
            _ => "bytes",
        };
        assert!(!block[field].is_null(), "{block}");
        next += number(&run["blocks"]);
    }
    assert_eq!(next * BLOCK_BYTES, fs::metadata(&disk.image).unwrap().len());
}

#[test]
fn the_journal_shows_what_a_crash_left() {
    let disk = sample();
    assert_eq!(view(&disk, "journal")["records"], json!([]));
    let mount = disk.mount("");
    mount.sh("echo kept >synced; sync synced").succeeds();
    mount.kill();
    let (journal, home) = (view(&disk, "journal"), view(&disk, "inode synced")["block"].clone());
    let record = rows(&journal["records"]).last().unwrap();
    let index = rows(&record["carries"]).position(|block| *block == home).unwrap() as u64;
    assert_eq!(view(&disk, &format!("block {}", number(&record["block"]) + 1 + index))["copy_of"], home);
    assert_eq!(view(&disk, &format!("block {home}"))["from_journal"], true);
}

#[test]
fn a_damaged_disk_is_shown_and_not_changed() {
    let disk = sample();
    let block = break_directory(&disk);
    zero(&disk, 0);
    let before = fs::read(&disk.image).unwrap();
    assert_eq!(view(&disk, "super")["copies"][0]["sound"], false);
    assert_eq!(view(&disk, &format!("block {block}"))["owners"][0]["path"], "/big");
    for arguments in ["inode /big", &format!("block {block}"), "block 0"] {
        assert!(view(&disk, arguments)["damage"].is_string(), "{arguments}");
    }
    assert!(on(&disk, "inspect", "tree").succeeds().contains(&format!("big/  [damaged: block {block}")));
    assert!(fs::read(&disk.image).unwrap() == before);
    zero(&disk, 1);
    assert!(view(&disk, "journal")["damage"].is_string());
}

#[test]
fn odd_names_and_dates_stay_text() {
    let disk = Disk::new("--size 1M");
    let mount = disk.mount("");
    mount.sh(r#"touch -d @-0.5 old; ln -s $'\e[2J' $'a\n"\xff'"#).succeeds();
    mount.unmount();
    assert!(on(&disk, "inspect", "tree").succeeds().ends_with("a\\n\"\\xff -> \\x1b[2J\n"));
    assert_eq!(view(&disk, "tree")["files"][2]["path"], r#"/a\n"\xff"#);
    assert_eq!(view(&disk, "inode old")["modified"], "@-0.500000000");
}

#[test]
fn bad_requests_get_one_line_and_a_closed_pipe_gets_none() {
    let disk = sample();
    on(&disk, "inspect", "inode /nothing").run().refuses(1, "/nothing: no such file");
    on(&disk, "inspect", "inode /notes/x").run().refuses(1, "it leads through a file");
    on(&disk, "inspect", "inode #18446744073709551615").run().refuses(1, "free or lost");
    on(&disk, "inspect", "block 8192").run().refuses(1, "they run from 0 to 8191");
    for view in ["tree", "map --json"] {
        let script = format!("{CLOSED_PIPE}; platterfs inspect disk.img {view} 2>&1 >&3");
        assert_eq!(disk.scratch.sh(&script).succeeds(), "");
    }
}
