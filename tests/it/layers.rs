//! The layers of the source: a module imports only those that are declared before it.

use std::fs;
use std::path::{Path, PathBuf};

/// The modules whose `mod` lines are in the order of their layers, with the path by which code names them.
const LAYERED: [(&str, &str); 6] = [
    ("lib.rs", "crate::"),
    ("disk/mod.rs", "crate::disk::"),
    ("fs/mod.rs", "crate::fs::"),
    ("course/mod.rs", "crate::course::"),
    ("trial/mod.rs", "crate::trial::"),
    ("view/mod.rs", "crate::view::"),
];

fn declared_modules(text: &str) -> Vec<&str> {
    text.lines()
        .filter_map(|line| line.trim_start_matches("pub ").strip_prefix("mod ")?.strip_suffix(';'))
        .collect()
}

/// The source of a module, without its files of tests: those may check one layer with a higher one.
fn files_of(module: &Path) -> Vec<PathBuf> {
    if module.file_stem().is_some_and(|name| name == "tests") {
        return Vec::new();
    }
    match fs::read_dir(module) {
        Ok(entries) => entries.flat_map(|entry| files_of(&entry.unwrap().path())).collect(),
        Err(_) => Some(module.with_extension("rs")).into_iter().filter(|file| file.exists()).collect(),
    }
}

/// The lines of code that name one of the `higher` modules.
fn upward_imports<'a>(code: &'a str, prefix: &str, higher: &[&str]) -> Vec<&'a str> {
    let names_higher = |path: &str| {
        let end = path.find(|character: char| !character.is_alphanumeric() && character != '_');
        higher.contains(&&path[..end.unwrap_or(path.len())])
    };
    let goes_up = |line: &&str| {
        line.split(prefix).skip(1).any(|rest| match rest.strip_prefix('{') {
            Some(list) => list.split(", ").any(names_higher),
            None => names_higher(rest),
        })
    };
    code.lines().filter(|line| !line.trim_start().starts_with("//")).filter(goes_up).collect()
}

#[test]
fn no_import_goes_up_a_layer() {
    let (mut found, mut files_read) = (Vec::new(), 0);
    for (root, prefix) in LAYERED {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(root);
        let text = fs::read_to_string(&root).unwrap();
        let modules = declared_modules(&text);
        for (index, module) in modules.iter().enumerate() {
            for file in files_of(&root.with_file_name(module)) {
                let code = fs::read_to_string(&file).unwrap();
                let lines = upward_imports(&code, prefix, &modules[index + 1..]);
                found.extend(lines.iter().map(|line| format!("{}: {line}", file.display())));
                files_read += 1;
            }
        }
    }
    assert!(files_read > 300, "only {files_read} files were found");
    assert!(found.is_empty(), "{found:#?}");
}

#[test]
fn an_import_that_goes_up_is_seen_in_each_spelling() {
    let code = "use crate::fs::Error;\nuse crate::{disk, fs};\nlet a = crate::fs::f();\nuse crate::fsck;\n// crate::fs";
    assert_eq!(upward_imports(code, "crate::", &["fs"]), Vec::from_iter(code.lines().take(3)));
}
