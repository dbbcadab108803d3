//! The promises that a finished run is held to.

mod order;
mod times;
mod writes;

use larder_proto::Reason;

use crate::history::{History, Record};
use crate::kernel::{Host, Moment, SERVER};
use crate::plan::Plan;
use crate::store::Volume;
use crate::trace::{fail, reach};

/// `reports` are those of each proxy's last sync.
pub(crate) fn all(
    history: &History,
    plan: &Plan,
    volume: &Volume,
    reports: &[(Host, Option<String>)],
) {
    // A lone writer's entries can meet nobody's, however late they are. Only its readers notice.
    let exposed = history.exposed.unwrap_or(Moment::MAX);
    let until = history.disturbed.unwrap_or(Moment::MAX);
    let until = if plan.has_lone_writer { until } else { until.min(exposed) };
    let is_bound = |it: &&Record| it.ended < exposed || it.host <= 1 || !plan.has_lone_writer;
    order::check(history.calls.iter().enumerate().filter(|(_, it)| is_bound(it)), until);
    if until == Moment::MAX {
        reach("histories checked to their end");
    }
    if plan.has_lone_writer {
        times::check(history, plan.proxies[0].mode, until);
    }
    writes::check(history, volume, reports);
    check_causes(history, plan, volume, reports, until < Moment::MAX);
    check_locks(history);
}

/// No conflict and no loss without a cause.
fn check_causes(
    history: &History,
    plan: &Plan,
    volume: &Volume,
    reports: &[(Host, Option<String>)],
    may_have_met: bool,
) {
    let is_in_doubt = history.calls.iter().any(|it| it.host != SERVER && it.is_in_doubt());
    for (conflict, _) in volume.conflicts.iter().filter(|_| !may_have_met) {
        if conflict.reason == Reason::Unsent || (plan.has_lone_writer && !is_in_doubt) {
            fail!("a conflict without a cause: {conflict:?}");
        }
    }
    for (host, report) in reports {
        let Some(report) = report else { continue };
        let has_lost_power = history.power_cuts.iter().any(|it| it.0 == *host);
        let may_have_lost = has_lost_power || history.damages.iter().any(|it| it.0 == *host);
        // Only damage to the log can bring back an entry whose result the server has dropped.
        let is_damaged = history.damages.iter().any(|it| it.0 == *host);
        let has_come_back = report.contains("answered before") && !is_damaged;
        if !may_have_met || has_come_back || (report.contains("LOST") && !may_have_lost) {
            fail!("proxy {host} reports without a cause: {report}");
        }
    }
}

fn check_locks(history: &History) {
    for (at, (file, held)) in history.locks.iter().enumerate() {
        let mut earlier = history.locks[..at].iter();
        if earlier.any(|(other, before)| other == file && before.end > held.start) {
            fail!("two programs have held the exclusive lock of one file");
        }
    }
}
