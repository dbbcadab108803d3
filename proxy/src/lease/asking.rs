//! A request on its way to the server, whose answer the lease may cover.

use std::sync::Arc;

use larder_leases::{Caller, Question, Subject, Touch};
use larder_proto::{Action, Attributes, Change, Entry, Errno, Error, RemotePath, Result, wire};

use super::Lease;
use super::names::{ENTRIES_MAX, Names};
use crate::link::Outcome;

pub(crate) struct Asking {
    lease: Arc<Lease>,
    question: Question,
    caller: Option<Caller>,
    /// A change that the server may still apply, without calling this proxy back.
    is_in_doubt: bool,
}

impl Lease {
    pub(crate) fn ask(self: &Arc<Self>, subjects: Vec<Subject>) -> Asking {
        self.begin(subjects, Vec::new())
    }

    /// Drops what the change will outdate. Nothing that it affects is cached until it has ended.
    pub(crate) fn change(self: &Arc<Self>, touches: Vec<Touch>) -> Asking {
        self.begin(Touch::subjects(&touches), touches)
    }

    /// As [`Self::change`], for a change whose reply may lease the listing of a new directory.
    pub(crate) fn change_of(self: &Arc<Self>, change: &Change) -> Asking {
        let touches = Touch::of(change);
        let mut subjects = Touch::subjects(&touches);
        subjects.extend(
            matches!(change.action, Action::MakeDirectory { .. })
                .then(|| Subject::Listing(change.path.clone())),
        );
        self.begin(subjects, touches)
    }

    fn begin(self: &Arc<Self>, subjects: Vec<Subject>, touches: Vec<Touch>) -> Asking {
        let mut state = self.state.lock();
        touches.iter().for_each(|touch| state.names.forget(touch));
        let is_in_doubt = !touches.is_empty() && self.caches();
        Asking {
            lease: self.clone(),
            question: state.tenure.ask(subjects, touches),
            caller: state.caller.filter(|_| self.caches()),
            is_in_doubt,
        }
    }
}

impl Asking {
    /// A larger listing would push everything else out.
    pub(crate) const LISTING_ENTRIES_MAX: usize = ENTRIES_MAX as usize * 3 / 4;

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

    pub(super) fn keep_entries(
        self,
        entries: impl Iterator<Item = (RemotePath, Option<Attributes>, wire::Lease)>,
        is_confirmed: impl Fn(&Attributes) -> bool,
    ) {
        self.keep(|names, subjects| keep_entries(names, &subjects, entries, is_confirmed));
    }

    fn keep(self, keep: impl FnOnce(&mut Names, Vec<Subject>)) {
        let mut state = self.lease.state.lock();
        let unspoiled = state.tenure.answered(self.question);
        keep(&mut state.names, unspoiled);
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
        let mut state = self.lease.state.lock();
        if self.is_in_doubt && self.caller.is_some() && self.caller == state.caller {
            self.lease.lose(&mut state);
            self.lease.restart.notify_one();
        }
        state.tenure.answered(self.question);
    }
}
