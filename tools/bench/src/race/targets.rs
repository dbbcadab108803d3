//! Larder's targets in the race, judged on medians. "The best" is the best rival with its defaults.
//! A target whose figures were not measured is left out.

use bytesize::MIB;

use super::jobs::{Job, Part};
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
    /// The local figure is that of the flushes.
    FlushesPlusRoundTrips(f64),
    RoundTrips(f64),
    TimesSshfs(f64),
    RoundTripsPerFile(f64),
    /// For a job's sync: twice the time that the job's bytes need on the link, plus a second.
    SyncOf(Job),
    Zero,
    SecondsAtMost(f64),
    /// Then its ratios to any rival are within as much of those over TLS.
    TimesTlsAtMost(f64),
}

/// What costs time on the link.
const AS_OVER_TLS: [Measure; 11] = [
    Measure::TreeCold,
    Measure::LargeCold,
    Measure::TextCold,
    Measure::Edit,
    Measure::Insert,
    Measure::Untar,
    Measure::Git,
    Measure::BusyStat,
    Measure::BusyOpen,
    Measure::Appends,
    Measure::Commits,
];

const TARGETS: [(Link, System, Measure, Target); 30] = {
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
        (Relay, Larder, Measure::Appends, Target::TimesSshfs(1.0)),
        (Relay, Larder, Measure::Follow, Target::RoundTrips(2.0)),
        (Relay, Larder, Measure::Commits, Target::TimesSshfs(2.0)),
        (Relay, Larder, Measure::AppendToSmall, Target::FlushesPlusRoundTrips(2.0)),
        (Relay, Larder, Measure::AppendToHuge, Target::FlushesPlusRoundTrips(2.0)),
        (Relay, Larder, Measure::EditOfSmall, Target::FlushesPlusRoundTrips(2.0)),
        (Relay, Larder, Measure::EditOfHuge, Target::FlushesPlusRoundTrips(2.0)),
        (Relay, LarderDelayed, command(Job::Checkout), Target::TimesFaster(10.0)),
        (Relay, LarderDelayed, command(Job::Sed), Target::TimesFaster(5.0)),
        (Relay, LarderDelayed, command(Job::Make), Target::TimesLocalAtMost(1.5)),
        (Relay, LarderDelayed, command(Job::Remove), Target::TimesFaster(10.0)),
        (Relay, System::LarderSsh, Measure::Ready, Target::SecondsAtMost(2.0)),
        (Loopback, Larder, Measure::TreeCold, Target::TimesFaster(1.0)),
        (Loopback, Larder, Measure::TreeWarm, Target::TimesFaster(1.0)),
        (Loopback, Larder, Measure::LargeWarm, Target::TimesFaster(1.0)),
        (Loopback, Larder, Measure::LargeCold, Target::TimesBestAtMost(1.3)),
    ]
};

const fn command(job: Job) -> Measure {
    Measure::Job(job, Part::Command)
}

