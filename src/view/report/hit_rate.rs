//! The cache's hit rate against its size, under LRU and CLOCK.

use super::replay::{Curve, Point, replay};
use super::run::TracedRun;
use super::svg::{Axis, Card, Chart, Size, tooltip};
use super::units;
use crate::disk::trace::Event;

const MIN_DOUBLINGS: u32 = 4;

pub fn charts(runs: &[TracedRun], size: Size) -> Vec<Card> {
    let curves: Vec<Curve> = runs.iter().map(replay).collect();
    let largest =
        curves.iter().filter_map(|curve| curve.points.last()).map(|point| point.blocks.ilog2()).max();
    let doublings = largest.unwrap_or(0).max(MIN_DOUBLINGS);
    runs.iter().zip(&curves).map(|(run, curve)| chart(run, curve, size, doublings)).collect()
}

fn chart(run: &TracedRun, curve: &Curve, size: Size, doublings: u32) -> Card {
    let Some(&last) = curve.points.last() else {
        return Card::blank("Nothing was read, so no cache could hit.");
    };
    // Once a cache holds everything, a larger one does no better.
    let beyond = (last.blocks.ilog2() + 1..=doublings).map(|power| Point { blocks: 1 << power, ..last });
    let points: Vec<Point> = curve.points.iter().copied().chain(beyond).collect();

    let step = (f64::from(doublings) * 70.0 / (size.0 - 100.0)).ceil() as usize;
    let ticks =
        (0..=doublings).step_by(step).map(|power| (power.into(), units::bytes(curve.block_bytes << power)));
    let title = format!("size of the cache, from one block of {}", units::bytes(curve.block_bytes));
    let across = Axis { title, range: 0.0..doublings.into(), ticks: ticks.collect() };
    let mut chart = Chart::new(size, across, Axis::linear("hit rate", 0.0..1.0, 5.0, 0.01, units::percent));
    let place = |chart: &Chart, point: &Point, rate| (chart.x(point.blocks.ilog2().into()), chart.y(rate));
    for (class, rate) in [("lru", (|point| point.lru) as fn(&Point) -> f64), ("clock", |point| point.clock)] {
        let places = points.iter().map(|point| place(&chart, point, rate(point)));
        let line = places.map(|(x, y)| format!("{x:.1},{y:.1} "));
        chart.draw(&format!(r#"<polyline class="curve {class}" points="{}"/>"#, line.collect::<String>()));
    }
    for point in &points {
        let (lru, clock) = (units::percent(point.lru), units::percent(point.clock));
        let tip = tooltip(&format!("{}: LRU {lru}, CLOCK {clock}", units::counted(point.blocks, "block")));
        let (x, y) = place(&chart, point, point.lru);
        chart.draw(&format!(r#"<circle class="lru" cx="{x:.1}" cy="{y:.1}" r="4">{tip}</circle>"#));
    }
    let mut remark = format!("At best {}: the other reads are each block's first.", units::percent(last.lru));
    if !run.records.iter().any(|record| record.event == Event::CacheHit) {
        remark += " This trace has only the reads that got past its client's own cache.";
    } else {
        remark += " Blocks read ahead count as misses here, but not in stats.";
    }
    if curve.is_sampled {
        remark += " Estimated from a sample.";
    }
    let drawing = chart.finish("Hit rate against cache size");
    Card { keys: vec![("lru", "LRU"), ("clock", "CLOCK")], drawing: Some(drawing), remark }
}
