//! The results of all scenarios, as Markdown or JSON. A scenario that failed or was skipped is
//! shown, not dropped.

use std::io::{self, Write};

use anyhow::Result;
use serde_json::{Value, json};

use crate::machine::Machine;
use crate::row::{Row, Sample};
use crate::scenarios::Scenario;

pub(crate) struct Report {
    machine: Machine,
    /// Why the targets do not apply, if they do not.
    not_judged: Option<&'static str>,
    rows: Vec<(Scenario, Row)>,
    failures: Vec<(Scenario, String)>,
    skipped: Vec<(Scenario, String)>,
}

impl Report {
    pub(crate) fn new(machine: Machine, not_judged: Option<&'static str>) -> Self {
        Self { machine, not_judged, rows: Vec::new(), failures: Vec::new(), skipped: Vec::new() }
    }

    pub(crate) fn add(&mut self, scenario: Scenario, outcome: Result<Vec<Row>>) {
        match outcome {
            Ok(rows) => self.rows.extend(rows.into_iter().map(|row| (scenario, row))),
            Err(error) => self.failures.push((scenario, format!("{error:#}"))),
        }
    }

    pub(crate) fn skip(&mut self, scenario: Scenario, reason: String) {
        self.skipped.push((scenario, reason));
    }

    pub(crate) fn passed(&self) -> bool {
        let missed = self.rows.iter().any(|(_, row)| row.met() == Some(false));
        self.failures.is_empty() && (self.not_judged.is_some() || !missed)
    }

    pub(crate) fn print(&self, json: bool) -> io::Result<()> {
        let mut out = io::stdout().lock();
        if json { writeln!(out, "{:#}", self.json()) } else { self.markdown(out) }
    }

    fn verdict(&self, row: &Row) -> Option<&'static str> {
        Some(match (row.met()?, self.not_judged) {
            (_, Some(_)) => "not judged",
            (true, None) => "met",
            (false, None) => "missed",
        })
    }

    fn markdown(&self, mut out: impl Write) -> io::Result<()> {
        writeln!(out, "Machine: {}.", self.machine)?;
        let runs = self.rows.iter().map(|(_, row)| row.measured.values.len()).max();
        if let Some(runs @ 2..) = runs {
            writeln!(out, "A figure with a range is the median (min – max) of {runs} runs.")?;
        }
        if let Some(reason) = self.not_judged {
            writeln!(out, "Targets are not judged: {reason}.")?;
        }
        writeln!(out, "\n| Work | Measured | Reference, same run | Ratio | Target | Result |")?;
        writeln!(out, "|---|---|---|---|---|---|")?;
        for (scenario, row) in &self.rows {
            let cells = [
                Some(format!("{scenario}: {}", row.work)),
                Some(row.measured.to_string()),
                row.reference.as_ref().map(|(name, sample)| format!("{name}: {sample}")),
                row.ratio_text(),
                row.target_text(),
                self.verdict(row).map(str::to_owned),
            ];
            writeln!(out, "| {} |", cells.map(Option::unwrap_or_default).join(" | "))?;
        }
        for (scenario, error) in &self.failures {
            writeln!(out, "\n{scenario} failed: {error}")?;
        }
        for (scenario, reason) in &self.skipped {
            writeln!(out, "\n{scenario} skipped: {reason}")?;
        }
        Ok(())
    }

    fn json(&self) -> Value {
        let Machine { cpu, cores, kernel, file_system } = &self.machine;
        let rows = self.rows.iter().map(|(scenario, row)| {
            let reference = row.reference.as_ref();
            json!({
                "scenario": scenario.to_string(),
                "work": row.work,
                "measured": sample_json(&row.measured),
                "reference_name": reference.map(|(name, _)| name),
                "reference": reference.map(|(_, sample)| sample_json(sample)),
                "ratio": row.ratio(),
                "target": row.target_text(),
                "result": self.verdict(row),
            })
        });
        let failures = self.failures.iter();
        let failures =
            failures.map(|(name, error)| json!({ "scenario": name.to_string(), "error": error }));
        let skipped = self.skipped.iter();
        let skipped =
            skipped.map(|(name, reason)| json!({ "scenario": name.to_string(), "reason": reason }));
        json!({
            "machine": { "cpu": cpu, "cores": cores, "kernel": kernel, "file_system": file_system },
            "not_judged": self.not_judged,
            "rows": rows.collect::<Value>(),
            "failures": failures.collect::<Value>(),
            "skipped": skipped.collect::<Value>(),
        })
    }
}

fn sample_json(sample: &Sample) -> Value {
    json!({
        "unit": sample.unit.name(),
        "median": sample.median(),
        "min": sample.min(),
        "max": sample.max(),
        "runs": sample.values,
    })
}
