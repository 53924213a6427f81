//! The page: a section for each question, and in it a card for each run. Also the same charts as files.

use super::run::TracedRun;
use super::spread::{SEEKS, WAITS};
use super::svg::{Card, Size, escape};
use super::{disk_map, head_path, hit_rate, slide, summary};

pub const STYLE: &str = include_str!("style.css");
/// With its heading and small print, a chart of this size about fills a 16:9 slide.
const SLIDE: Size = Size(800.0, 360.0);
/// Forbids scripts and fetches, as a second defence should a file name ever reach the page unescaped.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:";

/// A section of charts: its id, its heading, a hint on how to read it, and a card for each run.
type ChartSection = (&'static str, &'static str, &'static str, Vec<Card>);

fn charts(runs: &[TracedRun], path: Size, small: Size) -> [ChartSection; 5] {
    let (paths, maps) =
        (head_path::charts(runs, path), disk_map::charts(runs, Size(small.0, (small.0 - 100.0) / 2.0)));
    [
        ("path", "The head's path", "Colour is a request; a grey line is a seek.", paths),
        ("map", "Map of the disk", "The stronger the colour, the more was moved.", maps),
        ("cache", "Cache", "The same reads, replayed at every size.", hit_rate::charts(runs, small)),
        ("seeks", "Seeks", "How far the head went for each request.", SEEKS.charts(runs, small)),
        ("waits", "Waits", "Time in the queue and on the head.", WAITS.charts(runs, small)),
    ]
}

/// Each chart as an SVG file, with the index of its run and the id of its section.
pub fn slides(runs: &[TracedRun]) -> Vec<(usize, &'static str, String)> {
    let mut files = Vec::new();
    for (id, heading, hint, cards) in charts(runs, SLIDE, SLIDE) {
        for (index, Card { keys, drawing, remark }) in cards.into_iter().enumerate() {
            let Some(drawing) = drawing else { continue };
            let (heading, remark) = (format!("{heading}: {}", runs[index].title), format!("{hint} {remark}"));
            files.push((index, id, slide::file(&heading, &keys, drawing.size, &drawing.elements, &remark)));
        }
    }
    files
}

/// The whole HTML document.
pub fn render(runs: &[TracedRun]) -> String {
    let is_alone = runs.len() == 1;
    let columns = if runs.len() == 4 { 2 } else { runs.len().clamp(1, 3) };
    let width = if columns == 3 { 460.0 } else { 600.0 };
    let charts = charts(runs, Size(if is_alone { 1250.0 } else { width }, 380.0), Size(width, 250.0));
    let mut sections = vec![("totals", "Totals", "", Vec::from_iter(runs.iter().map(summary::totals)))];
    sections.extend(
        charts.map(|(id, heading, hint, cards)| (id, heading, hint, cards.iter().map(Card::html).collect())),
    );
    sections.push((
        "files",
        "Costliest files",
        "Read-ahead counts for the file that set it off.",
        summary::files(runs),
    ));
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
