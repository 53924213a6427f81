//! The text of a step: bytes with escapes, and placeholders in braces for names, numbers and data.

use std::hash::Hasher;

use anyhow::{Context, Result, bail, ensure};
use siphasher::sip::SipHasher13;

const MAX_BYTES: usize = 16 << 20;
const NAME_LETTERS: usize = 5;

/// What the placeholders of one check stand for.
pub struct Values {
    /// Chooses the names and the data. It is new for each check, so that nothing left over can pass for its own.
    pub seed: u64,
    pub numbers: Vec<(&'static str, i64)>,
    /// Only the spelling is being checked, so no data is made.
    pub is_dry: bool,
}

impl Values {
    /// What each of the check's names starts with. A name and two digits fit the 8 bytes of the smallest designs.
    pub fn stem(&self) -> String {
        let mut random = fastrand::Rng::with_seed(self.seed);
        (0..NAME_LETTERS).map(|_| char::from(b"bcdfghjklmpqrtvwxz"[random.usize(..18)])).collect()
    }

    pub fn expand(&self, template: &str) -> Result<Vec<u8>> {
        let (mut bytes, mut rest) = (Vec::new(), template);
        while let Some(at) = rest.find(['\\', '{']) {
            bytes.extend(&rest.as_bytes()[..at]);
            if let Some(escape) = rest[at..].strip_prefix('\\') {
                let (byte, length) = unescape(escape)?;
                bytes.push(byte);
                rest = &escape[length..];
            } else {
                let placeholder;
                (placeholder, rest) =
                    rest[at + 1..].split_once('}').context("a { is never closed; write \\{")?;
                bytes.extend(self.placeholder(placeholder)?);
            }
            ensure!(bytes.len() <= MAX_BYTES, "a step holds 16 MiB at most");
        }
        Ok([&bytes, rest.as_bytes()].concat())
    }

    fn placeholder(&self, text: &str) -> Result<Vec<u8>> {
        match Vec::from_iter(text.split_whitespace())[..] {
            [letter @ ("a" | "b" | "c" | "d" | "e" | "f")] => Ok((self.stem() + letter).into()),
            [kind @ ("text" | "bytes" | "same" | "zeros"), length] => self.data(kind, length, "0"),
            [kind @ ("text" | "bytes"), length, from] => self.data(kind, length, from),
            ["min", a, b] => Ok(self.number(a)?.min(self.number(b)?).to_string().into()),
            _ => Ok(self.number(text)?.to_string().into()),
        }
    }

    /// A stretch of an endless row, so that stretches can be joined and cut. Text has no digit, even in hex.
    fn data(&self, kind: &str, length: &str, from: &str) -> Result<Vec<u8>> {
        let (length, from) = (self.number(length)?, self.number(from)?);
        ensure!((0..=MAX_BYTES as i64).contains(&length), "data has 0 bytes to 16 MiB, not {length}");
        let noise = |at: i64| {
            let mut hasher = SipHasher13::new_with_keys(self.seed, 0);
            hasher.write_i64(from.wrapping_add(at));
            hasher.finish()
        };
        let byte = |at| match kind {
            "text" => b'g' + (noise(at) % 20) as u8,
            "bytes" => Some(noise(at) as u8).filter(|byte| !b"\0\r\n".contains(byte)).unwrap_or(0xff),
            "same" => b'x',
            _ => 0,
        };
        Ok((0..if self.is_dry { 0 } else { length }).map(byte).collect())
    }

    /// Whole numbers and names, joined by `+`, `-`, `*`, `/` and `%`.
    pub fn number(&self, text: &str) -> Result<i64> {
        let (mut sum, mut product, mut operator) = (0_i64, 0_i64, '+');
        let text = text.trim();
        let text = if text.starts_with('-') { &format!("0{text}") } else { text };
        let operators = ['+', '-', '*', '/', '%'];
        for part in text.split_inclusive(operators) {
            let operand = self.operand(part.trim_end_matches(operators).trim())?;
            let next = match operator {
                '+' | '-' => {
                    sum.checked_add(product).zip(Some(if operator == '+' { operand } else { -operand }))
                }
                '*' => Some(sum).zip(product.checked_mul(operand)),
                '/' => Some(sum).zip(product.checked_div(operand)),
                _ => Some(sum).zip(product.checked_rem(operand)),
            };
            (sum, product) = next.with_context(|| format!("{{{text}}} is too large, or divides by 0"))?;
            operator = part.chars().next_back().unwrap_or('+');
        }
        ensure!(!text.is_empty() && !text.ends_with(operators), "{{{text}}} lacks a number");
        sum.checked_add(product).with_context(|| format!("{{{text}}} is too large"))
    }

    fn operand(&self, word: &str) -> Result<i64> {
        let named = self.numbers.iter().rfind(|(name, _)| *name == word).map(|&(_, number)| number);
        named.or(word.parse().ok()).with_context(|| {
            let names = Vec::from_iter(self.numbers.iter().map(|&(name, _)| name)).join(", ");
            format!("{word:?} in braces is neither a number nor one of {names}; a plain brace is \\{{")
        })
    }
}

/// The byte that follows a backslash, and how long its spelling is.
fn unescape(text: &str) -> Result<(u8, usize)> {
    Ok(match text.as_bytes() {
        [b'0', ..] => (0, 1),
        [b'n', ..] => (b'\n', 1),
        [b'r', ..] => (b'\r', 1),
        [b't', ..] => (b'\t', 1),
        [byte @ (b'\\' | b'{'), ..] => (*byte, 1),
        [b'x', high, low, ..] if let Ok(byte) = hex::decode([*high, *low]) => (byte[0], 3),
        _ => bail!("after a backslash comes 0, n, r, t, \\, {{ or xff"),
    })
}

#[test]
fn placeholders_give_numbers_and_data_that_can_be_joined() {
    let values = Values { seed: 1, numbers: vec![("n", 7)], is_dry: false };
    let expand = |text| values.expand(text).ok();
    assert_eq!(expand(r"{n*10-n%4/2+1} {-1} {min n 3}\0\xff\{{same 2}").unwrap(), b"70 -1 3\0\xff{xx");
    assert_eq!(expand("{text 3}{text n 3}"), expand("{text 10}"));
    assert_ne!(expand("{text 10 1}"), expand("{text 10}"));
    for wrong in ["{", "{}", "{m}", "{1/0}", "{1+}", "{text -1}", "{text 99999999}", r"\q", r"\xé"] {
        assert_eq!(expand(wrong), None, "{wrong}");
    }
}
