//! The page: a section for each question, and in it a card for each run.

use super::run::TracedRun;
use super::spread::{SEEKS, WAITS};
use super::svg::{Size, escape};
use super::{disk_map, head_path, hit_rate, summary};

const STYLE: &str = include_str!("style.css");
/// Forbids scripts and fetches, as a second defence should a file name ever reach the page unescaped.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:";

/// The whole HTML document.
pub fn render(runs: &[TracedRun]) -> String {
    let is_alone = runs.len() == 1;
    let columns = if runs.len() == 4 { 2 } else { runs.len().clamp(1, 3) };
    let width = if columns == 3 { 460.0 } else { 600.0 };
    let (small, map) = (Size(width, 250.0), Size(width, (width - 100.0) / 2.0));
    let paths = head_path::charts(runs, Size(if is_alone { 1250.0 } else { width }, 380.0));
    let maps = disk_map::charts(runs, map);
    let sections = [
        ("totals", "Totals", "", runs.iter().map(summary::totals).collect()),
        ("path", "The head's path", "Colour is a request; a grey line is a seek.", paths),
        ("map", "Map of the disk", "The stronger the colour, the more was moved.", maps),
        ("cache", "Cache", "The same reads, replayed at every size.", hit_rate::charts(runs, small)),
        ("seeks", "Seeks", "How far the head went for each request.", SEEKS.charts(runs, small)),
        ("waits", "Waits", "Time in the queue and on the head.", WAITS.charts(runs, small)),
        ("files", "Costliest files", "Read-ahead counts for the file that set it off.", summary::files(runs)),
    ];
    let titles: Vec<String> = runs.iter().map(|run| format!("<bdi>{}</bdi>", escape(&run.title))).collect();
    let mut body = String::new();
    for (id, heading, hint, cards) in sections.into_iter().filter(|(.., cards)| !cards.is_empty()) {
        body += &format!(r#"<section id="{id}"><h2>{heading} <small>{hint}</small></h2><div class="cards">"#);
        for (title, card) in titles.iter().zip(cards) {
            let caption = if is_alone { String::new() } else { format!("<figcaption>{title}</figcaption>") };
            body += &format!("\n<figure>{caption}{card}</figure>");
        }
        body += "</div></section>\n";
    }
    let plain_title = escape(&runs.iter().map(|run| run.title.as_str()).collect::<Vec<_>>().join(", "));
    let (heading, class) = (titles.join(" <span>beside</span> "), if is_alone { "alone" } else { "several" });
    format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{plain_title} · platterfs report</title>
<style>{STYLE}</style>
<header><p>platterfs report</p><h1>{heading}</h1></header>
<main class="{class}" style="--columns: {columns}">
{body}</main>
</html>
"#
    )
}
