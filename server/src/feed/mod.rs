//! Tells watchers what changes in the export: by the commits, and by the store's reports of edits.
//!
//! A store reports the server's own changes too. So while a commit runs, reports on its paths are
//! held back, and they are dropped if it succeeds. It costs nothing while nobody has subscribed.

mod subscriber;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::{Duration, Instant};

use larder_leases::ProxyId;
use larder_proto::{Errno, Event, EventKind, RemotePath, Result};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use self::subscriber::Subscriber;
use crate::store::{EditReporter, Store};

/// Lets a burst of edits become one message.
const GATHER: Duration = Duration::from_millis(5);
/// Subscribers ask again for the directories that they need. If those are more than the server can
/// watch, that must not go round and round.
const ROOM_MADE_EVERY: Duration = Duration::from_secs(10);
/// For one path. Further reports are passed on at once.
const HELD_BACK_MAX: usize = 16;

pub(crate) struct Feed {
    store: Arc<dyn Store>,
    state: Mutex<State>,
    /// Announces `State::arrivals`.
    has_arrivals: tokio::sync::Notify,
    /// What the subscribers' directories take, all together.
    directory_bytes: Arc<AtomicUsize>,
}

#[derive(Default)]
struct State {
    subscribers: Vec<Arc<Subscriber>>,
    /// With the task that reads it, while there are subscribers.
    reporter: Option<(Arc<dyn EditReporter>, AbortOnDropHandle<()>)>,
    /// By the paths that commits are changing.
    held_back: HashMap<RemotePath, Vec<Event>>,
    /// Reports of directories that may need watches now. The kernel's queue bounds them.
    arrivals: Vec<Event>,
    room_made_at: Option<Instant>,
}

/// Dropping it ends the subscription.
pub(crate) struct Subscription {
    feed: Arc<Feed>,
    subscriber: Arc<Subscriber>,
}

/// A commit that is under way. Dropping it passes on what was held back.
pub(crate) struct Changing<'a> {
    feed: &'a Feed,
    paths: Vec<RemotePath>,
}

impl Feed {
    pub(crate) fn new(store: Arc<dyn Store>) -> Arc<Self> {
        Arc::new(Self {
            store,
            directory_bytes: Arc::default(),
            state: Mutex::default(),
            has_arrivals: Default::default(),
        })
    }

    /// Returns once no change in `tree` can go unreported.
    pub(crate) async fn subscribe(
        self: &Arc<Self>,
        proxy: Option<ProxyId>,
        top: RemotePath,
        tree: Option<RemotePath>,
    ) -> Result<Subscription> {
        let subscriber = Arc::new(Subscriber::new(self.directory_bytes.clone(), proxy, top, tree));
        {
            let state = &mut *self.state.lock();
            if state.reporter.is_none()
                && let Some(reporter) = self.store.report_edits()?
            {
                let task = tokio::spawn(self.clone().keep_reading(reporter.clone()));
                state.reporter = Some((reporter, AbortOnDropHandle::new(task)));
            }
            state.read_reports();
            state.subscribers.push(subscriber.clone());
        }
        let subscription = Subscription { feed: self.clone(), subscriber };
        if let (Some(reporter), Some(tree)) = (self.reporter(), &subscription.subscriber.tree)
            && reporter.watch_tree(tree).await.is_err()
        {
            self.make_room(&*reporter);
            reporter.watch_tree(tree).await?;
        }
        Ok(subscription)
    }

    /// A proxy is about to learn of `directory`, and may be asked to watch it before it can say so.
    pub(crate) async fn anticipate(&self, proxy: ProxyId, directory: &RemotePath) {
        let is_its =
            |it: &&Arc<Subscriber>| it.proxy == Some(proxy) && directory.is_within(&it.top);
        // Anybody can name a proxy, and must not take its place.
        let subscribers =
            Vec::from_iter(self.state.lock().subscribers.iter().filter(is_its).cloned());
        for subscriber in subscribers {
            self.add(&subscriber, directory).await;
        }
    }

    pub(crate) fn has_subscribers(&self) -> bool {
        !self.state.lock().subscribers.is_empty()
    }

