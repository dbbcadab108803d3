//! Fetches directories and small files ahead of a program that walks a tree.
//!
//! A guess is an ordinary listing or open, so it is as fresh as any and can come from a peer. Only
//! a lease lets it save the program's own round trip, so without one there are none. The server
//! refuses one that would recall another proxy's delegation.

mod walk;

use std::sync::Arc;
use std::time::Duration;

use larder_proto::{Entry, RemotePath, Result};
use parking_lot::Mutex;
use tokio::time::Instant;

use self::walk::{Guess, Walk};
use crate::open::Opener;
use crate::tasks::Tasks;
use crate::volume::Shared;

/// After this long without a miss or a guess that is used, the walk is over.
const PATIENCE: Duration = Duration::from_secs(5);
/// Guesses that are not used yet take at most this part of the cache.
const CACHE_SHARE: u64 = 16;
const ENTRIES_MAX: usize = 8192;

pub(crate) struct Prefetcher {
    opener: Arc<Opener>,
    /// The most bytes that are fetched and not used yet; 0 if it guesses nothing.
    limit: u64,
    state: Mutex<State>,
    tasks: Tasks,
}

#[derive(Default)]
struct State {
    walk: Walk,
    /// Counts the walks, so that a late answer does not reach the next.
    number: u64,
    last_step: Option<Instant>,
}

impl Prefetcher {
    pub(crate) fn new(Shared { config, tasks, .. }: &Shared, opener: Arc<Opener>) -> Arc<Self> {
        let limit = if opener.names.lease.caches() { config.prefetch } else { 0 };
        let limit = limit.min(config.cache_size / CACHE_SHARE);
        Arc::new(Self { opener, limit, state: Mutex::default(), tasks: tasks.clone() })
    }

    pub(crate) fn on_open(self: &Arc<Self>, path: &RemotePath) {
        self.step(|walk| walk.used(path));
    }

    pub(crate) fn on_miss(self: &Arc<Self>, path: &RemotePath) {
        self.step(|walk| {
            walk.missed(path);
            true
        });
    }

    pub(crate) fn on_listing(self: &Arc<Self>, path: &RemotePath, was_fetched: bool) {
        self.step(|walk| walk.listed(path, was_fetched) || was_fetched);
    }

    /// `event` says whether it is part of a walk.
    fn step(self: &Arc<Self>, event: impl FnOnce(&mut Walk) -> bool) {
        if self.limit == 0 {
            return;
        }
        let mut state = self.state.lock();
        let is_lost = state.walk.is_lost();
        if state.last_step.take_if(|at| is_lost || at.elapsed() > PATIENCE).is_some() {
            state.number += 1;
            self.tasks.spawn(self.clone().give_up(std::mem::take(&mut state.walk).into_unused()));
        }
        if event(&mut state.walk) {
            state.last_step = Some(Instant::now());
            self.guess(&mut state);
        }
    }

    fn guess(self: &Arc<Self>, state: &mut State) {
        while let Some(guess) = state.walk.next(self.limit) {
            let (prefetcher, number) = (self.clone(), state.number);
            self.tasks.spawn(async move {
                // A guess that fails is left for the program to meet, if it does.
                let entries = prefetcher.follow(&guess).await.unwrap_or_default();
                let mut state = prefetcher.state.lock();
                if state.number == number {
                    state.walk.done(&guess, entries);
                    prefetcher.guess(&mut state);
                }
            });
        }
    }

    async fn follow(self: &Arc<Self>, guess: &Guess) -> Result<Vec<Entry>> {
        let Opener { names, content, .. } = &*self.opener;
        match guess {
            _ if !names.lease.is_held() => {}
            Guess::Listing(path) => return names.guess_listing(path.clone(), ENTRIES_MAX).await,
            Guess::File(path, size) => {
                if content.records.get(path).await.is_none() {
                    self.state.lock().walk.brings(path);
                }
                let _load = content.link.load(content.link.lane(true), *size);
                self.opener.open_ahead(path).await?;
                content.counters.files_prefetched.add(1);
            }
        }
        Ok(Vec::new())
    }

    /// Lets wrong guesses be evicted before anything that was used.
    async fn give_up(self: Arc<Self>, unused: Vec<RemotePath>) {
        for path in unused {
            if let Some(record) = self.opener.content.records.get(&path).await {
                self.opener.content.records.supersede(&record, None);
            }
        }
    }
}
