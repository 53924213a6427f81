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

/// A path with each word that has a digit in it replaced by `#`. Logs, segments and hashed objects that differ
/// only in their numbers then share a pattern.
pub fn shape_of(path: &[u8]) -> Vec<u8> {
    let mut shape = Vec::new();
    for word in path.chunk_by(|a, b| a.is_ascii_alphanumeric() == b.is_ascii_alphanumeric()) {
        shape.extend(if word.iter().any(u8::is_ascii_digit) { b"#" } else { word });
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
        assert_eq!(shape_of(b"objects/3f/tmp_a9Zk"), b"objects/#/tmp_#");
    }
}
