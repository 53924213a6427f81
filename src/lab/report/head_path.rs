//! The head's path over time: a line from request to request, and a dot for each in the colour of its kind.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use super::run::{Hue, Run};
use super::svg::{Axis, Chart, Size, note};
use super::units;
use crate::disk::trace::Record;

/// When the disk rests for longer than this, the chart skips the pause.
const LONGEST_REST: Duration = Duration::from_millis(500);
/// Runs share one scale of time unless one would get less than this part of its chart.
const LEAST_SHARE_OF_TIME: f64 = 0.04;

/// The transfers of a run, each with its time in seconds and the pause that was skipped before it.
fn timeline(run: &Run) -> impl Iterator<Item = (f64, Duration, &Record)> {
    let (mut clock, mut previous) = (0.0, None);
    run.transfers().map(move |transfer| {
        let step =
            previous.replace(transfer.time).map_or(transfer.disk_time, |previous| transfer.time - previous);
        let rest = step.saturating_sub(transfer.wait);
        let skipped = if rest > LONGEST_REST { rest } else { Duration::ZERO };
        clock += (step - skipped).as_secs_f64();
        (clock, skipped, transfer)
    })
}

pub fn charts(runs: &[Run], size: Size) -> Vec<String> {
    let visited = || runs.iter().flat_map(|run| run.transfers().flat_map(|transfer| run.cylinders(transfer)));
    let (lowest, highest) =
        (f64::from(visited().min().unwrap_or(0)), f64::from(visited().max().unwrap_or(0)));
    let margin = ((highest - lowest) * 0.03).max(0.5);
    let lengths: Vec<f64> =
        runs.iter().map(|run| timeline(run).last().map_or(0.0, |(time, ..)| time)).collect();
    let longest = lengths.iter().copied().fold(0.0, f64::max);
    let draw = |(run, &length): (&Run, &f64)| {
        if run.transfers().next().is_none() {
            return note("The head did not move: this trace has no reads or writes.");
        }
        let is_shared = length >= longest * LEAST_SHARE_OF_TIME;
        let drawing =
            chart(run, size, if is_shared { longest } else { length }, lowest - margin..highest + margin);
        run.legend() + &drawing + &remarks(run, is_shared)
    };
    runs.iter().zip(&lengths).map(draw).collect()
}

fn remarks(run: &Run, is_shared: bool) -> String {
    let pauses: Vec<Duration> =
        timeline(run).map(|(_, pause, _)| pause).filter(|pause| !pause.is_zero()).collect();
    let mut remarks = Vec::new();
    if !is_shared {
        remarks.push("This run is so much shorter that it has its own scale of time.".into());
    }
    if !pauses.is_empty() {
        let (count, total) = (units::counted(pauses.len() as u64, "pause"), units::time(pauses.iter().sum()));
        remarks.push(format!("Dashed: {count} of the idle disk, left out ({total})."));
    }
    if remarks.is_empty() { String::new() } else { note(&remarks.join(" ")) }
}

fn chart(run: &Run, size: Size, seconds: f64, cylinders: Range<f64>) -> String {
    let time_label = |seconds| units::time(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX));
    let across = Axis::linear("time", 0.0..seconds * 1.01, size.0 / 90.0, 1e-6, time_label);
    let up = Axis::linear("cylinder", cylinders.clone(), 7.0, 1.0, |cylinder| units::count(cylinder as u64));
    let mut chart = Chart::new(size, across, up);
    let mut sketch = Sketch::new(run);
    let (mut pauses, mut previous_x) = (Vec::new(), chart.x(0.0));
    for (time, skipped, transfer) in timeline(run) {
        if !skipped.is_zero() {
            pauses.push(previous_x as u32);
        }
        previous_x = chart.x(time);
        for cylinder in run.cylinders(transfer) {
            sketch.visit(previous_x as u32, chart.y(cylinder.into()) as u32, Hue::of(transfer));
        }
    }
    pauses.dedup();
    let (top, bottom) = (chart.y(cylinders.end), chart.y(cylinders.start));
    let pauses: String = pauses.iter().map(|x| format!("M{x} {top}V{bottom}")).collect();
    chart.draw(&format!(r#"<path class="pause" d="{pauses}"/>"#));
    chart.draw(&sketch.line());
    chart.draw(&sketch.dots());
    chart.finish("The head's cylinder over time")
}

/// What the head did in one column of pixels.
struct Column {
    x: u32,
    /// Where it came in, its two extremes, and where it left.
    ys: [u32; 4],
}

/// A path, reduced to what can be seen of it.
struct Sketch {
    columns: Vec<Column>,
    /// One dot for each square of two pixels.
    dots: BTreeMap<(u32, u32), (u32, u32, Hue)>,
    requests: [u64; Hue::ALL.len()],
}

impl Sketch {
    fn new(run: &Run) -> Self {
        let mut requests = [0; Hue::ALL.len()];
        run.transfers().for_each(|transfer| requests[Hue::of(transfer) as usize] += 1);
        Self { columns: Vec::new(), dots: BTreeMap::new(), requests }
    }

    fn visit(&mut self, x: u32, y: u32, hue: Hue) {
        match self.columns.last_mut().filter(|column| column.x == x) {
            Some(Column { ys, .. }) => *ys = [ys[0], ys[1].min(y), ys[2].max(y), y],
            None => self.columns.push(Column { x, ys: [y; 4] }),
        }
        // Where kinds meet the rarer is shown, or it would never be.
        let dot = self.dots.entry((x / 2, y / 2)).or_insert((x, y, hue));
        if self.requests[hue as usize] < self.requests[dot.2 as usize] {
            *dot = (x, y, hue);
        }
    }

    fn line(&self) -> String {
        let mut points: Vec<(u32, u32)> =
            self.columns.iter().flat_map(|column| column.ys.map(|y| (column.x, y))).collect();
        points.dedup();
        let points: String = points.iter().map(|(x, y)| format!("{x},{y} ")).collect();
        format!(r#"<polyline class="trail" points="{points}"/>"#)
    }

    fn dots(&self) -> String {
        let width = match self.dots.len() {
            ..200 => 7.0,
            200..1500 => 5.0,
            1500..8000 => 3.5,
            _ => 2.5,
        };
        let mut commonest_first = Hue::ALL;
        commonest_first.sort_by_key(|&hue| std::cmp::Reverse(self.requests[hue as usize]));
        let layer = |hue: Hue| {
            let dots = self.dots.values().filter(|dot| dot.2 == hue);
            let dots: String = dots.map(|(x, y, _)| format!("M{x} {y}h0")).collect();
            format!(r#"<path class="dots {}" stroke-width="{width}" d="{dots}"/>"#, hue.name())
        };
        commonest_first.into_iter().filter(|&hue| self.requests[hue as usize] > 0).map(layer).collect()
    }
}