    /// Call it with the paths locked.
    pub(crate) fn begin<'a>(&self, paths: impl Iterator<Item = &'a RemotePath>) -> Changing<'_> {
        let state = &mut *self.state.lock();
        let mut changing = Changing { feed: self, paths: Vec::new() };
        if state.reporter.is_some() {
            state.read_reports();
            changing.paths.extend(paths.cloned());
            state.held_back.extend(changing.paths.iter().map(|path| (path.clone(), Vec::new())));
            self.announce_arrivals(state);
        }
        changing
    }

    async fn add(&self, subscriber: &Subscriber, directory: &RemotePath) {
        subscriber.add(directory);
        if let Some(reporter) = self.reporter()
            && reporter.watch(directory).await.is_err_and(|error| error.is(Errno::EMFILE))
        {
            // Most directories were only passed through, and have no watcher.
            if self.state.lock().room_made_at.is_none_or(|at| at.elapsed() > ROOM_MADE_EVERY) {
                self.make_room(&*reporter);
                subscriber.add(directory);
                let _ = reporter.watch(directory).await;
            }
        }
    }

    /// Ends the watches that are not for trees.
    fn make_room(&self, reporter: &dyn EditReporter) {
        let state = &mut *self.state.lock();
        state.room_made_at = Some(Instant::now());
        let is_for_tree =
            |path: &RemotePath| state.subscribers.iter().any(|it| it.tree_within(path).is_some());
        reporter.unwatch_unless(&is_for_tree);
        state.subscribers.iter().for_each(|subscriber| subscriber.start_afresh());
    }

    async fn keep_reading(self: Arc<Self>, reporter: Arc<dyn EditReporter>) {
        loop {
            tokio::select! {
                () = reporter.stirred() => {}
                () = self.has_arrivals.notified() => {}
            }
            let arrivals = {
                let state = &mut *self.state.lock();
                state.read_reports();
                std::mem::take(&mut state.arrivals)
            };
            for arrival in arrivals {
                self.watch_arrival(&arrival).await;
            }
            tokio::time::sleep(GATHER).await;
        }
    }

    /// Watches what subscribers want of a directory that has just got its place. What a program has
    /// put into a new one by now is reported as created.
    async fn watch_arrival(&self, arrival: &Event) {
        let Some(reporter) = self.reporter() else { return };
        let subscribers = self.state.lock().subscribers.clone();
        for subscriber in subscribers {
            for directory in subscriber.directories_within(arrival.place()) {
                self.add(&subscriber, &directory).await;
            }
            let Some(top) = subscriber.tree_within(arrival.place()) else { continue };
            match reporter.watch_tree(&top).await {
                Ok(found) if arrival.is_direct && arrival.kind == EventKind::Created => {
                    found.into_iter().for_each(|event| subscriber.queue.push(event));
                }
                Ok(_) => {}
                Err(error) => subscriber.fail(error),
            }
        }
    }

    fn reporter(&self) -> Option<Arc<dyn EditReporter>> {
        self.state.lock().reporter.as_ref().map(|(reporter, _)| reporter.clone())
    }

    fn announce_arrivals(&self, state: &State) {
        if !state.arrivals.is_empty() {
            self.has_arrivals.notify_one();
        }
    }
}

impl State {
    fn read_reports(&mut self) {
        let Some((reporter, _)) = &self.reporter else { return };
        for event in reporter.take() {
            let path = event.paths().find(|path| self.held_back.contains_key(*path)).cloned();
            match path.and_then(|path| self.held_back.get_mut(&path)) {
                Some(held) if held.last() == Some(&event) => {}
                Some(held) if event.kind != EventKind::Rescan && held.len() < HELD_BACK_MAX => {
                    held.push(event);
                }
                _ => self.pass_on(event),
            }
        }
    }

    fn pass_on(&mut self, report: Event) {
        self.tell(&report, None);
        if brings_directory(&report) {
            self.arrivals.push(report);
        }
    }

    fn tell(&self, event: &Event, maker: Option<ProxyId>) {
        self.subscribers.iter().for_each(|subscriber| subscriber.tell(event, maker));
    }
}

impl Changing<'_> {
    /// The commit has succeeded. If it `is_crossed`, a program may have changed the file as well.
    pub(crate) async fn finish(
        mut self,
        events: Vec<Event>,
        maker: Option<ProxyId>,
        is_crossed: bool,
    ) {
        let feed = self.feed;
        {
            let state = &mut *feed.state.lock();
            state.read_reports();
            let paths = std::mem::take(&mut self.paths);
            let held: Vec<_> = paths.iter().filter_map(|it| state.held_back.remove(it)).collect();
            events.iter().for_each(|event| state.tell(event, maker));
            if !events.iter().any(takes_a_name) {
                // From a removal or rename on, they are a program's.
                let since = |held: Vec<Event>| held.into_iter().skip_while(|it| !takes_a_name(it));
                held.into_iter().flat_map(since).for_each(|report| state.pass_on(report));
            }
            for event in events.iter().filter(|_| is_crossed) {
                state.tell(&Event { is_direct: true, ..event.clone() }, None);
            }
            feed.announce_arrivals(state);
        }
        for event in events.iter().filter(|event| brings_directory(event)) {
            feed.watch_arrival(event).await;
        }
    }
}

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        if self.paths.is_empty() {
            return;
        }
        let state = &mut *self.feed.state.lock();
        for path in &self.paths {
            for report in state.held_back.remove(path).unwrap_or_default() {
                state.pass_on(report);
            }
        }
        self.feed.announce_arrivals(state);
    }
}

impl Subscription {
    pub(crate) async fn add(&self, directory: &RemotePath) {
        self.feed.add(&self.subscriber, directory).await;
    }

    /// Fails once changes in its tree would go unreported.
    pub(crate) async fn next(&self) -> Result<Vec<Event>> {
        self.subscriber.next().await
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let state = &mut *self.feed.state.lock();
        state.subscribers.retain(|it| !Arc::ptr_eq(it, &self.subscriber));
        if state.subscribers.is_empty() {
            (state.reporter, state.arrivals) = (None, Vec::new());
        } else if let Some((reporter, _)) = &state.reporter {
            reporter.unwatch_unless(&|path| state.subscribers.iter().any(|it| it.needs(path)));
        }
    }
}

fn takes_a_name(event: &Event) -> bool {
    matches!(event.kind, EventKind::Removed | EventKind::RenamedTo(_))
}

/// After a rescan, any directory may be new.
fn brings_directory(event: &Event) -> bool {
    event.is_directory
        && matches!(event.kind, EventKind::Created | EventKind::RenamedTo(_) | EventKind::Rescan)
}
