//! Fetches directories and small files ahead of a program that walks a tree.
//!
//! A guess is an ordinary listing or open, so it is as fresh as any and can come from a peer. Only
//! a lease lets it save the program's own round trip, so without one there are none.

mod walk;

use std::sync::Arc;
use std::time::{Duration, Instant};

use larder_proto::{Entry, RemotePath, Result};
use parking_lot::Mutex;

use self::walk::{Guess, Walk};
use crate::Home;

/// After this long without a miss or a guess that is used, the walk is over.
const PATIENCE: Duration = Duration::from_secs(5);
/// Guesses that are not used yet take at most this part of the cache.
const CACHE_SHARE: u64 = 16;
const ENTRIES_MAX: usize = 8192;

#[derive(Default)]
pub(crate) struct Prefetcher(Mutex<State>);

#[derive(Default)]
struct State {
    walk: Walk,
    /// Counts the walks, so that a late answer does not reach the next.
    number: u64,
    last_step: Option<Instant>,
}

impl Home {
    pub(crate) fn on_hit(self: &Arc<Self>, path: &RemotePath) {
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
        if self.config.prefetch == 0 || !self.lease.caches() {
            return;
        }
        let mut state = self.prefetcher.0.lock();
        let is_lost = state.walk.is_lost();
        if state.last_step.take_if(|at| is_lost || at.elapsed() > PATIENCE).is_some() {
            state.number += 1;
            self.spawn(self.clone().give_up(std::mem::take(&mut state.walk).into_unused()));
        }
        if event(&mut state.walk) {
            state.last_step = Some(Instant::now());
            self.guess(&mut state);
        }
    }

    fn guess(self: &Arc<Self>, state: &mut State) {
        let limit = self.config.prefetch.min(self.config.cache_size / CACHE_SHARE);
        while let Some(guess) = state.walk.next(limit) {
            let (home, number) = (self.clone(), state.number);
            self.spawn(async move {
                // A guess that fails is left for the program to meet, if it does.
                let entries = home.follow(&guess).await.unwrap_or_default();
                let mut state = home.prefetcher.0.lock();
                if state.number == number {
                    state.walk.done(&guess, entries);
                    home.guess(&mut state);
                }
            });
        }
    }

    async fn follow(self: &Arc<Self>, guess: &Guess) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        match guess {
            Guess::Listing(path) if self.lease.is_held() => {
                let mut listing = self.list(path.clone()).await?;
                while let Some(page) =
                    listing.next_page().await?.filter(|_| entries.len() < ENTRIES_MAX)
                {
                    entries.extend(page);
                }
            }
            Guess::File(path, size) if self.lease.is_held() => {
                if self.records.get(path).await.is_none() {
                    self.prefetcher.0.lock().walk.brings(path);
                }
                let _load = self.link.load(self.link.lane(true), *size);
                self.open_ahead(path).await?;
                self.counters.files_prefetched.add(1);
            }
            _ => {}
        }
        Ok(entries)
    }

    /// Lets wrong guesses be evicted before anything that was used.
    async fn give_up(self: Arc<Self>, unused: Vec<RemotePath>) {
        for path in unused {
            if let Some(record) = self.records.get(&path).await {
                self.records.supersede(&record, None);
            }
        }
    }
}
