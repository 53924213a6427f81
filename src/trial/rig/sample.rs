//! Shares a budget of states among patterns, so that a rare one is reached however often the others repeat.
//!
//! A *pattern* is whatever makes two cases the same experiment at different points of a run, such as "the append
//! to the log fails". Its cases take turns with those of the other patterns.

use std::collections::hash_map::Entry;
use std::hash::Hash;

use fastrand::Rng;
use rustc_hash::FxHashMap;

/// Puts `cases` in the order in which to try them: one of each pattern, then a second of each, and so on. Each comes
/// with its round, counted from 0. In a round, patterns of a lower `rank` go first, and equals go in random order.
///
/// A pattern starts with its last case, in which the run has done the most, and then its first. The rest are shuffled.
pub fn in_turns<T, P: Hash + Eq, R: Ord>(
    cases: impl IntoIterator<Item = (P, T)>,
    rank: impl Fn(&T) -> R,
    random: &mut Rng,
) -> Vec<(usize, T)> {
    // The groups are kept in order of appearance, so that the result depends on the seed alone.
    let (mut places, mut groups) = (FxHashMap::<P, usize>::default(), Vec::<Vec<T>>::new());
    for (pattern, case) in cases {
        match places.entry(pattern) {
            Entry::Occupied(place) => groups[*place.get()].push(case),
            Entry::Vacant(place) => {
                place.insert(groups.len());
                groups.push(vec![case]);
            }
        }
    }
    let mut ordered = Vec::new();
    for mut group in groups {
        group.rotate_right(1);
        random.shuffle(group.get_mut(2..).unwrap_or_default());
        ordered.extend(group.into_iter().enumerate());
    }
    random.shuffle(&mut ordered);
    ordered.sort_by_cached_key(|(round, case)| (*round, rank(case)));
    ordered
}

/// Tells which paths play the same part in a run, although their names differ in a number or a random word. Logs,
/// segments, hashed objects and temporary files then share a pattern.
#[derive(Default)]
pub struct PathShapes {
    /// What each path was last renamed to.
    successors: FxHashMap<Vec<u8>, Vec<u8>>,
}

impl PathShapes {
    pub fn note_rename(&mut self, from: &[u8], to: &[u8]) {
        self.successors.insert(from.into(), to.into());
    }

    /// No look at a name tells for sure that it is random. So one that is renamed goes by the name that it gets.
    pub fn of(&self, path: &[u8]) -> Vec<u8> {
        let ends = (1..=path.len()).rev().filter(|&end| path.get(end).is_none_or(|&byte| byte == b'/'));
        let mut renamed = ends.filter_map(|end| Some((self.successors.get(&path[..end])?, &path[end..])));
        renamed
            .next()
            .map_or_else(|| shape_of(path), |(to, below)| shape_of(&[to, &b"~"[..], below].concat()))
    }
}

/// A path with `#` for each word that is a number, or looks as if mktemp had made it.
fn shape_of(path: &[u8]) -> Vec<u8> {
    let is_letter = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    let mut shape = Vec::new();
    for word in path.chunk_by(|a, b| is_letter(a) == is_letter(b)) {
        let has = |is_of_kind: fn(&u8) -> bool| word[1..].iter().any(is_of_kind);
        let is_temporary = word.starts_with(b"tmp") || shape.ends_with(b"tmp.");
        let is_random = word.len() >= 6
            && (is_temporary || has(u8::is_ascii_uppercase) && word.iter().any(u8::is_ascii_lowercase));
        shape.extend(if is_random || word.iter().any(u8::is_ascii_digit) { b"#" } else { word });
    }
    shape
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rare_pattern_is_in_the_first_round_under_any_seed() {
        for seed in 0..20 {
            let cases = (0..1000).map(|case| (case == 417, case));
            let ordered = in_turns(cases, |&case| case, &mut Rng::with_seed(seed));
            assert_eq!(ordered[..3], [(0, 417), (0, 999), (1, 0)]);
            assert_eq!(ordered.len(), 1000);
        }
    }

    #[test]
    fn numbered_files_have_one_shape() {
        assert_eq!(shape_of(b"db/000012.log"), b"db/#.log");
        assert_eq!(shape_of(b"objects/3f/tmp_a9Zk"), b"objects/#/#");
    }

    #[test]
    fn random_names_have_one_shape() {
        for name in ["f.aBcdEf", "f.Qwert1"] {
            assert_eq!(shape_of(name.as_bytes()), b"f.#");
        }
        assert_eq!(shape_of(b"tmp.abcdefghij/CURRENT/Readme"), b"tmp.#/CURRENT/Readme");
        let mut shapes = PathShapes::default();
        ["f.abcdef", "f.ghijkl"].iter().for_each(|name| shapes.note_rename(name.as_bytes(), b"f"));
        assert_eq!(
            [shapes.of(b"f.abcdef"), shapes.of(b"f.ghijkl/a"), shapes.of(b"f")],
            [&b"f~"[..], b"f~/a", b"f"]
        );
    }
}
