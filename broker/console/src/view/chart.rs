//! Charts, as paths in a box of 1000 by 100 that the browser stretches.

use super::{Tone, format::approximate};

const WIDTH: f64 = 1000.0;
const HEIGHT: f64 = 100.0;

pub(crate) struct Chart {
    pub title: &'static str,
    /// The marks of the y axis: at the top, in the middle and at the bottom.
    pub scale: [String; 3],
    /// The labels of the x axis: the first, the middle and the last.
    pub labels: [String; 3],
    pub series: Vec<Series>,
    pub tooltips: Vec<Tooltip>,
}

/// A vertical strip of the chart, and the text that it shows on hover.
pub(crate) struct Tooltip {
    pub left: String,
    pub width: String,
    pub text: String,
}

pub(crate) struct Series {
    pub name: &'static str,
    pub tone: Tone,
    pub latest: String,
    pub line: String,
    pub area: String,
}

/// The data of one series.
pub(crate) struct Values {
    pub name: &'static str,
    pub tone: Tone,
    /// One value for each label.
    pub values: Vec<f64>,
}

impl Chart {
    pub fn lines(title: &'static str, labels: &[String], all: &[Values]) -> Self {
        let step = WIDTH / (labels.len().max(2) - 1) as f64;
        Self::new(title, labels, all, -step / 2.0, step, |_, heights| {
            let points =
                heights.iter().enumerate().map(|(at, y)| format!("{:.1},{y:.1}", at as f64 * step));
            let points = Vec::from_iter(points).join(" ");
            (format!("M{points}"), format!("M0,{HEIGHT} {points} {WIDTH},{HEIGHT}Z"))
        })
    }

    /// A bar chart, with the series side by side.
    pub fn bars(title: &'static str, labels: &[String], all: &[Values]) -> Self {
        let step = WIDTH / labels.len().max(1) as f64;
        let width = 0.8 * step / all.len().max(1) as f64;
        Self::new(title, labels, all, 0.0, step, |series, heights| {
            let bar = |(at, y): (usize, &f64)| {
                let left = (at as f64 + 0.1) * step + series as f64 * width;
                format!("M{left:.1},{HEIGHT}V{y:.1}h{:.1}V{HEIGHT}Z", width * 0.9)
            };
            (String::new(), heights.iter().enumerate().map(bar).collect())
        })
    }

    /// `draw` gets a series' index and the heights of its values, and returns the paths of its line
    /// and its area. `left` and `step` place the tooltips.
    fn new(
        title: &'static str,
        labels: &[String],
        all: &[Values],
        left: f64,
        step: f64,
        draw: impl Fn(usize, Vec<f64>) -> (String, String),
    ) -> Self {
        let top = round_up(all.iter().flat_map(|it| &it.values).fold(0.0, |max, it| it.max(max)));
        let series = all.iter().enumerate().map(|(index, Values { name, tone, values })| {
            let (line, area) =
                draw(index, values.iter().map(|value| HEIGHT * (1.0 - value / top)).collect());
            Series {
                name,
                tone: *tone,
                latest: approximate(*values.last().unwrap_or(&0.0)),
                line,
                area,
            }
        });
        let tooltip = |(at, label): (usize, &String)| {
            let values = all.iter().filter_map(|it| {
                Some(format!("\n{}: {}", it.name, approximate(*it.values.get(at)?)))
            });
            Tooltip {
                left: format!("{:.1}", left + at as f64 * step),
                width: format!("{step:.1}"),
                text: label.clone() + &String::from_iter(values),
            }
        };
        let last = labels.len().saturating_sub(1);
        Self {
            title,
            scale: [top, top / 2.0, 0.0].map(approximate),
            labels: [0, last / 2, last].map(|at| labels.get(at).cloned().unwrap_or_default()),
            series: series.collect(),
            tooltips: labels.iter().enumerate().map(tooltip).collect(),
        }
    }
}

/// The smallest round number that is at least `value`. Its half is round too, for the middle mark.
fn round_up(value: f64) -> f64 {
    if value <= 0.0 {
        return 1.0;
    }
    let power = 10_f64.powf(value.log10().floor());
    [1.0, 2.0, 3.0, 4.0, 6.0, 8.0]
        .map(|it| it * power)
        .into_iter()
        .find(|it| *it >= value)
        .unwrap_or(10.0 * power)
}

/// One part of a whole, in percent.
pub(crate) struct Share {
    pub name: &'static str,
    pub tone: Tone,
    pub count: String,
    pub start: String,
    pub percent: String,
}

impl Share {
    pub fn of(parts: &[(&'static str, Tone, u64)]) -> Vec<Self> {
        let whole = parts.iter().map(|(_, _, count)| count).sum::<u64>().max(1);
        let mut end = 0.0;
        let share = |&(name, tone, count): &(_, _, u64)| {
            let start = end;
            let percent = 100.0 * count as f64 / whole as f64;
            end += percent;
            Self {
                name,
                tone,
                count: super::format::count(count),
                start: format!("{start:.2}"),
                percent: format!("{percent:.2}"),
            }
        };
        parts.iter().map(share).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_spans_the_box_and_the_scale_is_round() {
        let labels = ["a", "b", "c"].map(str::to_owned);
        let chart = Chart::lines(
            "",
            &labels,
            &[Values { name: "", tone: Tone::Good, values: vec![0.0, 150.0, 100.0] }],
        );
        assert_eq!(chart.scale, ["200", "100", "0"]);
        assert_eq!(chart.series[0].line, "M0.0,100.0 500.0,25.0 1000.0,50.0");
        assert_eq!(
            Chart::bars(
                "",
                &labels,
                &[Values { name: "", tone: Tone::Good, values: vec![0.0; 3] }]
            )
            .scale[0],
            "1"
        );
    }
}
