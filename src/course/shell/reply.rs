//! What a reply means. Other servers vary the case of `Yes` and `No`, and what follows the word.

/// What follows `word` and the one byte that ends it, if the reply starts with that word.
fn after<'a>(word: &[u8], reply: &'a [u8]) -> Option<&'a [u8]> {
    let (_, rest) =
        reply.split_at_checked(word.len()).filter(|(start, _)| start.eq_ignore_ascii_case(word))?;
    match rest {
        [] => Some(rest),
        [b'\r', b'\n', text @ ..] | [b' ' | b'\t' | b'\n' | b'\0' | b',' | b'!', text @ ..] => Some(text),
        b"." => Some(b""),
        _ => None,
    }
}

pub fn after_yes(reply: &[u8]) -> Option<&[u8]> {
    after(b"yes", reply)
}

pub fn is_yes(reply: &[u8]) -> bool {
    after_yes(reply).is_some()
}

pub fn is_no(reply: &[u8]) -> bool {
    after(b"no", reply).is_some()
}
