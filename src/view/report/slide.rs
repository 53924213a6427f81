//! A drawing as an SVG file of its own, with its heading, legend and small print inside it.
//!
//! Programs that make slides know less CSS than browsers do. So a file has plain rules for one class each, in
//! the page's light colours, and its own white ground.

use super::page::STYLE;
use super::svg::{Size, escape, text};

const MARGIN: f64 = 16.0;
const LINE_HEIGHT: f64 = 20.0;
/// Generous widths for a character of small print, and of a heading.
const CHARACTER_WIDTH: f64 = 7.6;
const HEADING_CHARACTER_WIDTH: f64 = 10.0;
const MAX_REMARK_LINES: usize = 4;

/// The classes that have a colour, each with that colour's name in the style sheet.
const HUES: [(&str, &str); 12] = [
    ("data", "data"),
    ("read", "data"),
    ("lru", "data"),
    ("inode", "inode"),
    ("write", "inode"),
    ("clock", "inode"),
    ("directory", "directory"),
    ("bitmap", "bitmap"),
    ("journal", "journal"),
    ("superblock", "superblock"),
    ("bar", "bar"),
    ("idle", "rule"),
];

/// The light scheme comes first in the style sheet.
fn colour(name: &str) -> &'static str {
    let value = STYLE.split_once(&format!("--{name}: ")).and_then(|(_, rest)| rest.split_once(';'));
    value.expect("the style sheet has this colour").0
}

fn style() -> String {
    let [ink, faint, rule, trail, data] = ["ink", "faint", "rule", "trail", "data"].map(colour);
    let hues = HUES.map(|(class, name)| format!(".{class}{{fill:{0};stroke:{0}}}", colour(name))).concat();
    // Of two rules for one element, the later wins.
    format!(
        "text{{fill:{faint};font-family:sans-serif;font-size:14px}}{hues}\
         rect{{stroke-width:0}}.title{{fill:{ink}}}.heading{{fill:{ink};font-size:17px;font-weight:bold}}\
         .count{{font-size:12px}}.middle{{text-anchor:middle}}.end{{text-anchor:end}}\
         .grid{{fill:none;stroke:{rule}}}.axis{{fill:none;stroke:{trail}}}\
         .pause{{fill:none;stroke:{faint};stroke-dasharray:3 5}}\
         .trail{{fill:none;stroke:{trail};stroke-opacity:0.6;stroke-linejoin:round}}\
         .dots{{fill:none;stroke-linecap:round}}.curve{{fill:none;stroke-width:3;stroke-linejoin:round}}\
         polyline.clock{{stroke-dasharray:7 6}}.zigzag{{fill:none;stroke-width:2;stroke-linejoin:round}}\
         .hollow{{fill:#fff;stroke:{data};stroke-width:2}}"
    )
}

pub fn moved(x: f64, y: f64, elements: &str) -> String {
    format!(r#"<g transform="translate({x} {y})">{elements}</g>"#)
}

/// Breaks `words` into lines of about `width` characters. SVG does not wrap text itself.
fn wrapped(words: &str, width: f64) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in words.split_whitespace() {
        match lines.last_mut() {
            Some(line) if (line.chars().count() + word.chars().count()) < width as usize => {
                *line += &format!(" {word}")
            }
            _ => lines.push(word.into()),
        }
    }
    if lines.len() > MAX_REMARK_LINES {
        lines.truncate(MAX_REMARK_LINES);
        lines[MAX_REMARK_LINES - 1] += " …";
    }
    lines
}

/// The whole file. `keys` are the class and the word of each entry in the legend.
pub fn file(heading: &str, keys: &[(&str, &str)], size: Size, elements: &str, remark: &str) -> String {
    let (mut body, mut y) = (String::new(), MARGIN);
    for line in wrapped(heading, size.0 / HEADING_CHARACTER_WIDTH) {
        y += LINE_HEIGHT;
        body += &text(MARGIN, y - 4.0, "heading", &line);
    }
    let mut x = MARGIN;
    y += if keys.is_empty() { 0.0 } else { LINE_HEIGHT };
    for (class, word) in keys {
        body += &format!(r#"<circle class="{class}" cx="{}" cy="{}" r="5"/>"#, x + 5.0, y - 5.0);
        body += &text(x + 15.0, y, "title", word);
        x += 36.0 + word.len() as f64 * CHARACTER_WIDTH;
    }
    body += &moved(MARGIN, y + MARGIN / 2.0, elements);
    y += size.1 + MARGIN / 2.0;
    for line in wrapped(remark, size.0 / CHARACTER_WIDTH) {
        y += LINE_HEIGHT;
        body += &text(MARGIN, y, "", &line);
    }
    let (width, height, title, style) = (size.0 + 2.0 * MARGIN, y + MARGIN, escape(heading), style());
    let file = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}">
<title>{title}</title>
<style>{style}</style>
<rect width="{width}" height="{height}" fill="#fff"/>
{body}
</svg>
"##
    );
    // XML forbids these even as references, and a name in a trace may hold any of them.
    file.replace(|it| matches!(it, '\0'..='\x08' | '\x0b'..='\x1f' | '\u{fffe}' | '\u{ffff}'), "\u{fffd}")
}
