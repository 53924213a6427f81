//! What a reply means. Other servers vary the case of `Yes` and `No`, and what follows the word.

/// What follows `word` and the one byte that ends it, if the reply starts with that word.
fn after<'a>(word: &[u8], reply: &'a [u8]) -> Option<&'a [u8]> {
    let (_, rest) =
        reply.split_at_checked(word.len()).filter(|(start, _)| start.eq_ignore_ascii_case(word))?;
    match rest {
        [] => Some(rest),
        [b'\r', b'\n', text @ ..] | [b' ' | b'\t' | b'\n' | b'\0' | b',' | b'!' | b':', text @ ..] => {
            Some(text)
        }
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

/// Any mark may follow the word, but a listing that starts with `no.txt` or `no_go` is no refusal.
pub fn is_no(reply: &[u8]) -> bool {
    let Some((word, rest)) = reply.trim_ascii_start().split_at_checked(2) else { return false };
    let goes_on = match rest {
        [b'.' | b'-' | b'_' | b'/', next, ..] | [next, ..] => next.is_ascii_alphanumeric(),
        [] => false,
    };
    word.eq_ignore_ascii_case(b"no") && !goes_on
}

/// Whether a reply that holds no file or listing refuses: with `No`, or with words of complaint and no `Yes`.
pub fn is_refusal(reply: &[u8]) -> bool {
    const COMPLAINTS: &str =
        "no not cannot error fail failed failure invalid illegal unknown unsupported denied usage exists";
    let is_complaint = |word: &[u8]| COMPLAINTS.split(' ').any(|it| word.eq_ignore_ascii_case(it.as_bytes()));
    let mut words = reply.split(|byte| b" \t\r\n\0:,!".contains(byte)).take(16);
    let is_among_words = words.any(|word| is_complaint(word.strip_suffix(b".").unwrap_or(word)));
    is_no(reply) || (!is_yes(reply) && is_among_words)
}

#[test]
fn a_refusal_is_known_in_any_words() {
    for reply in ["No", "no\0", "No: full", "No:full", "No. Full", "No-", "NO; x", "No(3)", "No：满", "\nNo"]
    {
        assert!(is_no(reply.as_bytes()), "{reply}");
    }
    for reply in ["Error: full", "Unknown command\0", "File not found.", "a: permission denied"] {
        assert!(is_refusal(reply.as_bytes()) && !is_no(reply.as_bytes()), "{reply}");
    }
    for reply in ["Yes no", "Done", "notes", "no.txt", "/a/error", "Hello, uid=1!", ""] {
        assert!(!is_refusal(reply.as_bytes()), "{reply}");
    }
}
