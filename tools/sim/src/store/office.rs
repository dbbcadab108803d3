//! What the server keeps beside the files: the roster of leases, and the marks of journals.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use larder_leases::{Millis, ProxyId, Role};
use larder_proto::{JournalId, Result};
use larder_server::store::Outcome;
use larder_server::{Office, Roster, Term};
use uuid::Uuid;

use super::Memory;
use crate::trace::reach;

#[derive(Default)]
pub(crate) struct Books {
    terms: u64,
    roster: BTreeMap<ProxyId, (Role, Duration)>,
    marks: HashMap<JournalId, Vec<u8>>,
    /// The leases that have ended since the simulator last looked.
    pub lapses: Vec<ProxyId>,
}

impl Books {
    pub(super) fn has_marked(&self, step: Uuid) -> bool {
        let mark = JournalId::of_step(step.as_bytes()).and_then(|it| self.marks.get(&it));
        mark.is_some_and(|mark| mark.windows(16).any(|id| id == step.as_bytes()))
    }
}

impl Memory {
    /// For a server that starts.
    pub(crate) fn next_term(&self) -> Term {
        let books = &mut self.lock().books;
        books.terms += 1;
        let roster = books.roster.iter();
        let earlier =
            roster.map(|(proxy, (role, term))| (*proxy, *role, term.as_millis() as Millis));
        Term { number: books.terms, office: Arc::new(self.clone()), earlier: earlier.collect() }
    }
}

#[async_trait]
impl Roster for Memory {
    async fn set(&self, proxy: ProxyId, lease: Option<(Role, Duration)>) -> Result<()> {
        if lease.is_none() {
            self.lock().books.lapses.push(proxy);
        }
        let roster = &mut self.reach().await.books.roster;
        match lease {
            Some(lease) => roster.insert(proxy, lease),
            None => roster.remove(&proxy),
        };
        Ok(())
    }
}

#[async_trait]
impl Office for Memory {
    fn remaining(&self) -> Option<Duration> {
        Some(Duration::from_secs(3600))
    }

    async fn outcomes_of(&self, changes: &[Uuid]) -> Result<Vec<(Uuid, Outcome)>> {
        let outcomes = &self.lock().volume.outcomes;
        let known = changes.iter().filter_map(|id| Some((*id, outcomes.get(id)?)));
        let known = known.filter(|(_, (_, is_remembered))| *is_remembered);
        Ok(known.map(|(id, (outcome, _))| (id, outcome.clone())).collect())
    }

    async fn load_mark(&self, journal: JournalId) -> Result<Option<Vec<u8>>> {
        let mark = self.reach().await.books.marks.get(&journal).cloned();
        Ok(mark.inspect(|_| reach("marks loaded after a restart")))
    }

    async fn save_mark(&self, journal: JournalId, mark: Vec<u8>) -> Result<()> {
        self.reach().await.books.marks.insert(journal, mark);
        Ok(())
    }
}
