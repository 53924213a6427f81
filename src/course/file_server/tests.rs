//! The parser on any bytes, and power cuts at every write of a command.

use std::sync::Arc;

use super::protocol::request::fuzz;
use super::protocol::verbs;
use super::protocol::words::{Words, needs_quotes, quote, unescape};
use super::users::UserTable;
use super::{Server, Settings};
use crate::disk::remote::framing::script::ScriptedPeer;
use crate::disk::{Disk, Geometry, Mechanics, MemoryDisk, Recorded, TestDisk};
use crate::fs::stats::StatsMeter;
use crate::fs::{self, User};
use crate::seeds::for_seeds;
use crate::text::Escaped;

/// Commas separate the pieces. The last is `é` and a right-to-left override.
const PIECES: &[u8] =
    b" , , ,\n,\r,\t,\0,\",',\\,x,1b,/,#,-r,0,7,-,99999999999999999999,\xff,\xfe,\xc3\xa9\xe2\x80\xae";

fn jumble(random: &mut fastrand::Rng) -> Vec<u8> {
    let pieces: Vec<_> = PIECES.split(|&byte| byte == b',').collect();
    (0..random.usize(..10)).flat_map(|_| pieces[random.usize(..pieces.len())]).copied().collect()
}

#[test]
fn any_name_survives_being_shown_and_quoted() {
    for_seeds(0..5000, |seed| {
        let name = jumble(&mut fastrand::Rng::with_seed(seed));
        let word = if needs_quotes(&name) { quote(&name).into() } else { name.clone() };
        assert_eq!(Words::new(&word).collect::<Vec<_>>(), [Ok(name.clone())]);
        assert_eq!(unescape(Escaped(&name).to_string().as_bytes()), name);
    });
}

#[test]
fn the_parser_takes_any_bytes() {
    for_seeds(0..20_000, |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        let bytes =
            [random.choice(&verbs::TYPED).unwrap().name().as_bytes(), b" ", &jumble(&mut random)].concat();
        let framed = [&(bytes.len() as u32).to_be_bytes(), &bytes[..]].concat();
        fuzz(&bytes);
        fuzz(&framed);
    });
}

fn blank_disk() -> Arc<MemoryDisk> {
    Arc::new(MemoryDisk::new(Geometry::new(64, 32, 512).unwrap()))
}

fn serve(disk: Arc<dyn Disk>) -> Server {
    let options = fs::Options { background_work: false, ..fs::Options::default() };
    Server::on_disk(disk, StatsMeter::new(Arc::default(), Mechanics::default()), options, Settings::default())
        .unwrap()
}

/// The replies that the administrator gets to some lines.
fn replies(server: &Server, lines: &str) -> String {
    let mut script = ScriptedPeer::new([lines]);
    server.converse(&mut script, Some(User::ROOT), "test", || {}).unwrap();
    String::from_utf8(script.heard.concat()).unwrap()
}

/// What `check` answers after a cut at each write of `change`, with runs of one answer folded. The last
/// cut keeps only what was flushed when the change was acknowledged.
fn answers_after_cuts(setup: &str, change: &str, check: &str) -> Vec<String> {
    let recorder = Arc::new(TestDisk::new(blank_disk()).recording());
    let server = serve(recorder.clone());
    assert!(!replies(&server, setup).contains("No"));
    let before = recorder.take();
    assert!(!replies(&server, change).contains("No"));
    let during = recorder.take();
    let flushed = during.iter().rposition(|event| matches!(event, Recorded::Flush)).unwrap();
    let answer = |cut: usize| {
        let disk = blank_disk();
        for event in before.iter().chain(&during[..cut]) {
            if let Recorded::Write { first, bytes, tag } = event {
                disk.write(*first, bytes, *tag).unwrap();
            }
        }
        assert!(crate::fs::fsck::check(&*disk).unwrap().is_empty(), "cut {cut}");
        replies(&serve(disk), check)
    };
    let mut answers: Vec<_> = (0..=flushed).map(answer).collect();
    answers.dedup();
    answers
}

