//! The head's path reduced to pixels, so that the SVG's size depends on the chart's and not on the trace's.

use std::collections::{BTreeMap, BTreeSet};

use super::run::{HUES, Hue, TracedRun};

/// Beyond this many, the chart is so dense that the dots at a transfer's ends say as much.
const MAX_STROKES: usize = 4000;

type Pixel = (u32, u32);

/// What the head did in one column of pixels.
struct Column {
    x: u32,
    /// Where it came in, its two extremes, and where it left.
    ys: [u32; 4],
}

pub struct Sketch {
    columns: Vec<Column>,
    /// One dot for each square of two pixels.
    dots: BTreeMap<Pixel, (u32, u32, Hue)>,
    /// The transfers that are longer than a dot.
    strokes: BTreeSet<(Hue, Pixel, Pixel)>,
    requests: [u64; HUES.len()],
}

impl Sketch {
    pub fn new(run: &TracedRun) -> Self {
        let requests = run.hue_counts();
        Self { columns: Vec::new(), dots: BTreeMap::new(), strokes: BTreeSet::new(), requests }
    }

    /// Adds a transfer. It begins no further left than the last one ended.
    pub fn add(&mut self, start: Pixel, end: Pixel, hue: Hue) {
        self.visit(start, hue);
        if end != start {
            self.visit(end, hue);
        }
        if start.0.abs_diff(end.0).max(start.1.abs_diff(end.1)) > 2 && self.strokes.len() < MAX_STROKES {
            self.strokes.insert((hue, start, end));
        }
    }

    fn visit(&mut self, (x, y): Pixel, hue: Hue) {
        match self.columns.last_mut().filter(|column| column.x == x) {
            Some(Column { ys, .. }) => *ys = [ys[0], ys[1].min(y), ys[2].max(y), y],
            None => self.columns.push(Column { x, ys: [y; 4] }),
        }
        // If two kinds share a dot, the rarer one wins, or the common one would hide it everywhere.
        let dot = self.dots.entry((x / 2, y / 2)).or_insert((x, y, hue));
        if self.requests[hue] < self.requests[dot.2] {
            *dot = (x, y, hue);
        }
    }

    pub fn line(&self) -> String {
        let mut points: Vec<Pixel> =
            self.columns.iter().flat_map(|column| column.ys.map(|y| (column.x, y))).collect();
        points.dedup();
        let points: String = points.iter().map(|(x, y)| format!("{x},{y} ")).collect();
        format!(r#"<polyline class="trail" points="{points}"/>"#)
    }

    pub fn dots(&self) -> String {
        let width = match self.dots.len() {
            ..200 => 7.0,
            200..1500 => 5.0,
            1500..8000 => 3.5,
            _ => 2.5,
        };
        let mut commonest_first = Vec::from_iter(0..HUES.len());
        commonest_first.sort_by_key(|&hue| std::cmp::Reverse(self.requests[hue]));
        let layer = |hue: Hue| {
            let dots = self.dots.values().filter(|dot| dot.2 == hue);
            let strokes = self.strokes.iter().filter(|stroke| stroke.0 == hue);
            let strokes = strokes.map(|(_, (x, y), (end_x, end_y))| format!("M{x} {y}L{end_x} {end_y}"));
            let dots: String = strokes.chain(dots.map(|(x, y, _)| format!("M{x} {y}h0"))).collect();
            format!(r#"<path class="dots {}" stroke-width="{width}" d="{dots}"/>"#, HUES[hue])
        };
        commonest_first.into_iter().filter(|&hue| self.requests[hue] > 0).map(layer).collect()
    }
}
