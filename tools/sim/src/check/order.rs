//! Linearizability: each call takes effect at one moment between its start and its end, and gets
//! the answer that the reference file system gives then.

use std::collections::HashSet;

use larder_proto::{Errno, Kind, Result};

use crate::history::{Answer, Call, Close, Manner, Mtime, Record};
use crate::kernel::Moment;
use crate::trace::fail;
use crate::tree::{Node, Tree};

struct Search {
    /// In the order of their starts, with their numbers.
    calls: Vec<(usize, Record)>,
    tried: HashSet<(Vec<bool>, Tree)>,
    /// The latest call that no order has got past, and the tree that it met.
    stuck: Option<(usize, Tree)>,
}

/// What happens after `until` is not judged.
pub(super) fn check<'a>(calls: impl Iterator<Item = (usize, &'a Record)>, until: Moment) {
    let mut search = Search { calls: Vec::new(), tried: HashSet::new(), stuck: None };
    for (number, record) in calls.filter(|(_, it)| it.began < until) {
        let mut record = record.clone();
        if record.ended >= until {
            (record.answer, record.ended) = (Answer::Unknown, Moment::MAX);
        }
        let tells = !matches!(record.answer, Answer::Failed(_) | Answer::Unknown);
        if tells || record.may_have_applied() {
            search.calls.push((number, record));
        }
    }
    if !search.from(vec![false; search.calls.len()], Tree::default())
        && let Some((at, mut tree)) = search.stuck
    {
        let (number, Record { call, answer, .. }) = &search.calls[at];
        let before = tree.clone();
        let expected = expected(&mut tree, call);
        fail!(
            "no order explains #{number}, {call:?}\n got {answer:?}\n not {expected:?}\n in {before}"
        );
    }
}

impl Search {
    fn from(&mut self, mut is_placed: Vec<bool>, tree: Tree) -> bool {
        let (first, candidates) = loop {
            let open = || (0..self.calls.len()).filter(|at| !is_placed[*at]);
            let record = |at: &usize| &self.calls[*at].1;
            let first =
                open().filter(|at| !record(at).is_in_doubt()).min_by_key(|at| record(at).ended);
            let Some(first) = first else { return true };
            let candidates = open().take_while(|at| record(at).began < record(&first).ended);
            let (changing, reading): (Vec<_>, Vec<_>) =
                candidates.partition(|at| record(at).may_have_applied());
            // It never hurts to place a call that changes nothing as soon as it fits.
            let fits = |at: &usize| after(&tree, record(at)).is_some();
            match reading.into_iter().find(fits) {
                Some(at) => is_placed[at] = true,
                None => break (first, changing),
            }
        };
        if !self.tried.insert((is_placed.clone(), tree.clone())) {
            return false;
        }
        if self
            .stuck
            .as_ref()
            .is_none_or(|(at, _)| self.calls[*at].1.ended < self.calls[first].1.ended)
        {
            self.stuck = Some((first, tree.clone()));
        }
        candidates.into_iter().rev().any(|at| {
            let mut is_placed = is_placed.clone();
            is_placed[at] = true;
            after(&tree, &self.calls[at].1).is_some_and(|tree| self.from(is_placed, tree))
        })
    }
}

/// `None` if the call cannot have met this tree.
fn after(tree: &Tree, record: &Record) -> Option<Tree> {
    let mut tree = tree.clone();
    let expected = expected(&mut tree, &record.call);
    let fits = match (&record.answer, &record.call) {
        (Answer::Unknown, _) => expected == Answer::Done,
        // An open that may create the file gives a session instead.
        (Answer::Refused(Errno::ENOENT), Call::Read(_)) if expected == Answer::Text(None) => true,
        (answer, _) => *answer == expected,
    };
    fits.then_some(tree)
}

fn expected(tree: &mut Tree, call: &Call) -> Answer {
    perform(tree, call).unwrap_or_else(|error| Answer::Refused(error.errno()))
}

fn perform(tree: &mut Tree, call: &Call) -> Result<Answer> {
    Ok(match call {
        Call::Stat(path) => Answer::Entry(tree.find(path)?.map(|_| tree.shown(path)), Mtime(None)),
        Call::List(path) => {
            tree.directory(path)?;
            Answer::Names(tree.children(path).map(|(name, it)| (name, tree.shown(it))).collect())
        }
        Call::Read(path) => Answer::Text(tree.file(path)?.map(|file| file.text.clone())),
        Call::Open { path, create_new: true } if tree.find(path)?.is_some() => {
            Answer::Refused(Errno::EEXIST)
        }
        Call::Open { path, .. } => tree.file(path).map(|_| Answer::Done)?,
        Call::Close(Close { path, text, added, mode, manner, .. }) => {
            if let Manner::Exclusive(read) = manner
                && tree.file(path)?.map(|file| &file.text) != read.as_ref()
            {
                return Ok(Answer::Failed(Errno::ESTALE));
            }
            let text = match tree.find(path)?.filter(|found| found.kind == Kind::File) {
                Some(file) if *manner == Manner::Append => file.text.clone().followed_by(added),
                _ => text.clone(),
            };
            let file = Node { text, ..Node::new(Kind::File, *mode) };
            tree.publish(path, file, *manner == Manner::CreateNew).map(|_| Answer::Done)?
        }
        Call::Change(change) => tree.apply(change).map(|_| Answer::Done)?,
        Call::Export => Answer::Tree(tree.clone()),
    })
}