#[test]
fn a_power_cut_leaves_the_old_file_or_the_new_one() {
    let (old, data) = ("old.".repeat(3000), "new!".repeat(2000));
    for (change, new) in [
        (format!("w f 8000 {data}"), data.clone()),
        (format!("i f 3 8000 {data}"), format!("old{data}{}", &old[3..])),
        (format!("i f 12000 8000 {data}"), format!("{old}{data}")),
        ("d f 1 5000".into(), format!("o{}", &old[5001..])),
        ("d f 3 99999".into(), "old".into()),
        (format!("draft f\nadd 8000 {data}\nadd 1 +\npublish"), format!("{data}+")),
    ] {
        let answers =
            answers_after_cuts(&format!("f\nmk f\nw f 12000 {old}\n"), &format!("{change}\n"), "cat f\n");
        assert!(answers == [format!("Yes {old}\n"), format!("Yes {new}\n")], "{change:.12}");
    }
}

#[test]
fn a_power_cut_leaves_no_user_or_a_whole_one() {
    let check = "cr bob key\ncr alice key\nlogin alice key\nmk mine\nlogin bob key\ncd /alice\n";
    let wanted = ["Yes", "No alice: the user exists"]
        .map(|created| format!("Yes\n{created}\nYes\nYes\nYes\nNo /alice: permission denied\n"));
    assert_eq!(answers_after_cuts("f\n", "cr alice key\n", check), wanted);
}

#[test]
fn a_damaged_user_table_costs_only_the_lines_that_are_damaged() {
    let disk = blank_disk();
    let server = serve(disk.clone());
    replies(&server, "f\ncr alice key\ncr bob key\n");
    let files = server.volume().unwrap().file_system.clone();
    let table = files.user_table().unwrap().unwrap().inode();
    files.replace_range(&User::ROOT, table, files.metadata(table).unwrap().size - 9, 9, b"\0").unwrap();
    assert_eq!(replies(&server, "cr carol key\n"), "Yes\n");
    let users = UserTable::read(&files).unwrap();
    let uids: Vec<_> = users.accounts.iter().map(|account| (&*account.name, account.uid)).collect();
    assert_eq!(uids, [("alice", 2_000_000_000), ("carol", 2_000_000_002)], "bob's home is nobody else's");

    files.replace_range(&User::ROOT, table, 16, 1, b"2").unwrap();
    assert!(replies(&server, "cr dave key\n").contains("needs a newer platterfs"));
}

#[test]
fn pwd_is_right_after_links_dots_and_moves() {
    let server = serve(blank_disk());
    replies(&server, "f\nmkdir a\nmkdir a/b\nmkdir a/b/c\nmkdir b\n");
    let files = server.volume().unwrap().file_system.clone();
    files.create(&User::ROOT, files.root(), b"link", &fs::NewFile::symlink(b"a/b/c")).unwrap();
    for (lines, path) in [
        ("cd ../a//./b/", "/a/b"),
        ("cd link", "/a/b/c"),
        ("cd link/../../b", "/a/b"),
        ("cd a/b\npwd\nmv /a /z\nmkdir /a\nmkdir /a/b", "/z/b"),
    ] {
        let answer = replies(&server, &format!("{lines}\npwd\n"));
        assert!(answer.ends_with(&format!("\nYes {path}\n")), "{lines}: {answer}");
    }
}

#[test]
fn pwd_costs_the_same_wherever_the_directory_stands_in_its_parent() {
    let server = serve(Arc::new(MemoryDisk::new(Geometry::new(256, 128, 512).unwrap())));
    let name = |number| format!("{number:0>250}");
    let setup: String = (0..600).map(|number| format!("mkdir {}\n", name(number))).collect();
    assert!(!replies(&server, &format!("f\n{setup}")).contains("No"));
    let files = server.volume().unwrap().file_system.clone();
    let references = || files.cache_counts().hits + files.cache_counts().misses;
    let [first, last] = [0, 599].map(|number| {
        let (before, name) = (references(), name(number));
        assert_eq!(replies(&server, &format!("cd {name}\npwd\n")), format!("Yes\nYes /{name}\n"));
        references() - before
    });
    // A hash that ends its leaf costs one block more. A search through the entries would cost over 40.
    assert!(first > 0 && last <= first + 8, "{first} blocks for the first, {last} for the last");
}
