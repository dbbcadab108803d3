//! Draws hit rates against cache size, which is on a logarithmic axis.

use crate::report::{Report, Run, size_label};

const LEFT: f64 = 64.0;
const RIGHT: f64 = 680.0;
const TOP: f64 = 60.0;
const BOTTOM: f64 = 360.0;
/// The room that the label of a size takes.
const LABEL_WIDTH: f64 = 64.0;

/// Name, colour, dashes and value.
type Curve = (&'static str, &'static str, &'static str, fn(&Run) -> Option<f64>);
const CURVES: [Curve; 2] =
    [("opens", "#0072b2", "none", Run::hit_rate), ("bytes", "#d55e00", "6 4", Run::byte_hit_rate)];

impl Report {
    pub fn svg(&self) -> String {
        let runs: Vec<_> = self.runs.iter().filter(|run| run.stats.cache_size > 0).collect();
        let log = |run: &&Run| (run.stats.cache_size as f64).log2();
        let (least, most) = (runs.first().map_or(0.0, log), runs.last().map_or(0.0, log));
        let x_of = |run: &&Run| {
            let along = if most > least { (log(run) - least) / (most - least) } else { 0.5 };
            LEFT + 20.0 + along * (RIGHT - LEFT - 40.0)
        };

        let mut parts = vec![
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="720" height="420" viewBox="0 0 720 420" font-family="sans-serif" font-size="13">"#.to_owned(),
            r#"<title>Hit rate by cache size</title><rect width="720" height="420" fill="white"/>"#.to_owned(),
            format!(r#"<text x="{LEFT}" y="34" font-size="17">Hit rate by cache size</text>"#),
            text((LEFT + RIGHT) / 2.0, BOTTOM + 46.0, "middle", "cache size (logarithmic)"),
        ];
        for percent in (0..=100).step_by(25) {
            let y = y_of(f64::from(percent) / 100.0);
            parts.push(line(&[(LEFT, y), (RIGHT, y)], "#dddddd", "none"));
            parts.push(text(LEFT - 8.0, y + 4.0, "end", &format!("{percent}%")));
        }
        let mut free_from = 0.0;
        for (x, run) in runs.iter().map(|run| (x_of(run), run)) {
            parts.push(line(&[(x, BOTTOM), (x, BOTTOM + 6.0)], "#888888", "none"));
            if x >= free_from {
                parts.push(text(x, BOTTOM + 22.0, "middle", &size_label(run.stats.cache_size)));
                free_from = x + LABEL_WIDTH;
            }
        }
        for ((name, colour, dashes, rate), key) in CURVES.into_iter().zip([500.0, 600.0]) {
            let points: Vec<_> =
                runs.iter().filter_map(|run| Some((x_of(run), y_of(rate(run)?)))).collect();
            parts.push(line(&points, colour, dashes));
            parts.extend(points.iter().map(|(x, y)| {
                format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="3.5" fill="{colour}"/>"#)
            }));
            parts.push(line(&[(key, 30.0), (key + 26.0, 30.0)], colour, dashes));
            parts.push(text(key + 32.0, 34.0, "start", name));
        }
        parts.join("\n") + "\n</svg>\n"
    }
}

fn y_of(rate: f64) -> f64 {
    BOTTOM - rate * (BOTTOM - TOP)
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{words}</text>"#)
}

fn line(points: &[(f64, f64)], colour: &str, dashes: &str) -> String {
    let points: Vec<_> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
    format!(
        r#"<polyline points="{}" fill="none" stroke="{colour}" stroke-width="1.5" stroke-dasharray="{dashes}"/>"#,
        points.join(" ")
    )
}
