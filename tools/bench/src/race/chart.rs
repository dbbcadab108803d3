//! The headline rows over the relay as an SVG: a panel of bars for each row, on its own scale.
//!
//! It has no background and no script or media query. Its few colours have enough contrast on
//! white and on near-black, because a page's theme need not be the browser's.

use std::fmt::{self, Write};

use super::results::Results;
use super::system::{Link, System};
use super::work::Measure;

const HEADLINES: [Measure; 6] = [
    Measure::TreeCold,
    Measure::TreeWarm,
    Measure::LargeCold,
    Measure::TextCold,
    Measure::Untar,
    Measure::Git,
];
const INK: &str = "#737b85";
const OURS: &str = "#2478e8";
const THEIRS: &str = "#8c959f";

const COLUMNS: usize = 2;
const PANEL_WIDTH: usize = 420;
const LABEL_WIDTH: usize = 116;
const BAR_WIDTH_MAX: f64 = 220.0;
const LINE: usize = 22;
const TOP: usize = 2 * LINE;

pub(super) fn draw(results: &Results) -> Result<String, fmt::Error> {
    let panels = HEADLINES.map(|measure| (measure, bars(results, measure)));
    let panels: Vec<_> = panels.into_iter().filter(|(_, bars)| !bars.is_empty()).collect();
    let (mut body, mut top) = (String::new(), TOP);
    for row in panels.chunks(COLUMNS) {
        for (column, (measure, bars)) in row.iter().enumerate() {
            writeln!(body, r#"<g transform="translate({} {top})">"#, column * PANEL_WIDTH + 4)?;
            panel(&mut body, *measure, bars)?;
            writeln!(body, "</g>")?;
        }
        top += (row.iter().map(|(_, bars)| bars.len()).max().unwrap_or(0) + 2) * LINE;
    }
    let (width, height) = (COLUMNS * PANEL_WIDTH, top - LINE / 2);
    let caption = "Time over a 20 ms, 400 Mbit/s link, rivals with their defaults. \
                   Shorter is better; each panel has its own scale.";
    let doubt = if results.not_judged.is_some() { " A trial run." } else { "" };
    Ok(format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" role="img" font-family="Helvetica, Arial, sans-serif" font-size="14" fill="{INK}">
<title>Larder beside sshfs, rclone and JuiceFS</title>
<text x="4" y="18">{caption}{doubt}</text>
{body}</svg>
"#
    ))
}

/// A system that failed has no seconds.
fn bars(results: &Results, measure: Measure) -> Vec<(System, Option<f64>)> {
    let systems = [System::Larder, System::LarderDelayed].into_iter().chain(System::DEFAULT_RIVALS);
    let figures = systems.filter_map(|system| results.figure(Link::Relay, system, measure));
    figures.map(|figure| (figure.system, figure.sample().map(|it| it.median()))).collect()
}

fn panel(svg: &mut String, measure: Measure, bars: &[(System, Option<f64>)]) -> fmt::Result {
    writeln!(svg, r#"<text y="14" font-size="15" font-weight="bold">{}</text>"#, measure.title())?;
    let longest = bars.iter().filter_map(|bar| bar.1).fold(f64::MIN_POSITIVE, f64::max);
    for (line, &(system, seconds)) in bars.iter().enumerate() {
        let (top, base) = ((line + 1) * LINE + 2, (line + 1) * LINE + 14);
        let (bar, ink, weight) =
            if system.is_rival() { (THEIRS, INK, "normal") } else { (OURS, OURS, "bold") };
        let width = seconds.map_or(0.0, |seconds| (seconds / longest * BAR_WIDTH_MAX).max(1.5));
        let shown = seconds.map_or("failed".to_owned(), |seconds| measure.unit().show(seconds));
        let (title, end) = (system.title(), LABEL_WIDTH as f64 + width + 6.0);
        writeln!(
            svg,
            r#"<g fill="{ink}" font-weight="{weight}"><text y="{base}">{title}</text><rect x="{LABEL_WIDTH}" y="{top}" width="{width:.1}" height="15" fill="{bar}"/><text x="{end:.1}" y="{base}">{shown}</text></g>"#
        )?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bars_are_as_long_as_their_times_also_after_saving_and_loading() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let figures = [(System::Larder, Measure::Git, 1.0), (System::Sshfs, Measure::Git, 4.0)];
        Results::of(&figures).save(file.path()).unwrap();
        let svg = draw(&Results::load(file.path()).unwrap()).unwrap();
        let widths = svg.split("<rect").skip(1).map(|rect| rect.split('"').nth(5).unwrap());
        assert_eq!(widths.collect::<Vec<_>>(), ["55.0", "220.0"]);
    }
}
