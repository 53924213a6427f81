//! A scheduling exercise as the textbooks draw it: cylinders across, and each request below the one before.

use super::slide;
use super::svg::{Axis, Chart, Size, text};
use super::units;
use crate::course::schedule::{Exercise, Solution};
use crate::disk::Scheduler;

const PANEL: Size = Size(460.0, 300.0);
const CAPTION_HEIGHT: f64 = 30.0;
const MAX_COLUMNS: usize = 3;
/// With more stops than this, their numbers would run into each other.
const MAX_LABELLED_STOPS: usize = 16;

/// An SVG file with a panel for each scheduler. One without a solution is left for a student to draw in.
pub fn schedule_slide(exercise: &Exercise, answers: &[(Scheduler, Option<Solution>)]) -> String {
    let columns = if answers.len() == 4 { 2 } else { answers.len().clamp(1, MAX_COLUMNS) };
    // Every panel leaves room for two edges, so that all have one scale and a quiz gives nothing away.
    let rows = exercise.requests.len() + 2;
    let mut elements = String::new();
    for (index, (scheduler, solution)) in answers.iter().enumerate() {
        let x = (index % columns) as f64 * PANEL.0;
        let y = (index / columns) as f64 * (PANEL.1 + CAPTION_HEIGHT);
        let total = solution.as_ref().map(|it| format!(": {}", units::counted(it.total, "cylinder")));
        let caption = format!("{}{}", scheduler.name(), total.unwrap_or_default());
        elements += &text(x + PANEL.0 / 2.0 + 24.0, y + 22.0, "middle heading", &caption);
        let stops = solution.as_ref().map_or(&[][..], |solution| &solution.stops);
        elements += &slide::moved(x, y + CAPTION_HEIGHT, &panel(exercise, stops, rows));
    }
    let height = answers.len().div_ceil(columns) as f64 * (PANEL.1 + CAPTION_HEIGHT);
    let requests: Vec<String> = exercise.requests.iter().map(u32::to_string).collect();
    let remark = format!("Requests, in order of arrival: {}", requests.join(" "));
    slide::file(&exercise.to_string(), &[], Size(columns as f64 * PANEL.0, height), &elements, &remark)
}

fn panel(exercise: &Exercise, stops: &[(u32, bool)], rows: usize) -> String {
    let last = f64::from(exercise.cylinders() - 1);
    let across = Axis::linear("cylinder", 0.0..last, 5.0, 1.0, |cylinder| units::count(cylinder as u64));
    let up = Axis {
        title: "order of service, downwards".into(),
        range: -0.6..rows as f64 + 0.3,
        ticks: Vec::new(),
    };
    let mut chart = Chart::new(PANEL, across, up);
    let path: Vec<(u32, bool)> = [(exercise.head, false)].into_iter().chain(stops.iter().copied()).collect();
    let place = |row: usize| (chart.x(path[row].0.into()), chart.y((rows - row) as f64));
    let places: Vec<(f64, f64)> = (0..path.len()).map(place).collect();
    let is_labelled = rows <= MAX_LABELLED_STOPS;
    for &cylinder in exercise.requests.iter().filter(|_| is_labelled) {
        let (x, top, bottom) = (chart.x(cylinder.into()), chart.y(rows as f64), chart.y(-0.6));
        chart.draw(&format!(r#"<path class="grid" d="M{x:.1} {top:.1}V{bottom:.1}"/>"#));
    }
    let points: String = places.iter().map(|(x, y)| format!("{x:.1},{y:.1} ")).collect();
    chart.draw(&format!(r#"<polyline class="zigzag data" points="{points}"/>"#));
    for (row, (&(cylinder, is_request), &(x, y))) in
        path.iter().zip(&places).enumerate().filter(|_| is_labelled)
    {
        let class = if is_request { "data" } else { "hollow" };
        chart.draw(&format!(r#"<circle class="{class}" cx="{x:.1}" cy="{y:.1}" r="4"/>"#));
        // The number goes where neither line does: outside a turn, or else above the line that leaves.
        let goes_left = match (path.get(row + 1), row.checked_sub(1).map(|before| path[before])) {
            (Some(next), Some(before)) if (next.0 > cylinder) == (before.0 < cylinder) => next.0 < cylinder,
            (Some(neighbour), _) => neighbour.0 > cylinder,
            (None, before) => before.is_some_and(|before| before.0 > cylinder),
        };
        let (x, class) = if goes_left { (x - 7.0, "end count") } else { (x + 7.0, "count") };
        chart.draw(&text(x, y - 3.0, class, &cylinder.to_string()));
    }
    chart.finish("").elements
}
