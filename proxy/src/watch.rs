//! Change events for the whole tree, from a subscription at each of its servers.
//!
//! A subscription outlasts a broken connection, and says `Rescan` when it is back. Its stream is always
//! read, into a bounded queue, so a slow watcher holds up nothing else on the link.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use larder_leases::Touch;
use larder_proto::{Errno, Error, Event, EventKind, EventQueue, Kind, RemotePath, Result, wire};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;

use crate::link::{Failure, Patience, Subscribed};
use crate::resolve::Walk;
use crate::{Proxy, Volume};

const PAUSE: Duration = Duration::from_millis(200);
/// With the longest paths, so many still fit in one message.
const DIRECTORIES_AT_ONCE: usize = 512;
/// As many as a server keeps. Beyond them, directories are asked for again.
const DIRECTORIES_MAX: usize = 1 << 17;

/// Dropping it ends the watch.
pub struct Watch {
    proxy: Proxy,
    queue: Arc<EventQueue>,
    subscriptions: Vec<(Arc<Subscription>, AbortOnDropHandle<()>)>,
    failure: tokio::sync::watch::Sender<Option<Error>>,
}

struct Subscription {
    proxy: Proxy,
    volume: Arc<Volume>,
    /// In the export. Without one it is for directories, and leaves this proxy's changes out.
    tree: Option<RemotePath>,
    queue: Arc<EventQueue>,
    directories: Mutex<Directories>,
    has_unsent: Notify,
}

#[derive(Default)]
struct Directories {
    asked: HashSet<RemotePath>,
    unsent: Vec<RemotePath>,
}

impl Proxy {
    /// Reports every change at or below `path` from the moment that it returns. The events' paths
    /// have their symlinks resolved.
    pub async fn watch(&self, path: &RemotePath) -> Result<Watch> {
        let top = match self.stat(path, true).await?.kind {
            Kind::Directory => Walk::new(self).directory(path.clone()).await?,
            _ => self.real_path(path).await.map_err(|error| error.about(path))?,
        };
        let mut watch = Watch::new(self, top.clone());
        for (index, volume) in self.grafts.volumes().iter().enumerate() {
            let tree = match volume.graft.inward(&top) {
                Some(inner) if self.home_of(&top) == index => inner,
                _ if volume.graft.top.is_within(&top) => RemotePath::root(),
                _ => continue,
            };
            let subscription = watch.subscription(volume, Some(tree));
            let stream = volume.link.retrying(Patience::Brief, || subscription.start()).await;
            watch.keep(subscription, Some(stream.map_err(|error| error.about(path))?));
        }
        Ok(watch)
    }

    /// For the observer: reports others' changes to the entries of the root, and of the directories
    /// that are [added](Watch::add). After a rescan, those have to be added again.
    pub fn watch_directories(&self) -> Watch {
        let mut watch = Watch::new(self, RemotePath::root());
        for volume in self.grafts.volumes() {
            let _ = volume.invalidations.events.set(watch.queue.clone());
            watch.keep(watch.subscription(volume, None), None);
        }
        watch
    }

    async fn real_path(&self, path: &RemotePath) -> Result<RemotePath> {
        let look = |path: RemotePath| async move {
            crate::resolve::followed(&path, self.lookup(&path).await?).map(|_| path)
        };
        Walk::new(self).run(path, look).await
    }
}

impl Watch {
    fn new(proxy: &Proxy, top: RemotePath) -> Self {
        let (proxy, queue) = (proxy.clone(), Arc::new(EventQueue::new(top)));
        Self { proxy, queue, subscriptions: Vec::new(), failure: Default::default() }
    }

    /// Call [`Self::catch_up`] before anybody acts on one. Fails once a server has ended the watch.
    pub async fn next(&self) -> Result<Vec<Event>> {
        let mut failure = self.failure.subscribe();
        tokio::select! {
            biased;
            events = self.queue.take() => Ok(events),
            failure = failure.wait_for(Option::is_some) => {
                Err(failure.ok().and_then(|it| it.clone()).unwrap_or_else(|| Errno::EIO.into()))
            }
        }
    }

