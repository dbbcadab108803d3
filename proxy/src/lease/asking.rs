//! A request on its way to the server, whose answer the lease may cover.

use std::sync::Arc;

use larder_coherence::Names;
use larder_leases::{Caller, Question, Subject, Token, Touch};
use larder_proto::{Attributes, Entry, Errno, Error, RemotePath, Result, wire};

use super::Lease;
use crate::link::Outcome;

pub(crate) struct Asking {
    lease: Arc<Lease>,
    question: Question,
    caller: Option<Caller>,
    /// As in `larder.v1.Authority`.
    other_names: Vec<RemotePath>,
    /// A change that the server may still apply, without calling this proxy back.
    is_in_doubt: bool,
}

impl Asking {
    pub(super) fn begin(lease: &Arc<Lease>, subjects: Vec<Subject>, touches: Vec<Touch>) -> Self {
        let mut state = lease.lock();
        Self {
            lease: lease.clone(),
            other_names: touches
                .iter()
                .skip(1)
                .filter(|it| !it.is_naming)
                .map(|it| it.path.clone())
                .collect(),
            is_in_doubt: !touches.is_empty() && lease.caches(),
            question: state.coherence.ask(subjects, touches),
            caller: state.caller.filter(|_| lease.caches()),
        }
    }

    /// For a change that passes `tokens`.
    pub(crate) fn authority(&self, tokens: Vec<Token>) -> wire::Authority {
        let (caller, tokens) = (self.caller(), tokens.iter().map(|token| token.0).collect());
        let other_names = self.other_names.iter().map(RemotePath::to_bytes).collect();
        wire::Authority {
            caller,
            tokens,
            other_names,
            proxy: Some(self.lease.proxy.0),
            ..Default::default()
        }
    }

    pub(crate) fn caller(&self) -> Option<wire::Caller> {
        self.caller.map(Into::into)
    }

    /// `is_confirmed` says that the path's record now describes these attributes.
    pub(crate) fn found(
        self,
        path: &RemotePath,
        attributes: Option<&Attributes>,
        is_confirmed: bool,
        lease: wire::Lease,
    ) {
        self.keep(|names, subjects| {
            if lease != wire::Lease::Unspecified && !subjects.is_empty() {
                names.keep_entry(path, attributes.cloned(), is_confirmed, lease);
            }
        });
    }

    pub(crate) fn listed(self, path: &RemotePath, entries: Vec<Entry>, lease: wire::Lease) {
        self.keep(|names, subjects| {
            if lease != wire::Lease::Unspecified && !subjects.is_empty() {
                names.keep_listing(path, entries, lease);
            }
        });
    }

    /// `is_recorded` says that the record of the changed file describes the outcome.
    pub(crate) fn changed(mut self, outcome: Result<&Outcome, &Error>, is_recorded: bool) {
        let outcome = match outcome {
            Ok(outcome) => outcome,
            Err(error) => {
                self.is_in_doubt &=
                    [Errno::EHOSTUNREACH, Errno::ETIMEDOUT, Errno::EPROTO].contains(&error.errno());
                return;
            }
        };
        self.is_in_doubt = false;
        let version = outcome
            .attributes
            .as_ref()
            .filter(|_| is_recorded)
            .map(|attributes| &attributes.version);
        self.keep(|names, subjects| {
            keep_entries(names, &subjects, outcome.leased.iter().cloned(), |found| {
                Some(&found.version) == version
            });
            for subject in subjects.iter().filter(|_| outcome.listing != wire::Lease::Unspecified) {
                if let Subject::Listing(path) = subject {
                    names.keep_listing(path, Vec::new(), outcome.listing);
                }
            }
        });
    }

    /// Nothing of the change is in doubt, and nothing is to be kept.
    pub(crate) fn refused(mut self) {
        self.is_in_doubt = false;
    }

    pub(crate) fn found_all(
        self,
        entries: impl Iterator<Item = (RemotePath, Option<Attributes>, wire::Lease)>,
    ) {
        self.keep(|names, subjects| keep_entries(names, &subjects, entries, |_| false));
    }

    fn keep(self, keep: impl FnOnce(&mut Names, Vec<Subject>)) {
        let mut coherence = self.lease.coherence();
        let (unspoiled, names) = coherence.answered(self.question);
        keep(names, unspoiled);
    }
}

fn keep_entries(
    names: &mut Names,
    subjects: &[Subject],
    entries: impl Iterator<Item = (RemotePath, Option<Attributes>, wire::Lease)>,
    is_confirmed: impl Fn(&Attributes) -> bool,
) {
    for (path, attributes, lease) in entries.filter(|entry| entry.2 != wire::Lease::Unspecified) {
        if subjects.contains(&Subject::Entry(path.clone())) {
            let is_confirmed = attributes.as_ref().is_some_and(&is_confirmed);
            names.keep_entry(&path, attributes, is_confirmed, lease);
        }
    }
}

impl Drop for Asking {
    fn drop(&mut self) {
        let mut state = self.lease.lock();
        if self.is_in_doubt && self.caller.is_some() && self.caller == state.caller {
            self.lease.lose(&mut state);
            self.lease.restart.notify_one();
        }
        state.coherence.answered(self.question);
    }
}
