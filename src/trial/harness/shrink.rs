//! Cuts a long sequence down to the few items that matter, by trying it without them.
//!
//! This is delta debugging: halves are left out first, then quarters, and so on down to single items. The order
//! of the items is kept, and the empty sequence is never tried.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::{interrupt, progress};

/// Up to this length, every short run of items is tried, since a loop or a pair goes only as a whole.
const SHORT: usize = 24;
const LONGEST_RUN: usize = 4;

/// When shrinking stops, although the sequence might get shorter yet.
#[derive(Clone, Copy)]
pub enum ShrinkLimit {
    Time(Duration),
    Attempts(usize),
}

/// Returns as short a part of `items` as can be found within `limit` for which `still_fails` returns true.
/// That is the last part for which it did, or else all of `items`.
pub fn shrink<T: Clone>(
    mut items: Vec<T>,
    limit: ShrinkLimit,
    mut still_fails: impl FnMut(&[T]) -> Result<bool>,
) -> Result<Vec<T>> {
    let (started, mut attempts) = (Instant::now(), 0..);
    let mut may_try = || match limit {
        ShrinkLimit::Time(limit) => started.elapsed() < limit,
        ShrinkLimit::Attempts(limit) => attempts.next() < Some(limit),
    };
    let progress = progress::bar(0, "{spinner} {msg}");
    // Removes each run of `length` items that is not needed, looking every `stride` items from the end.
    let mut sweep = |items: &mut Vec<T>, length: usize, stride: usize| -> Result<()> {
        let mut end = items.len();
        while end > 0 && may_try() {
            interrupt::check()?;
            progress.set_message(format!("shrinking: {} left", items.len()));
            let start = end.saturating_sub(length);
            let candidate = [&items[..start], &items[end..]].concat();
            if !candidate.is_empty() && still_fails(&candidate)? {
                (*items, end) = (candidate, start);
            } else {
                end = end.saturating_sub(stride);
            }
        }
        Ok(())
    };
    loop {
        let before = items.len();
        let mut length = before.next_power_of_two();
        while length > 1 {
            length /= 2;
            sweep(&mut items, length, length)?;
        }
        if items.len() == before && before <= SHORT {
            (2..=LONGEST_RUN).try_for_each(|length| sweep(&mut items, length, 1))?;
        }
        if items.len() == before {
            return Ok(items);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NO_LIMIT: ShrinkLimit = ShrinkLimit::Attempts(usize::MAX);

    #[test]
    fn only_the_items_that_matter_are_left() {
        let needed = [3, 700, 1999];
        let left =
            shrink((0..2000).collect(), NO_LIMIT, |items| Ok(needed.iter().all(|item| items.contains(item))));
        assert_eq!(left.unwrap(), needed);
    }

    #[test]
    fn items_that_go_only_together_are_removed() {
        let balanced = |items: &[char]| items.contains(&'(') == items.contains(&')') && items.contains(&'x');
        assert_eq!(shrink("a(b)x".chars().collect(), NO_LIMIT, |items| Ok(balanced(items))).unwrap(), ['x']);
    }
}
