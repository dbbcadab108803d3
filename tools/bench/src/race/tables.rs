//! The results as Markdown: the figures, the targets, and every row that Larder loses.

use std::collections::BTreeSet;
use std::io::{self, Write};

use super::results::{Figure, Results};
use super::system::{Link, System};
use super::targets;
use super::work::Measure;
use crate::relay::ROUND_TRIP;

/// Beyond this share, rows that ran together may have slowed each other.
const MOSTLY_IDLE: f64 = 0.5;

pub(super) fn print(results: &Results, out: &mut impl Write) -> io::Result<()> {
    let versions: Vec<_> = results.versions.iter().map(String::as_str).collect();
    writeln!(out, "Machine: {}.\nVersions: {}.", results.machine, versions.join("; "))?;
    writeln!(out, "{}", results.inputs.join(" "))?;
    writeln!(out, "A figure is the median (min – max) of its runs; one with no range ran once.")?;
    if let Some(busy) = results.busy_together {
        let doubt = if busy > MOSTLY_IDLE { ", which is too much to trust them" } else { "" };
        let busy = format!("the processors were {:.0}% busy{doubt}", busy * 100.0);
        writeln!(out, "† ran beside other rows, each over a link of its own; {busy}.")?;
    }
    for link in results.figures.iter().map(|figure| figure.link).collect::<BTreeSet<_>>() {
        figures(results, link, out)?;
    }
    verdicts(results, out)?;
    let header = ["Link", "Work", "Larder", "Ahead of it"];
    table(out, "Rows that Larder loses", &header, losses(results))?;
    let notes = results.figures.iter().filter_map(|figure| {
        let (link, system, measure) = (figure.link, figure.system, figure.measure);
        Some(vec![link.title().into(), system.title().into(), measure.title(), note(figure)?])
    });
    table(out, "Failures and notes", &["Link", "System", "Work", "Note"], notes.collect())?;
    let settings = results.settings.iter().filter(|(_, flags)| !flags.is_empty());
    let settings =
        settings.map(|(system, flags)| vec![system.title().into(), format!("`{flags}`")]);
    table(out, "Settings", &["System", "Flags"], settings.collect())
}

/// Two tables, because ten columns with ranges are too wide to read.
fn figures(results: &Results, link: Link, out: &mut impl Write) -> io::Result<()> {
    let on_link = || results.figures.iter().filter(|figure| figure.link == link);
    let measures: BTreeSet<_> = on_link().map(|figure| figure.measure).collect();
    let systems: BTreeSet<_> = on_link().map(|figure| figure.system).collect();
    let (rivals, ours): (Vec<_>, Vec<_>) = systems.into_iter().partition(|it| it.is_rival());
    for (who, systems) in [("Larder", ours), ("The rivals", rivals)] {
        let titles = systems.iter().map(|system| system.title());
        let header: Vec<_> = ["Work"].into_iter().chain(titles).collect();
        let is_measured = |measure: &&Measure| {
            systems.iter().any(|&system| results.figure(link, system, **measure).is_some())
        };
        let rows = measures.iter().filter(is_measured).map(|&measure| {
            let cells = systems.iter().map(|&it| results.figure(link, it, measure).map(cell));
            [measure.title()].into_iter().chain(cells.map(Option::unwrap_or_default)).collect()
        });
        table(out, &format!("{who}: {}", link.title()), &header, rows.collect())?;
    }
    Ok(())
}

fn cell(figure: &Figure) -> String {
    let shown = figure.sample().map_or("failed".to_owned(), |sample| sample.to_string());
    if figure.together { shown + " †" } else { shown }
}

fn note(figure: &Figure) -> Option<String> {
    let is_probe = matches!(figure.measure, Measure::BusyStat | Measure::BusyOpen);
    let quick = figure.values.iter().filter(|&&value| value < ROUND_TRIP.as_secs_f64()).count();
    let cached = (is_probe && figure.link == Link::Relay && quick > 0)
        .then(|| format!("{quick} of {} were answered from its cache", figure.values.len()));
    figure.failure.clone().or(cached)
}

fn verdicts(results: &Results, out: &mut impl Write) -> io::Result<()> {
    let rows = targets::judge(results).into_iter().map(|verdict| {
        let result = match (&results.not_judged, verdict.is_met) {
            (Some(reason), _) => format!("not judged: {reason}"),
            (None, true) => "met".to_owned(),
            (None, false) => "missed".to_owned(),
        };
        let work = work(verdict.measure, verdict.system);
        vec![verdict.link.title().into(), work, verdict.target, verdict.found, result]
    });
    table(out, "Targets", &["Link", "Work", "Target", "Measured", "Result"], rows.collect())
}

/// Against defaults and fast settings alike. TLS is left out, because no rival has it here.
fn losses(results: &Results) -> Vec<Vec<String>> {
    let is_ours = |it: &&Figure| matches!(it.system, System::Larder | System::LarderDelayed);
    let mut ours: Vec<_> = results.figures.iter().filter(is_ours).collect();
    ours.sort_by_key(|figure| (figure.link, figure.measure, figure.system));
    let rows = ours.into_iter().filter_map(|figure| {
        let (link, measure, unit) = (figure.link, figure.measure, figure.measure.unit());
        let median = figure.sample().map(|sample| sample.median());
        let rivals = System::DEFAULT_RIVALS.into_iter().chain(System::FAST_RIVALS);
        let ahead = rivals.filter_map(|rival| {
            let theirs = results.median(link, rival, measure)?;
            let is_ahead = median.is_none_or(|ours| theirs < ours);
            is_ahead.then(|| format!("{}: {}", rival.title(), unit.show(theirs)))
        });
        let ahead = ahead.collect::<Vec<_>>().join("; ");
        let shown = median.map_or("failed".to_owned(), |median| unit.show(median));
        let work = work(measure, figure.system);
        (!ahead.is_empty()).then(|| vec![link.title().into(), work, shown, ahead])
    });
    rows.collect()
}

fn work(measure: Measure, system: System) -> String {
    let mode = match system {
        System::LarderDelayed => " (delayed write)",
        System::LarderSsh => " (over ssh)",
        _ => "",
    };
    format!("{}{mode}", measure.title())
}

/// Prints nothing if there are no rows.
fn table(
    out: &mut impl Write,
    heading: &str,
    header: &[&str],
    rows: Vec<Vec<String>>,
) -> io::Result<()> {
    if !rows.is_empty() {
        writeln!(out, "\n### {heading}\n\n| {} |", header.join(" | "))?;
        writeln!(out, "|{}", "---|".repeat(header.len()))?;
    }
    rows.iter().try_for_each(|row| {
        let cells = row.iter().map(|cell| cell.replace('|', "\\|").replace(char::is_control, " "));
        writeln!(out, "| {} |", cells.collect::<Vec<_>>().join(" | "))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_lost_only_to_fast_settings_is_listed_and_a_row_won_is_not() {
        let results = Results::of(&[
            (System::Larder, Measure::Git, 2.0),
            (System::Rclone, Measure::Git, 3.0),
            (System::RcloneFast, Measure::Git, 1.0),
            (System::Larder, Measure::Untar, 2.0),
            (System::Sshfs, Measure::Untar, 3.0),
        ]);
        let lost = ["20 ms, 400 Mbit/s", "git status, warm", "2.00 s", "rclone, fast: 1.00 s"];
        assert_eq!(losses(&results), [lost]);
    }
}
