//! Cuts a long sequence down to the few items that matter, by trying it without them.

use std::time::{Duration, Instant};

use anyhow::Result;
use indicatif::ProgressBar;

use super::interrupt;

const TIME_LIMIT: Duration = Duration::from_secs(45);
/// Up to this length, every short run of items is tried, since a loop or a pair goes only as a whole.
const SHORT: usize = 24;
const LONGEST_RUN: usize = 4;

/// Returns as short a part of `items` as can be found in time for which `still_differs` holds.
pub fn shrink<T: Clone>(
    mut items: Vec<T>,
    mut still_differs: impl FnMut(&[T]) -> Result<bool>,
) -> Result<Vec<T>> {
    let started = Instant::now();
    let progress = ProgressBar::new_spinner();
    // Removes each run of `length` items that is not needed, looking every `stride` items from the end.
    let mut sweep = |items: &mut Vec<T>, length: usize, stride: usize| -> Result<()> {
        let mut end = items.len();
        while end > 0 && started.elapsed() < TIME_LIMIT {
            interrupt::check()?;
            progress.set_message(format!("shrinking: {} left", items.len()));
            let start = end.saturating_sub(length);
            let candidate = [&items[..start], &items[end..]].concat();
            if !candidate.is_empty() && still_differs(&candidate)? {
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
    use super::shrink;

    #[test]
    fn only_the_items_that_matter_are_left() {
        let needed = [3, 700, 1999];
        let left = shrink((0..2000).collect(), |items| Ok(needed.iter().all(|item| items.contains(item))));
        assert_eq!(left.unwrap(), needed);
    }

    #[test]
    fn items_that_go_only_together_are_removed() {
        let balanced = |items: &[char]| items.contains(&'(') == items.contains(&')') && items.contains(&'x');
        assert_eq!(shrink("a(b)x".chars().collect(), |items| Ok(balanced(items))).unwrap(), ['x']);
    }
}
