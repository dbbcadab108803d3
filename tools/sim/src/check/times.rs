//! A lone writer sees a directory's mtime move when a name comes or goes there, and only then.

use std::collections::BTreeMap;

use larder_proto::{Action, AttributeUpdate, Change, RemotePath, Timestamp};
use larder_proxy::Mode;

use crate::history::{Answer, Call, History, Manner, Mtime};
use crate::kernel::{Moment, SERVER};
use crate::trace::{fail, reach};
use crate::tree::Tree;

const WRITER: usize = 1;

#[derive(Clone, Copy, Debug)]
enum Expected {
    Still(Timestamp),
    MovedFrom(Timestamp),
}

pub(super) fn check(history: &History, mode: Mode, until: Moment) {
    let (mut tree, mut expected) = (Tree::<()>::default(), BTreeMap::new());
    let mut listings = BTreeMap::new();
    let calls = history.calls.iter().enumerate().filter(|(_, it)| it.host <= WRITER);
    for (number, record) in calls.take_while(|(_, it)| !it.is_in_doubt() && it.began < until) {
        match (&record.call, &record.answer) {
            (Call::Stat(path), &Answer::Entry(_, Mtime(Some(seen)))) if record.ended < until => {
                let names = Vec::from_iter(tree.children(path).map(|(name, _)| name));
                let is_undone = listings.insert(seen, names.clone()) == Some(names);
                match expected.insert(path.clone(), Expected::Still(seen)) {
                    // What the proxy shows in place of the server's time does not outlive it.
                    Some(Expected::Still(time)) if time == seen || history.has_faults => {}
                    Some(Expected::MovedFrom(time)) if time != seen => reach("mtimes seen to move"),
                    // Changes that cancel each other never reach the server.
                    Some(Expected::MovedFrom(_)) if is_undone && history.has_faults => {}
                    None => {}
                    Some(wrong) => {
                        fail!("#{number}: the mtime of {path} is {seen:?}, not {wrong:?}")
                    }
                }
            }
            (Call::Close(close), Answer::Done) => {
                let file = crate::tree::Node::new(larder_proto::Kind::File, close.mode);
                // The server renames the new version into the directory of each other name too.
                for other in tree.names_of(&close.path).iter().filter(|it| **it != close.path) {
                    expected.remove(&other.parent().unwrap_or_default());
                }
                match tree.publish(&close.path, file, close.manner == Manner::CreateNew) {
                    Ok(None) => stir(&mut expected, &close.path),
                    _ if mode == Mode::Delayed => {}
                    // The server swaps the new version in, which is a rename there.
                    _ => drop(expected.remove(&close.path.parent().unwrap_or_default())),
                }
            }
            (Call::Change(change), Answer::Done) => {
                let names = tree.names_of(&change.path);
                if change.action.target().is_some_and(|to| names.contains(to)) {
                    continue;
                }
                let _ = tree.apply(change);
                if let Action::SetAttributes(AttributeUpdate { modified: Some(time), .. }) =
                    change.action
                {
                    let names = tree.children(&change.path).map(|(name, _)| name);
                    listings.insert(time, Vec::from_iter(names));
                }
                if record.host != SERVER {
                    follow(&mut expected, change);
                }
            }
            _ => {}
        }
    }
}

fn follow(expected: &mut BTreeMap<RemotePath, Expected>, change: &Change) {
    let path = &change.path;
    match &change.action {
        Action::SetAttributes(AttributeUpdate { modified, .. }) => {
            return expected.extend(modified.map(|time| (path.clone(), Expected::Still(time))));
        }
        Action::Link { to } => return stir(expected, to),
        Action::Rename { .. } | Action::Exchange { .. } => {
            for (from, to) in change.moves() {
                expected.remove(&to);
                let moved = Vec::from_iter(expected.extract_if(.., |it, _| it.is_within(&from)));
                expected.extend(
                    moved.iter().filter_map(|(at, it)| Some((at.moved(&from, &to)?.ok()?, *it))),
                );
            }
        }
        _ => drop(expected.remove(path)),
    }
    change.paths().for_each(|path| stir(expected, path));
}

fn stir(expected: &mut BTreeMap<RemotePath, Expected>, name: &RemotePath) {
    if let Some(known) = expected.get_mut(&name.parent().unwrap_or_default())
        && let Expected::Still(time) = *known
    {
        *known = Expected::MovedFrom(time);
    }
}
