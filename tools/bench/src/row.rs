//! One result: what was measured, what it is compared with, and its target.
//!
//! Ratios and verdicts come from medians.

use std::fmt;

use bytesize::ByteSize;

pub(crate) struct Row {
    pub(crate) work: String,
    pub(crate) measured: Sample,
    pub(crate) reference: Option<(String, Sample)>,
    pub(crate) target: Option<Target>,
}

/// One value for each run; never empty.
#[derive(Clone)]
pub(crate) struct Sample {
    pub(crate) unit: Unit,
    pub(crate) values: Vec<f64>,
}

#[derive(Clone, Copy)]
pub(crate) enum Unit {
    Seconds,
    Bytes,
    BytesPerSecond,
    Count,
}

#[derive(Clone, Copy)]
pub(crate) enum Target {
    /// In every run, not only the median one.
    Zero,
    /// Of the measured value, in its unit.
    Under(f64),
    /// Of the measured value over the reference, as are the rest.
    RatioAtMost(f64),
    /// The same, but shown as a multiple in any unit.
    TimesAtMost(f64),
    PercentAtLeast(f64),
    PercentUnder(f64),
}

impl Row {
    pub(crate) fn new(work: impl Into<String>, measured: Sample) -> Self {
        Self { work: work.into(), measured, reference: None, target: None }
    }

    pub(crate) fn against(self, name: &str, reference: &Sample) -> Self {
        Self { reference: Some((name.to_owned(), reference.clone())), ..self }
    }

    pub(crate) fn target(self, target: Target) -> Self {
        Self { target: Some(target), ..self }
    }

    pub(crate) fn ratio(&self) -> Option<f64> {
        self.reference.as_ref().map(|(_, reference)| self.measured.median() / reference.median())
    }

    /// Whether the target is met, if there is one.
    pub(crate) fn met(&self) -> Option<bool> {
        let ratio = self.ratio();
        Some(match self.target? {
            Target::Zero => self.measured.max() == 0.0,
            Target::Under(limit) => self.measured.median() < limit,
            Target::RatioAtMost(limit) | Target::TimesAtMost(limit) => {
                ratio.is_some_and(|ratio| ratio <= limit)
            }
            Target::PercentAtLeast(limit) => ratio.is_some_and(|ratio| ratio * 100.0 >= limit),
            Target::PercentUnder(limit) => ratio.is_some_and(|ratio| ratio * 100.0 < limit),
        })
    }

    pub(crate) fn ratio_text(&self) -> Option<String> {
        let ratio = self.ratio()?;
        Some(match (self.measured.unit, self.target) {
            (Unit::Seconds, _) | (_, Some(Target::TimesAtMost(_))) => format!("{ratio:.2}×"),
            _ => format!("{:.2}%", ratio * 100.0),
        })
    }

    pub(crate) fn target_text(&self) -> Option<String> {
        Some(match self.target? {
            Target::Zero => "0".to_owned(),
            Target::Under(limit) => format!("under {}", self.measured.unit.show(limit)),
            Target::RatioAtMost(limit) => match self.measured.unit {
                Unit::Seconds => format!("at most {limit}×"),
                _ => format!("at most {}%", limit * 100.0),
            },
            Target::TimesAtMost(limit) => format!("at most {limit}×"),
            Target::PercentAtLeast(limit) => format!("at least {limit}%"),
            Target::PercentUnder(limit) => format!("under {limit}%"),
        })
    }
}

impl Sample {
    pub(crate) fn one(unit: Unit, value: f64) -> Self {
        Self { unit, values: vec![value] }
    }

    pub(crate) fn bytes(bytes: u64) -> Self {
        Self::one(Unit::Bytes, bytes as f64)
    }

    pub(crate) fn median(&self) -> f64 {
        let mut sorted = self.values.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
    }

    pub(crate) fn min(&self) -> f64 {
        self.values.iter().copied().fold(f64::INFINITY, f64::min)
    }

    pub(crate) fn max(&self) -> f64 {
        self.values.iter().copied().fold(f64::NEG_INFINITY, f64::max)
    }
}

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.unit.show(self.median()))?;
        if self.values.len() > 1 {
            write!(f, " ({} – {})", self.unit.show(self.min()), self.unit.show(self.max()))?;
        }
        Ok(())
    }
}

impl Unit {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Seconds => "seconds",
            Self::Bytes => "bytes",
            Self::BytesPerSecond => "bytes_per_second",
            Self::Count => "count",
        }
    }

    pub(crate) fn show(self, value: f64) -> String {
        match self {
            Self::Seconds if value < 1.0 => format!("{:.1} ms", value * 1e3),
            Self::Seconds => format!("{value:.2} s"),
            Self::Bytes => ByteSize(value as u64).to_string(),
            Self::BytesPerSecond => format!("{:.0} Mbit/s", value * 8.0 / 1e6),
            Self::Count => value.to_string(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn targets_are_judged_on_the_median() {
        let measured = Sample { unit: Unit::Seconds, values: vec![9.0, 0.0, 3.0, 1.0] };
        let reference = Sample::one(Unit::Seconds, 4.0);
        for (target, met) in [
            (Target::Zero, false),
            (Target::Under(2.1), true),
            (Target::Under(2.0), false),
            (Target::RatioAtMost(0.5), true),
            (Target::RatioAtMost(0.4), false),
            (Target::PercentAtLeast(50.0), true),
            (Target::PercentAtLeast(51.0), false),
            (Target::PercentUnder(51.0), true),
            (Target::PercentUnder(50.0), false),
        ] {
            let row = Row::new("", measured.clone()).against("", &reference).target(target);
            assert_eq!(row.met(), Some(met), "{:?}", row.target_text());
        }
    }
}
