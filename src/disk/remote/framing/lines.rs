//! Lines, as `nc` and the course's clients send them.
//!
//! A newline ends a request, except inside counted data. Some clients send no newlines. So until the
//! first newline arrives, a short silence or NUL padding also ends a request.

use std::io;
use std::time::Duration;

use super::{Counted, Incoming, Input, first_line};
use crate::disk::remote::net::Wire;
use crate::saved_text::BYTE_ORDER_MARK;

/// Ends the request of a client that sends no terminators.
const SHORT_SILENCE: Duration = Duration::from_millis(200);
/// Ends a request that has counted data, whole or not.
const LONG_SILENCE: Duration = Duration::from_secs(1);

pub(super) fn next<W: Wire>(
    input: &mut Input<W>,
    terminated: &mut bool,
    limit_bytes: usize,
    find_counted: impl Fn(&[u8]) -> Option<Counted>,
) -> io::Result<Incoming> {
    loop {
        if !skip_padding(input)? {
            return Ok(Incoming::End);
        }
        match next_line(input, terminated, limit_bytes, &find_counted)? {
            Incoming::Request(request) if request.head().trim_ascii().is_empty() => {}
            Incoming::Request(request) if is_http(request.head()) => return Ok(Incoming::Http),
            incoming => return Ok(incoming),
        }
    }
}

/// Skips to the first byte of a request. False means that there is none.
fn skip_padding<W: Wire>(input: &mut Input<W>) -> io::Result<bool> {
    while input.fill_to(1, None)? {
        let marked = input.pending().starts_with(BYTE_ORDER_MARK);
        match input.pending().iter().take_while(|byte| b"\0\r\n".contains(byte)).count() {
            0 if marked => input.skip(BYTE_ORDER_MARK.len()),
            0 => return Ok(true),
            padding_bytes => input.skip(padding_bytes),
        }
    }
    Ok(false)
}

fn next_line<W: Wire>(
    input: &mut Input<W>,
    terminated: &mut bool,
    limit_bytes: usize,
    find_counted: &impl Fn(&[u8]) -> Option<Counted>,
) -> io::Result<Incoming> {
    let mut counted = None;
    // No terminator stands before this offset.
    let mut searched_bytes = 0;
    let end = loop {
        if counted.is_none() {
            counted = find_counted(first_line(input.pending()));
            if let Some(Counted { start, length_bytes }) = counted {
                let data_end = length_bytes.saturating_add(start as u64);
                if data_end > limit_bytes as u64 {
                    return Ok(Incoming::TooLong);
                }
                searched_bytes = data_end as usize;
                if !input.fill_to(searched_bytes, Some(LONG_SILENCE))? {
                    break input.pending().len();
                }
            }
        }
        if let Some(offset) = find_terminator(&input.pending()[searched_bytes..], *terminated) {
            *terminated |= input.pending()[searched_bytes + offset] == b'\n';
            break searched_bytes + offset;
        }
        searched_bytes = input.pending().len();
        let timeout = if *terminated { counted.map(|_| LONG_SILENCE) } else { Some(SHORT_SILENCE) };
        if searched_bytes > limit_bytes || !input.fill(timeout)? {
            break searched_bytes;
        }
    };
    if end > limit_bytes {
        return Ok(Incoming::TooLong);
    }
    let line = input.take_front(end);
    // Drop the terminator, if there was one.
    input.skip(input.pending().len().min(1));
    Ok(Incoming::cut(line, counted))
}

fn find_terminator(bytes: &[u8], terminated: bool) -> Option<usize> {
    let newline = bytes.iter().position(|&byte| byte == b'\n');
    match newline {
        _ if terminated => newline,
        // A lone NUL inside a line is part of it. A run of them is padding.
        Some(end) => bytes[..end].windows(2).position(|pair| pair == [0, 0]).or(newline),
        None => bytes.iter().position(|&byte| byte == 0),
    }
}

/// Whether this is `METHOD target HTTP/version`.
fn is_http(line: &[u8]) -> bool {
    let mut words = line.split(|&byte| byte == b' ');
    let is_method = |word: &[u8]| word.len() >= 3 && word.iter().all(u8::is_ascii_uppercase);
    words.next().is_some_and(is_method) && words.next_back().is_some_and(|word| word.starts_with(b"HTTP/"))
}
