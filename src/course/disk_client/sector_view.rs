//! A sector as a person wants to see it: as text if it is text, and otherwise as a hex dump.

use crate::text::Escaped;

const ROW_BYTES: usize = 16;

/// The reply to a read. The zeros that pad a text are left out.
pub fn show(sector: &[u8]) -> String {
    let used = &sector[..sector.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)];
    match str::from_utf8(used) {
        Ok(text) if !text.is_empty() && !text.contains(char::is_control) => format!("Yes {}", Escaped(used)),
        _ => format!("Yes\n{}", dump(sector)),
    }
}

/// Rows as `hexdump -C` has them: a star stands for rows that repeat the one before.
fn dump(bytes: &[u8]) -> String {
    let (mut lines, mut previous) = (Vec::new(), None);
    for (index, row) in bytes.chunks(ROW_BYTES).enumerate() {
        if previous.replace(row) != Some(row) {
            let digits: Vec<String> = row.iter().map(|byte| format!("{byte:02x}")).collect();
            let printable = |&byte: &u8| if matches!(byte, b' '..=b'~') { char::from(byte) } else { '.' };
            let text: String = row.iter().map(printable).collect();
            lines.push(format!("{:04x}  {}  |{text}|", index * ROW_BYTES, digits.join(" ")));
        } else if lines.last().is_some_and(|line| line != "*") {
            lines.push("*".into());
        }
    }
    lines.push(format!("{:04x}", bytes.len()));
    lines.join("\n")
}
