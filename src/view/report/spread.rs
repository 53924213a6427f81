//! How seeks and waits are spread: histograms whose bars grow by a constant factor.

use std::time::Duration;

use super::run::TracedRun;
use super::svg::{Axis, Card, Chart, Drawing, Size, text, tooltip};
use super::units;
use crate::disk::trace::{Event, TraceRecord};

const MIN_BARS: usize = 8;
const DIGIT_WIDTH: f64 = 8.0;

/// One thing to measure about each request.
pub struct Measure {
    title: &'static str,
    value: fn(&TraceRecord) -> Option<u64>,
    show: fn(u64) -> String,
    /// The least value of each bar. Bar 0 begins at 0.
    edge: fn(usize) -> u64,
    /// The labels stand on edges this many bars apart, or on a multiple of that.
    label_bars: usize,
}

pub const SEEKS: Measure = Measure {
    title: "length of the seek, in cylinders",
    value: |request| (request.sectors > 0).then_some(request.seek_cylinders),
    show: units::count,
    edge: |bar| (1 << bar) / 2,
    label_bars: 1,
};

pub const WAITS: Measure = Measure {
    title: "time from request to answer",
    value: |request| Some(request.wait.as_micros() as u64),
    show: |micros| units::time(Duration::from_micros(micros)),
    edge: |bar| if bar == 0 { 0 } else { [1, 2, 5][(bar - 1) % 3] * 10u64.pow((bar as u32 - 1) / 3) },
    label_bars: 3,
};

impl Measure {
    pub fn charts(&self, runs: &[TracedRun], size: Size) -> Vec<Card> {
        let samples: Vec<Vec<u64>> = runs.iter().map(|run| self.sorted_values(run)).collect();
        let largest = samples.iter().filter_map(|values| values.last()).max().map_or(0, |&value| value);
        let bars = (MIN_BARS..).find(|&bar| (self.edge)(bar) > largest).unwrap_or(MIN_BARS);
        let counts: Vec<Vec<u64>> = samples.iter().map(|values| self.histogram(values, bars)).collect();
        let tallest = counts.iter().flat_map(|counts| shares(counts)).fold(0.0, f64::max);
        let draw = |(values, counts): (&Vec<u64>, &Vec<u64>)| match values.as_slice() {
            [] => Card::blank("This trace has no requests."),
            values => Card {
                drawing: Some(self.chart(counts, tallest, size)),
                ..Card::blank(&self.quantiles(values))
            },
        };
        samples.iter().zip(&counts).map(draw).collect()
    }

    fn sorted_values(&self, run: &TracedRun) -> Vec<u64> {
        let requests = run.records.iter().filter(|record| record.event != Event::CacheHit);
        let mut values: Vec<u64> = requests.filter_map(self.value).collect();
        values.sort_unstable();
        values
    }

    fn histogram(&self, sorted: &[u64], bars: usize) -> Vec<u64> {
        let below = |bar| sorted.partition_point(|&value| value < (self.edge)(bar)) as u64;
        (0..bars).map(|bar| below(bar + 1) - below(bar)).collect()
    }

    fn chart(&self, counts: &[u64], tallest: f64, size: Size) -> Drawing {
        let widest_label = (self.show)((self.edge)(counts.len())).len().max(5) as f64 * DIGIT_WIDTH;
        let bars_a_label = (widest_label * counts.len() as f64 / (size.0 - 100.0)).ceil() as usize;
        let step = bars_a_label.next_multiple_of(self.label_bars);
        let labelled = (step == 1).then_some(0).into_iter().chain((1..=counts.len()).step_by(step));
        let ticks = labelled.map(|bar| (bar as f64, (self.show)((self.edge)(bar)))).collect();
        let across = Axis { title: self.title.into(), range: 0.0..counts.len() as f64, ticks };
        let up = Axis::linear("share of requests", 0.0..tallest * 1.12, 6.0, 0.01, units::percent);
        let mut chart = Chart::new(size, across, up);
        for ((bar, &count), share) in
            counts.iter().enumerate().zip(shares(counts)).filter(|&(_, share)| share > 0.0)
        {
            let (x, width) = (chart.x(bar as f64) + 1.0, chart.x(1.0) - chart.x(0.0) - 2.0);
            // The minimum height keeps a single request among millions visible.
            let height = (chart.y(0.0) - chart.y(share)).max(1.5);
            let (least, beyond) = ((self.show)((self.edge)(bar)), (self.show)((self.edge)(bar + 1)));
            let tip =
                tooltip(&format!("from {least} to under {beyond}: {}", units::counted(count, "request")));
            let y = chart.y(0.0) - height;
            let place = format!(r#"x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}""#);
            chart.draw(&format!(r#"<rect class="bar" {place}>{tip}</rect>"#));
            if units::count(count).len() as f64 * DIGIT_WIDTH <= width + 2.0 {
                chart.draw(&text(x + width / 2.0, y - 5.0, "middle count", &units::count(count)));
            }
        }
        chart.finish(&format!("Requests by {}", self.title))
    }

    fn quantiles(&self, sorted: &[u64]) -> String {
        let at = |percent: usize| (self.show)(sorted[(sorted.len() * percent).div_ceil(100) - 1]);
        format!("median {} · 99th percentile {} · longest {}", at(50), at(99), at(100))
    }
}

fn shares(counts: &[u64]) -> impl Iterator<Item = f64> {
    let total = counts.iter().sum::<u64>().max(1) as f64;
    counts.iter().map(move |&count| count as f64 / total)
}