    /// Returns once nothing here answers from before the event.
    pub async fn catch_up(&self, event: &Event) {
        if !event.is_direct && event.kind != EventKind::Rescan {
            return;
        }
        let keeps_name = matches!(event.kind, EventKind::Written | EventKind::Restamped);
        for path in event.paths() {
            let Some((volume, inner)) = self.proxy.grafts.route(path) else { continue };
            let touch = if keeps_name { Touch::shallow(inner) } else { Touch::deep(inner) };
            let shown = {
                let coherence = &mut *volume.lease.coherence();
                coherence.call_back(std::slice::from_ref(&touch));
                coherence.outbox.as_shown(touch)
            };
            volume.write_back.wake();
            volume.invalidations.tell(shown).await;
        }
    }

    /// Costs no request if it was added before.
    pub fn add(&self, directory: &RemotePath) {
        let Some((subscription, _)) = self.subscriptions.get(self.proxy.home_of(directory)) else {
            return;
        };
        let Some(inner) = subscription.volume.graft.inward(directory) else { return };
        let directories = &mut *subscription.directories.lock();
        if directories.asked.len().max(directories.unsent.len()) >= DIRECTORIES_MAX {
            *directories = Directories::default();
        }
        if directories.asked.insert(inner.clone()) {
            directories.unsent.push(inner);
            subscription.has_unsent.notify_one();
        }
    }

    fn subscription(&self, volume: &Arc<Volume>, tree: Option<RemotePath>) -> Arc<Subscription> {
        let (proxy, volume, queue) = (self.proxy.clone(), volume.clone(), self.queue.clone());
        let (directories, has_unsent) = Default::default();
        Arc::new(Subscription { proxy, volume, tree, queue, directories, has_unsent })
    }

    fn keep(&mut self, subscription: Arc<Subscription>, stream: Option<Subscribed>) {
        let (running, failure) = (subscription.clone(), self.failure.clone());
        let task = tokio::spawn(async move {
            failure.send_replace(Some(running.keep_up(stream).await));
        });
        self.subscriptions.push((subscription, AbortOnDropHandle::new(task)));
    }
}

impl Subscription {
    /// Returns once the server has its watches in place.
    async fn start(&self) -> Result<Subscribed, Failure> {
        let link = &self.volume.link;
        if link.is_known_to_lack(wire::Capability::Events) {
            let message = format!("the server at {} is too old to report changes", link.address());
            return Err(Error::new(Errno::EOPNOTSUPP, message).into());
        }
        let first = match &self.tree {
            Some(tree) => {
                wire::SubscribeRequest { tree: Some(tree.to_bytes()), ..Default::default() }
            }
            None => wire::SubscribeRequest {
                proxy: Some(self.volume.lease.proxy.0),
                directories: vec![RemotePath::root().to_bytes()],
                tree: None,
            },
        };
        let mut stream = link.subscribe(first);
        stream.next().await.map(|_| stream)
    }

    /// Ends only if the server refuses a tree.
    async fn keep_up(&self, mut stream: Option<Subscribed>) -> Error {
        let mut has_missed = false;
        loop {
            let started = match stream.take() {
                Some(stream) => Ok(stream),
                None => self.start().await,
            };
            let failure = match started {
                Ok(stream) => {
                    if has_missed {
                        self.deliver(Event::rescan(self.tree.clone().unwrap_or_default()));
                    }
                    let Err(failure) = self.read(stream).await;
                    failure
                }
                Err(failure) => failure,
            };
            if self.tree.is_some() && !failure.error.is(Errno::EHOSTUNREACH) {
                return failure.error;
            }
            has_missed = true;
            tokio::time::sleep(PAUSE).await;
            self.volume.link.until_up().await;
        }
    }

    async fn read(&self, mut stream: Subscribed) -> Result<std::convert::Infallible, Failure> {
        loop {
            let unsent = std::mem::take(&mut self.directories.lock().unsent);
            for part in unsent.chunks(DIRECTORIES_AT_ONCE) {
                stream.add(part);
            }
            tokio::select! {
                events = stream.next() => events?.into_iter().for_each(|event| self.deliver(event)),
                () = self.has_unsent.notified() => {}
            }
        }
    }

    fn deliver(&self, event: Event) {
        if event.kind == EventKind::Rescan {
            self.directories.lock().asked.clear();
        }
        // Another graft may cover a place.
        let (graft, home) = (&self.volume.graft, self.proxy.home_of(&self.volume.graft.top));
        let show = |path: &_| graft.outward(path).ok().filter(|it| self.proxy.home_of(it) == home);
        if let Some(shown) = event.shown(show) {
            self.queue.push(shown);
        }
    }
}
