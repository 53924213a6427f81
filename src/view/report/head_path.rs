//! The head's path over time: a line from request to request, and a dot for each in the colour of its kind.

use std::ops::Range;
use std::time::Duration;

use super::run::{TracedRun, hue_of};
use super::sketch::Sketch;
use super::svg::{Axis, Card, Chart, Drawing, Size};
use super::units;
use crate::disk::trace::TraceRecord;

/// When the disk rests for longer than this, the chart skips the pause.
const LONGEST_REST: Duration = Duration::from_millis(500);
/// Runs share one scale of time unless one would get less than this part of its chart.
const LEAST_SHARE_OF_TIME: f64 = 0.1;

/// Under a virtual clock, the real time between requests tells only how fast the host was.
fn has_only_disk_time(run: &TracedRun) -> bool {
    run.drive.contains("clock=virtual") && run.transfers().any(|transfer| !transfer.disk_time.is_zero())
}

/// The transfers of a run, each with its time in seconds and the pause that was skipped before it.
fn timeline(run: &TracedRun) -> impl Iterator<Item = (f64, Duration, &TraceRecord)> {
    let (mut clock, mut previous) = (0.0, None);
    let is_real = !has_only_disk_time(run);
    run.transfers().map(move |transfer| {
        let previous = previous.replace(transfer.time).filter(|_| is_real);
        let step = previous.map_or(transfer.disk_time, |previous| transfer.time - previous);
        let rest = step.saturating_sub(transfer.wait.max(transfer.disk_time));
        let skipped = if rest > LONGEST_REST { rest } else { Duration::ZERO };
        clock += (step - skipped).as_secs_f64();
        (clock, skipped, transfer)
    })
}

pub fn charts(runs: &[TracedRun], size: Size) -> Vec<Card> {
    let visited = || runs.iter().flat_map(|run| run.transfers().flat_map(|transfer| run.cylinders(transfer)));
    let (lowest, highest) =
        (f64::from(visited().min().unwrap_or(0)), f64::from(visited().max().unwrap_or(0)));
    let margin = ((highest - lowest) * 0.03).max(0.5);
    let lengths: Vec<f64> =
        runs.iter().map(|run| timeline(run).last().map_or(0.0, |(time, ..)| time)).collect();
    let longest = lengths.iter().copied().fold(0.0, f64::max);
    let draw = |(run, &length): (&TracedRun, &f64)| {
        if run.transfers().next().is_none() {
            return Card::blank("The head did not move: this trace has no reads or writes.");
        }
        let is_shared = length >= longest * LEAST_SHARE_OF_TIME;
        let drawing =
            chart(run, size, if is_shared { longest } else { length }, lowest - margin..highest + margin);
        Card { keys: run.keys(), drawing: Some(drawing), remark: remarks(run, is_shared) }
    };
    runs.iter().zip(&lengths).map(draw).collect()
}

fn remarks(run: &TracedRun, is_shared: bool) -> String {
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
    remarks.join(" ")
}

fn chart(run: &TracedRun, size: Size, seconds: f64, cylinders: Range<f64>) -> Drawing {
    let time_label = |seconds| units::time(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX));
    let title = if has_only_disk_time(run) { "disk time" } else { "time" };
    let across = Axis::linear(title, 0.0..seconds * 1.01, size.0 / 90.0, 1e-6, time_label);
    let up = Axis::linear("cylinder", cylinders.clone(), 7.0, 1.0, |cylinder| units::count(cylinder as u64));
    let mut chart = Chart::new(size, across, up);
    let mut sketch = Sketch::new(run);
    let (mut pauses, mut previous_x) = (Vec::new(), chart.x(0.0));
    for (time, skipped, transfer) in timeline(run) {
        if !skipped.is_zero() {
            pauses.push(previous_x as u32);
        }
        if transfer.is_buffered {
            continue;
        }
        // A trace does not split a request's time into seek and transfer, so split it by cylinders crossed.
        let [first, last] = run.cylinders(transfer).map(f64::from);
        let share = (last - first) / (last - first + transfer.seek_cylinders as f64).max(1.0);
        let start_x = chart.x(time - share * transfer.disk_time.as_secs_f64()).max(previous_x);
        previous_x = chart.x(time);
        let pixel = |x: f64, cylinder| (x as u32, chart.y(cylinder) as u32);
        sketch.add(pixel(start_x, first), pixel(previous_x, last), hue_of(transfer));
    }
    pauses.dedup();
    let (top, bottom) = (chart.y(cylinders.end), chart.y(cylinders.start));
    let pauses: String = pauses.iter().map(|x| format!("M{x} {top}V{bottom}")).collect();
    chart.draw(&format!(r#"<path class="pause" d="{pauses}"/>"#));
    chart.draw(&sketch.line());
    chart.draw(&sketch.dots());
    chart.finish("The head's cylinder over time")
}
