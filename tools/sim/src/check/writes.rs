//! No acknowledged write is lost, whatever has gone wrong.
//!
//! Each is in the export or a conflict, or a program that could see it has replaced or removed it,
//! or it was in the last second before a power cut, or in a damaged log whose loss is reported.

use std::collections::BTreeSet;

use larder_proto::{Action, Change, RemotePath};

use crate::history::{Answer, Call, Close, History, Manner, Record};
use crate::kernel::Host;
use crate::store::Volume;
use crate::text::{GARBAGE, Text};
use crate::trace::{fail, reach};

pub(super) fn check(history: &History, volume: &Volume, reports: &[(Host, Option<String>)]) {
    let files = volume.tree.0.values().map(|node| node.text.clone());
    let mut kept = BTreeSet::new();
    for text in files.chain(volume.conflicts.iter().map(|(_, bytes)| Text::of(bytes))) {
        let writes = BTreeSet::from_iter(text.writes.iter().copied());
        if writes.len() < text.writes.len() || writes.contains(&GARBAGE) {
            fail!("a file holds a write twice, or bytes that nobody wrote: {text:?}");
        }
        kept.extend(writes);
    }
    for (number, record) in history.calls.iter().enumerate() {
        let (Call::Close(close), Answer::Done | Answer::Parked) = (&record.call, &record.answer)
        else {
            continue;
        };
        if kept.contains(&close.write) || is_given_up(history, volume, record, close) {
            continue;
        }
        let (host, at) = (record.host, record.ended_at);
        let has_arrived = volume.arrivals.contains_key(&close.write);
        let is_reported = |(reporter, report): &(Host, Option<String>)| {
            *reporter == host && report.as_ref().is_some_and(|it| it.contains("LOST"))
        };
        let is_cut_off = history.power_cuts.iter().any(|it| it.0 == host && it.1.contains(&at));
        let is_damaged = history.damages.iter().any(|it| it.0 == host && record.began < it.1);
        if has_arrived || !(is_cut_off || (is_damaged && reports.iter().any(is_reported))) {
            let departure = volume.departures.get(&close.write);
            fail!("the write of #{number} is lost: {close:?}; it left the export at {departure:?}");
        }
        reach("writes lost with a cause");
    }
}

/// Whether a program has removed or replaced the write's file when it could have seen it there.
fn is_given_up(history: &History, volume: &Volume, made: &Record, close: &Close) -> bool {
    let later = history.calls.iter().filter(|it| it.may_have_applied() && it.ended > made.began);
    let victims =
        later.filter(|it| it.began != made.began).filter_map(|it| Some((it, victim(it)?)));
    let mut victims = victims.filter(|(it, _)| {
        it.host == made.host || volume.arrivals.get(&close.write).is_some_and(|at| *at < it.ended)
    });
    let names = |call, path| with_links(history, places(history, call, path));
    if let Some((departed, path)) = volume.departures.get(&close.write) {
        return victims.any(|(it, at)| it.began < *departed && names(it, at).contains(path));
    }
    // It has never left its journal, so only its own proxy knew where it was.
    let places = names(made, &close.path);
    let is_merged = victims.any(|(_, path)| places.contains(path));
    if is_merged {
        reach("writes merged away");
    }
    is_merged
}

/// Where a call's entry may be by the time it is sent, merged into one after its proxy's renames.
fn places(history: &History, call: &Record, path: &RemotePath) -> BTreeSet<RemotePath> {
    let later = history.calls.iter().filter(|it| it.host == call.host && it.ended > call.began);
    let later = later.filter(|it| it.may_have_applied());
    let mut places = BTreeSet::from([path.clone()]);
    // Twice, since calls that overlap may have taken effect in either order.
    for record in later.clone().chain(later) {
        let Call::Change(Change { path, action }) = &record.call else { continue };
        let Some(to) = action.target() else { continue };
        // A link or an exchange can lead either way.
        let back = (!matches!(action, Action::Rename { .. })).then_some((to, path));
        for (from, to) in [(path, to)].into_iter().chain(back) {
            places.extend(Vec::from_iter(places.iter().filter_map(|it| it.moved(from, to)?.ok())));
        }
    }
    places
}

/// `paths`, and all that may ever have been other names of their files.
fn with_links(history: &History, mut paths: BTreeSet<RemotePath>) -> BTreeSet<RemotePath> {
    let mut files: Vec<BTreeSet<RemotePath>> = Vec::new();
    for record in history.calls.iter().filter(|it| it.may_have_applied()) {
        let Call::Change(change) = &record.call else { continue };
        if let Action::Link { to } = &change.action {
            let linked = files.extract_if(.., |names| names.contains(&change.path)).flatten();
            let names = linked.chain([change.path.clone(), to.clone()]).collect();
            files.push(names);
        }
        for (from, to) in change.moves() {
            for names in &mut files {
                names.extend(Vec::from_iter(
                    names.iter().filter_map(|it| it.moved(&from, &to)?.ok()),
                ));
            }
        }
    }
    files.retain(|names| !names.is_disjoint(&paths));
    paths.extend(files.into_iter().flatten());
    paths
}

/// The path at which a call means to destroy what is there.
fn victim(record: &Record) -> Option<&RemotePath> {
    match &record.call {
        Call::Close(Close { path, manner: Manner::Replace, .. })
        | Call::Change(Change { path, action: Action::RemoveFile })
        | Call::Change(Change { action: Action::Rename { to: path, no_replace: false }, .. }) => {
            Some(path)
        }
        _ => None,
    }
}
