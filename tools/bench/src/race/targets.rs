//! Larder's targets in the race, judged on medians. "The best" is the best rival with its defaults.
//! A target whose figures were not measured is left out.

use bytesize::MIB;

use super::results::Results;
use super::system::{Link, System};
use super::work::Measure;
use crate::relay::{BYTES_PER_SECOND, ROUND_TRIP};

pub(super) struct Verdict {
    pub(super) link: Link,
    pub(super) system: System,
    pub(super) measure: Measure,
    pub(super) target: String,
    pub(super) found: String,
    pub(super) is_met: bool,
}

#[derive(Clone, Copy)]
enum Target {
    TimesFaster(f64),
    TimesBestAtMost(f64),
    TimesLocalAtMost(f64),
    PercentOfLink(f64),
    MebibytesUnder(f64),
    PercentOfFileUnder(f64),
    CopyPlusRoundTrips(f64),
    RoundTripsPerFile(f64),
    Zero,
}

const TARGETS: [(Link, System, Measure, Target); 18] = {
    use Link::{Loopback, Relay};
    use System::{Larder, LarderDelayed};
    [
        (Relay, Larder, Measure::TreeCold, Target::TimesFaster(10.0)),
        (Relay, Larder, Measure::TreeWarm, Target::TimesFaster(4.0)),
        (Relay, Larder, Measure::LargeCold, Target::PercentOfLink(95.0)),
        (Relay, Larder, Measure::TextCold, Target::PercentOfLink(250.0)),
        (Relay, Larder, Measure::LargeWarm, Target::TimesLocalAtMost(1.3)),
        (Relay, Larder, Measure::Edit, Target::CopyPlusRoundTrips(4.0)),
        (Relay, Larder, Measure::EditUp, Target::MebibytesUnder(1.5)),
        (Relay, Larder, Measure::EditDown, Target::MebibytesUnder(1.5)),
        (Relay, Larder, Measure::InsertMoved, Target::PercentOfFileUnder(2.0)),
        (Relay, LarderDelayed, Measure::Untar, Target::TimesFaster(6.0)),
        (Relay, Larder, Measure::Untar, Target::RoundTripsPerFile(2.3)),
        (Relay, Larder, Measure::Git, Target::TimesLocalAtMost(2.0)),
        (Relay, Larder, Measure::Stale, Target::Zero),
        (Relay, LarderDelayed, Measure::Stale, Target::Zero),
        (Loopback, Larder, Measure::TreeCold, Target::TimesFaster(1.0)),
        (Loopback, Larder, Measure::TreeWarm, Target::TimesFaster(1.0)),
        (Loopback, Larder, Measure::LargeWarm, Target::TimesFaster(1.0)),
        (Loopback, Larder, Measure::LargeCold, Target::TimesBestAtMost(1.3)),
    ]
};

pub(super) fn judge(results: &Results) -> Vec<Verdict> {
    TARGETS.into_iter().filter_map(|target| verdict(results, target)).collect()
}

fn verdict(
    results: &Results,
    (link, system, measure, target): (Link, System, Measure, Target),
) -> Option<Verdict> {
    let value = results.median(link, system, measure)?;
    let best = || results.best(link, &System::DEFAULT_RIVALS, measure);
    let local = || results.median(link, System::Local, measure);
    let (size, round_trip) = (results.large_bytes as f64, ROUND_TRIP.as_secs_f64());
    let (target, found, is_met) = match target {
        Target::TimesFaster(least) => {
            let (rival, time) = best()?;
            let found = format!("{:.1}× as fast as {}", time / value, rival.title());
            (format!("at least {least}× as fast as the best"), found, time / value >= least)
        }
        Target::TimesBestAtMost(most) => {
            let (rival, time) = best()?;
            let found = format!("{:.2}× the time of {}", value / time, rival.title());
            (format!("at most {most}× the time of the best"), found, value / time <= most)
        }
        Target::TimesLocalAtMost(most) => {
            let ratio = value / local()?;
            (format!("at most {most}× local"), format!("{ratio:.2}× local"), ratio <= most)
        }
        Target::PercentOfLink(least) => {
            let percent = size / value / BYTES_PER_SECOND * 100.0;
            (format!("at least {least}% of the link"), format!("{percent:.1}%"), percent >= least)
        }
        Target::MebibytesUnder(limit) => {
            (format!("under {limit} MiB"), measure.unit().show(value), value < limit * MIB as f64)
        }
        Target::PercentOfFileUnder(limit) => {
            let percent = value / size * 100.0;
            (format!("under {limit}% of the file"), format!("{percent:.2}%"), percent < limit)
        }
        Target::CopyPlusRoundTrips(count) => {
            let limit = local()? + count * round_trip;
            let [shown_limit, found] = [limit, value].map(|it| measure.unit().show(it));
            (format!("a local copy plus {count} round trips: {shown_limit}"), found, value <= limit)
        }
        Target::RoundTripsPerFile(most) => {
            let count = value / round_trip / results.tree_files as f64;
            (format!("at most {most} round trips a file"), format!("{count:.2}"), count <= most)
        }
        Target::Zero => ("0".to_owned(), value.to_string(), value == 0.0),
    };
    Some(Verdict { link, system, measure, target, found, is_met })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_target_is_met_on_one_side_of_its_limit_and_missed_on_the_other() {
        let others = [
            (System::Sshfs, Measure::TreeCold, 20.0),
            (System::Rclone, Measure::TreeCold, 10.0),
            (System::RcloneFast, Measure::TreeCold, 1.0),
            (System::Local, Measure::Git, 1.0),
            (System::Local, Measure::Edit, 0.2),
        ];
        for (measure, good, bad) in [
            (Measure::TreeCold, 0.99, 1.01),
            (Measure::LargeCold, 2.1, 2.11),
            (Measure::TextCold, 0.79, 0.81),
            (Measure::Edit, 0.27, 0.29),
            (Measure::EditUp, 1.57e6, 1.58e6),
            (Measure::InsertMoved, 1.9e6, 2.1e6),
            (Measure::Untar, 22.9, 23.1),
            (Measure::Git, 1.9, 2.1),
            (Measure::Stale, 0.0, 1.0),
        ] {
            let verdicts = |value| {
                let results =
                    Results::of(&[&others[..], &[(System::Larder, measure, value)]].concat());
                judge(&results).iter().map(|verdict| verdict.is_met).collect::<Vec<_>>()
            };
            assert_eq!([verdicts(good), verdicts(bad)], [[true], [false]], "{measure:?}");
        }
    }
}
