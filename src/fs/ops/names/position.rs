//! Where a listing has got to, as the one number that the kernel hands back with each READDIRPLUS.
//!
//! A new entry gets the highest cookie. A listing that simply went on to the last cookie would never end for a
//! program that renames each entry it is given. So it has to stop where the directory ended when it began. No
//! open reaches the daemon, so that end must travel in the position, and 32-bit programs allow it only 31 bits.
//!
//! Cookies are therefore cut into *batches*. A listing takes the newest batch first, up to where it ended then,
//! and then each older one, which can gain no entry. Only the end *within a batch* has to be carried. Each batch
//! is listed oldest first, which is the order of its files on the disk.
//!
//! Invariants:
//! - An entry that stays put is listed exactly once, whatever else changes.
//! - An entry made after the listing began is left out. Past [`EXACT_BATCHES`], up to one batch of them is listed.
//! - A position needs no state, so it holds across a remount. Any number is a position.

use std::ops::Range;

use crate::fs::format::Cookie;

const BATCH_COOKIES: u64 = 1000;
/// The range of [`ListingPosition::passed`], and of [`ListingPosition::length`], in a number.
const FIELD: u64 = 1 << 10;
/// Later batches do without their length, so that positions fit 31 bits for a directory's first 10^9 names.
const EXACT_BATCHES: u64 = 1 << 10;
const FIRST_INEXACT: u64 = EXACT_BATCHES * FIELD * FIELD;
/// `.` and `..` come before the first batch.
pub const DOTS: u64 = 2;
const _: () = assert!(DOTS + BATCH_COOKIES < FIELD);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListingPosition {
    pub batch: u64,
    /// How many of the batch's cookies the listing covers.
    length: u64,
    /// How many of the dots, and then of those cookies, lie behind.
    pub passed: u64,
}

impl ListingPosition {
    /// Reads a number. 0 starts a listing of a directory whose next entry would get `next`, and 1 and 2 do so
    /// after as many dots.
    pub fn from_number(number: u64, next: Cookie) -> Self {
        let passed = number % FIELD;
        if number < FIELD {
            let used = next.0.saturating_sub(Cookie::FIRST.0);
            // A length of 0 would read as a new start, so even an unused directory has a cookie covered.
            let newest = used.saturating_sub(1);
            return Self { batch: newest / BATCH_COOKIES, length: newest % BATCH_COOKIES + 1, passed };
        }
        match number.checked_sub(FIRST_INEXACT) {
            Some(rest) => Self { passed, ..Self::start_of((rest / FIELD).min(Self::batch_of(Cookie::MAX))) },
            None => Self {
                batch: number / FIELD / FIELD,
                length: (number / FIELD % FIELD).min(BATCH_COOKIES),
                passed,
            },
        }
    }

    pub fn number(self) -> u64 {
        if self.batch < EXACT_BATCHES {
            (self.batch * FIELD + self.length) * FIELD + self.passed
        } else {
            FIRST_INEXACT + self.batch * FIELD + self.passed
        }
    }

    /// Before all the cookies of a batch, and after the dots.
    pub fn start_of(batch: u64) -> Self {
        Self { batch, length: BATCH_COOKIES, passed: DOTS }
    }

    pub fn batch_of(cookie: Cookie) -> u64 {
        cookie.0.saturating_sub(Cookie::FIRST.0) / BATCH_COOKIES
    }

    fn first_cookie(self) -> u64 {
        Cookie::FIRST.0 + self.batch * BATCH_COOKIES
    }

    /// The cookies of this batch that are still to be listed.
    pub fn ahead(self) -> Range<Cookie> {
        let first = self.first_cookie();
        Cookie(first + self.passed.saturating_sub(DOTS))..Cookie(first + self.length)
    }

    pub fn after_dots(self, count: u64) -> Self {
        Self { passed: count, ..self }
    }

    /// Just after one of the cookies that lie ahead.
    pub fn after(self, cookie: Cookie) -> Self {
        assert!(self.ahead().contains(&cookie));
        Self { passed: DOTS + cookie.0 - self.first_cookie() + 1, ..self }
    }
}

#[test]
fn a_position_keeps_its_place_in_31_bits_for_a_billion_names() {
    for next in [4, 5, 1003, 1004, 1_024_003, 1_024_004, 1_000_000_000, Cookie::MAX.0] {
        let start = ListingPosition::from_number(0, Cookie(next));
        assert_eq!(start.ahead().end, Cookie(next));
        for position in [start.after_dots(1), start.after(start.ahead().start), start.after(Cookie(next - 1))]
        {
            let number = position.number();
            assert!(number < if next <= 1_000_000_000 { 1 << 31 } else { 1 << 63 }, "{position:?}");
            let read = ListingPosition::from_number(number, Cookie::MAX);
            assert_eq!((read.batch, read.passed), (position.batch, position.passed));
            assert!(read == position || position.batch >= EXACT_BATCHES, "{position:?}");
        }
    }
}