pub(super) fn judge(results: &Results) -> Vec<Verdict> {
    let syncs = Job::ALL.map(|job| {
        (Link::Relay, System::LarderDelayed, Measure::Job(job, Part::Sync), Target::SyncOf(job))
    });
    let over_ssh =
        AS_OVER_TLS.map(|it| (Link::Relay, System::LarderSsh, it, Target::TimesTlsAtMost(1.2)));
    let all = TARGETS.into_iter().chain(syncs).chain(over_ssh);
    all.filter_map(|target| verdict(results, target)).collect()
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
        Target::TimesSshfs(least) => {
            let ratio = results.median(link, System::Sshfs, measure)? / value;
            (format!("at least {least}× as fast as sshfs"), format!("{ratio:.2}×"), ratio >= least)
        }
        Target::RoundTrips(most) => {
            let count = value / round_trip;
            (format!("at most {most} round trips"), format!("{count:.2}"), count <= most)
        }
        Target::CopyPlusRoundTrips(count) | Target::FlushesPlusRoundTrips(count) => {
            let is_copy = matches!(target, Target::CopyPlusRoundTrips(_));
            let work = if is_copy { "a local copy" } else { "local flushes" };
            let limit = local()? + count * round_trip;
            let [shown_limit, found] = [limit, value].map(|it| measure.unit().show(it));
            (format!("{work} plus {count} round trips: {shown_limit}"), found, value <= limit)
        }
        Target::RoundTripsPerFile(most) => {
            let count = value / round_trip / results.tree_files as f64;
            (format!("at most {most} round trips a file"), format!("{count:.2}"), count <= most)
        }
        Target::SyncOf(job) => {
            let bytes = results.median(link, system, Measure::Job(job, Part::Sent))?;
            let limit = 2.0 * bytes / BYTES_PER_SECOND + 1.0;
            let [shown_limit, found] = [limit, value].map(|it| measure.unit().show(it));
            (format!("twice its bytes' time plus a second: {shown_limit}"), found, value <= limit)
        }
        Target::SecondsAtMost(most) => {
            (format!("at most {most} s"), measure.unit().show(value), value <= most)
        }
        Target::TimesTlsAtMost(most) => {
            let ratio = value / results.median(link, System::LarderTls, measure)?;
            (format!("at most {most}× the time over TLS"), format!("{ratio:.2}×"), ratio <= most)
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
            (System::Local, Measure::EditOfHuge, 0.002),
            (System::Sshfs, Measure::Commits, 7.0),
            (System::Rclone, command(Job::Checkout), 6.0),
            (System::Rclone, command(Job::Sed), 3.0),
            (System::Local, command(Job::Make), 1.0),
            (System::Sshfs, command(Job::Remove), 2.0),
            (System::LarderDelayed, Measure::Job(Job::Npm, Part::Sent), 25e6),
        ];
        for (measure, good, bad) in [
            (command(Job::Checkout), 0.59, 0.61),
            (command(Job::Sed), 0.59, 0.61),
            (command(Job::Make), 1.49, 1.51),
            (command(Job::Remove), 0.19, 0.21),
            (Measure::Job(Job::Npm, Part::Sync), 1.99, 2.01),
            (Measure::TreeCold, 0.99, 1.01),
            (Measure::LargeCold, 2.1, 2.11),
            (Measure::TextCold, 0.79, 0.81),
            (Measure::Edit, 0.27, 0.29),
            (Measure::EditOfHuge, 0.041, 0.043),
            (Measure::Commits, 3.4, 3.6),
            (Measure::Follow, 0.039, 0.041),
            (Measure::EditUp, 1.57e6, 1.58e6),
            (Measure::InsertMoved, 1.9e6, 2.1e6),
            (Measure::Untar, 22.9, 23.1),
            (Measure::Git, 1.9, 2.1),
            (Measure::Stale, 0.0, 1.0),
        ] {
            let is_job = matches!(measure, Measure::Job(..));
            let system = if is_job { System::LarderDelayed } else { System::Larder };
            let verdicts = |value| {
                let results = Results::of(&[&others[..], &[(system, measure, value)]].concat());
                judge(&results).iter().map(|verdict| verdict.is_met).collect::<Vec<_>>()
            };
            assert_eq!([verdicts(good), verdicts(bad)], [[true], [false]], "{measure:?}");
        }
    }

    #[test]
    fn ssh_is_judged_against_tls() {
        let verdicts = |ready, tree| {
            let results = Results::of(&[
                (System::LarderTls, Measure::TreeCold, 2.0),
                (System::LarderSsh, Measure::Ready, ready),
                (System::LarderSsh, Measure::TreeCold, tree),
            ]);
            judge(&results).iter().map(|verdict| verdict.is_met).collect::<Vec<_>>()
        };
        assert_eq!([verdicts(1.9, 2.5), verdicts(2.1, 2.3)], [[true, false], [false, true]]);
    }
}
