//! A chart's frame: scales, grid lines and labels. All text passes through [`escape`].

use std::ops::Range;

pub const MARGIN_LEFT: f64 = 74.0;
pub const MARGIN_RIGHT: f64 = 26.0;
const MARGIN_TOP: f64 = 12.0;
const MARGIN_BOTTOM: f64 = 50.0;

/// Makes text safe between tags and inside a quoted attribute.
pub fn escape(text: &str) -> String {
    html_escape::encode_quoted_attribute(text).into_owned()
}

/// A chart's width and height, in the units of its drawing.
#[derive(Clone, Copy)]
pub struct Size(pub f64, pub f64);

/// What an axis measures, over which values, and which of them it marks.
pub struct Axis {
    pub title: String,
    pub range: Range<f64>,
    pub ticks: Vec<(f64, String)>,
}

impl Axis {
    /// An axis marked at about `wanted` round numbers, no closer than `finest`.
    pub fn linear(
        title: &str,
        range: Range<f64>,
        wanted: f64,
        finest: f64,
        label: impl Fn(f64) -> String,
    ) -> Self {
        let range = range.start..range.end.max(range.start + finest);
        let rough = ((range.end - range.start) / wanted).max(finest);
        let decade = 10f64.powf(rough.log10().floor());
        let step =
            decade * [1.0, 2.0, 5.0].into_iter().find(|factor| factor * decade >= rough).unwrap_or(10.0);
        let steps = (range.start / step).ceil() as u64..=(range.end / step + 1e-9) as u64;
        let ticks = steps.map(|index| index as f64 * step).map(|value| (value, label(value))).collect();
        Self { title: title.into(), range, ticks }
    }

    fn fraction(&self, value: f64) -> f64 {
        ((value - self.range.start) / (self.range.end - self.range.start)).clamp(0.0, 1.0)
    }
}

/// A drawing with two axes.
pub struct Chart {
    size: Size,
    across: Axis,
    up: Axis,
    marks: String,
}

impl Chart {
    pub fn new(size: Size, across: Axis, up: Axis) -> Self {
        Self { size, across, up, marks: String::new() }
    }

    pub fn x(&self, value: f64) -> f64 {
        MARGIN_LEFT + self.across.fraction(value) * (self.size.0 - MARGIN_LEFT - MARGIN_RIGHT)
    }

    pub fn y(&self, value: f64) -> f64 {
        MARGIN_TOP + (1.0 - self.up.fraction(value)) * (self.size.1 - MARGIN_TOP - MARGIN_BOTTOM)
    }

    /// Adds SVG elements above those drawn so far.
    pub fn draw(&mut self, elements: &str) {
        self.marks += elements;
    }

    pub fn finish(self, description: &str) -> Drawing {
        let (left, right) = (self.x(self.across.range.start), self.x(self.across.range.end));
        let (bottom, top) = (self.y(self.up.range.start), self.y(self.up.range.end));
        let mut frame = String::new();
        for (value, label) in &self.up.ticks {
            let y = self.y(*value);
            frame += &format!(r#"<path class="grid" d="M{left} {y:.1}H{right}"/>"#);
            frame += &text(left - 9.0, y + 4.5, "end", label);
        }
        for (value, label) in &self.across.ticks {
            let x = self.x(*value);
            frame += &format!(r#"<path class="axis" d="M{x:.1} {bottom}v5"/>"#);
            frame += &text(x, bottom + 21.0, "middle", label);
        }
        frame += &format!(r#"<path class="axis" d="M{left} {bottom}H{right}"/>"#);
        frame += &text((left + right) / 2.0, bottom + 43.0, "middle title", &self.across.title);
        frame += &vertical_title((top + bottom) / 2.0, &self.up.title);
        Drawing { size: self.size, description: description.into(), elements: frame + &self.marks }
    }
}

pub fn text(x: f64, y: f64, class: &str, words: &str) -> String {
    format!(r#"<text class="{class}" x="{x:.1}" y="{y:.1}">{}</text>"#, escape(words))
}

/// The title of a vertical axis, centred at height `y`.
pub fn vertical_title(y: f64, words: &str) -> String {
    format!(r#"<g transform="rotate(-90)">{}</g>"#, text(-y, 14.0, "middle title", words))
}

/// What the browser shows when the pointer rests on the element that holds this.
pub fn tooltip(words: &str) -> String {
    format!("<title>{}</title>", escape(words))
}

pub struct Drawing {
    pub size: Size,
    /// What a screen reader says of it.
    pub description: String,
    pub elements: String,
}

/// A chart with its legend and its small print, which a page and a slide each lay out in their own way.
#[derive(Default)]
pub struct Card {
    /// The class and the word of each entry in the legend.
    pub keys: Vec<(&'static str, &'static str)>,
    /// `None` if there is nothing to draw. The remark then says why.
    pub drawing: Option<Drawing>,
    pub remark: String,
}

impl Card {
    pub fn blank(why: &str) -> Self {
        Self { remark: why.into(), ..Self::default() }
    }

    pub fn html(&self) -> String {
        let mut html = String::new();
        if !self.keys.is_empty() {
            let keys =
                self.keys.iter().map(|(class, word)| format!(r#"<li><i class="{class}"></i>{word}</li>"#));
            html += &format!(r#"<ul class="legend">{}</ul>"#, keys.collect::<String>());
        }
        if let Some(Drawing { size: Size(width, height), description, elements }) = &self.drawing {
            let label = escape(description);
            html += &format!(
                r#"<svg viewBox="0 0 {width} {height}" role="img" aria-label="{label}">{elements}</svg>"#
            );
        }
        if self.remark.is_empty() { html } else { html + &note(&self.remark) }
    }
}

/// A line of small print under a chart, or in its place.
pub fn note(words: &str) -> String {
    format!(r#"<p class="note">{}</p>"#, escape(words))
}
