//! Everything that a race found, in the form that is saved as JSON. Tables and the chart are made
//! from this alone.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::system::{Link, System};
use super::work::Measure;
use crate::row::Sample;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Results {
    pub(super) machine: String,
    pub(super) versions: BTreeSet<String>,
    /// A sentence for each set of files.
    pub(super) inputs: Vec<String>,
    pub(super) settings: Vec<(System, String)>,
    pub(super) large_bytes: u64,
    pub(super) tree_files: u64,
    /// Why the targets do not apply, if they do not.
    pub(super) not_judged: Option<String>,
    /// The share of all processors' time that was in use while rows ran together.
    pub(super) busy_together: Option<f64>,
    pub(super) figures: Vec<Figure>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Figure {
    pub(super) link: Link,
    pub(super) system: System,
    pub(super) measure: Measure,
    /// Seconds, bytes or a count: one for each run. Empty after a failure.
    pub(super) values: Vec<f64>,
    pub(super) failure: Option<String>,
    /// Whether other systems ran at the same moment.
    pub(super) together: bool,
}

impl Results {
    pub(super) fn load(path: &Path) -> Result<Self> {
        let text = fs::read_to_string(path).with_context(|| format!("cannot read {path:?}"))?;
        serde_json::from_str(text.trim_start_matches('\u{feff}'))
            .with_context(|| format!("{path:?} is not a file that `race --save` wrote"))
    }

    pub(super) fn save(&self, path: &Path) -> Result<()> {
        let text = serde_json::to_string_pretty(self)? + "\n";
        fs::write(path, text).with_context(|| format!("cannot write {path:?}"))
    }

    pub(super) fn figure(&self, link: Link, system: System, measure: Measure) -> Option<&Figure> {
        self.figures.iter().find(|it| (it.link, it.system, it.measure) == (link, system, measure))
    }

    pub(super) fn median(&self, link: Link, system: System, measure: Measure) -> Option<f64> {
        Some(self.figure(link, system, measure)?.sample()?.median())
    }

    /// The one of `systems` with the least median.
    pub(super) fn best(
        &self,
        link: Link,
        systems: &[System],
        measure: Measure,
    ) -> Option<(System, f64)> {
        let medians = systems.iter().filter_map(|&it| Some((it, self.median(link, it, measure)?)));
        medians.min_by(|a, b| a.1.total_cmp(&b.1))
    }
}

impl Figure {
    pub(super) fn sample(&self) -> Option<Sample> {
        let values = self.values.clone();
        (!values.is_empty()).then(|| Sample { unit: self.measure.unit(), values })
    }
}

#[cfg(test)]
impl Results {
    /// Results over the relay, with one run each.
    pub(super) fn of(figures: &[(System, Measure, f64)]) -> Self {
        let figures = figures.iter().map(|&(system, measure, value)| {
            let (link, values) = (Link::Relay, vec![value]);
            Figure { link, system, measure, values, failure: None, together: false }
        });
        let (large_bytes, tree_files) = (100_000_000, 500);
        Self { large_bytes, tree_files, figures: figures.collect(), ..Self::default() }
    }
}
