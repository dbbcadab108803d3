//! Takes back what the kernel has cached.
//!
//! Dropping a name needs its directory's lock. A call in flight may hold that, and be waiting for
//! another mount that waits for us in the same way. So there is a second way that needs no lock: a
//! new kernel drops all names at once, and an old one is given names for so short a time that they
//! can be waited out. Either way has the same result.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use larder_proto::RemotePath;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, oneshot};
use tokio::time::{sleep, sleep_until};

use crate::kernel::{Features, Kernel, Manner, NodeId, StaleName};

/// All names at once cost the kernel its pages too, so single names get this head start.
const HEAD_START: Duration = Duration::from_millis(25);
/// The longest that a change can wait for a kernel that cannot drop all names at once.
const SHORT_NAME_TTL: Duration = Duration::from_millis(250);
const THREADS_MAX: usize = 256;

pub(crate) const ALL_PAGES: Range<u64> = 0..u64::MAX;

pub(crate) struct Invalidator {
    kernel: Arc<dyn Kernel>,
    /// By directory: the calls in flight for which the kernel holds its lock.
    busy: Mutex<HashMap<NodeId, u32>>,
    idle: Notify,
    threads: Arc<Semaphore>,
}

/// A call in flight in a directory.
pub(crate) struct Call<'a> {
    invalidator: &'a Invalidator,
    directory: NodeId,
}

impl Invalidator {
    pub(crate) fn new(kernel: Arc<dyn Kernel>) -> Self {
        let threads = Arc::new(Semaphore::new(THREADS_MAX));
        Self { kernel, busy: Mutex::default(), idle: Notify::new(), threads }
    }

    pub(crate) fn features(&self) -> Features {
        self.kernel.features()
    }

    pub(crate) fn device_number(&self) -> Option<u64> {
        self.kernel.device_number()
    }

    /// The longest that the kernel may be allowed to cache a name.
    pub(crate) fn name_ttl_max(&self) -> Duration {
        if self.kernel.features().drops_all_names { Duration::MAX } else { SHORT_NAME_TTL }
    }

    /// No name in `directory` is dropped while the result lasts. A thread that waits for that lock
    /// cannot be killed and keeps the connection open, so after `kill -9` the call would hang.
    pub(crate) fn enter(&self, directory: NodeId) -> Call<'_> {
        *self.busy.lock().entry(directory).or_default() += 1;
        Call { invalidator: self, directory }
    }

    /// Returns once the kernel uses none of them without asking.
    pub(crate) async fn invalidate(self: &Arc<Self>, names: Vec<StaleName>) {
        if names.is_empty() {
            return;
        }
        let without_locks = async {
            if !self.kernel.features().drops_all_names {
                return std::future::pending().await;
            }
            sleep(HEAD_START).await;
            self.kernel.drop_all_names();
        };
        tokio::select! {
            () = self.drop_names(names) => {}
            () = without_locks => {}
        }
    }

    /// For a caller that may hold the locks itself.
    pub(crate) fn invalidate_soon(self: &Arc<Self>, names: Vec<StaleName>) {
        if !names.is_empty() {
            let invalidator = self.clone();
            tokio::spawn(async move { invalidator.drop_names(names).await });
        }
    }

    /// Where the kernel can, it stops using any name before this returns.
    pub(crate) fn drop_all_names(&self) {
        if self.kernel.features().drops_all_names {
            self.kernel.drop_all_names();
        }
    }

    pub(crate) fn drop_attributes(&self, nodes: &[NodeId]) {
        for &node in nodes {
            self.kernel.drop_attributes(node);
        }
    }

    /// A reply cannot do that: the kernel ignores its size once a page has been dropped during the call.
    pub(crate) fn lengthen(&self, node: NodeId, size: u64) {
        self.kernel.lengthen(node, size);
    }

    /// The kernel first sends the pages that were changed through a mapping, so the caller must not
    /// hold up reads and writes of these nodes. It goes on if the caller stops waiting.
    pub(crate) fn drop_pages(
        &self,
        pages: Vec<(NodeId, Range<u64>)>,
    ) -> impl Future<Output = ()> + use<> {
        let done = (!pages.is_empty()).then(|| {
            self.on_own_thread(move |kernel| {
                for (node, range) in pages {
                    kernel.drop_pages(node, range);
                }
            })
        });
        async {
            if let Some(done) = done {
                let _ = done.await;
            }
        }
    }

    /// Makes `getcwd` and `..` right in a directory that was moved to `path` elsewhere.
    pub(crate) fn reveal(&self, path: RemotePath) {
        drop(self.on_own_thread(move |kernel| kernel.visit(&path)));
    }

    pub(crate) async fn drain(&self) {
        self.kernel.drain().await;
    }

    /// Ends once each name is dropped, or has lapsed.
    async fn drop_names(&self, mut names: Vec<StaleName>) {
        let expires = self.kernel.features().expires_names;
        while let Some(last) = names.iter().map(|name| name.until).max() {
            let idle = self.idle.notified();
            let ready: Vec<_> = {
                let busy = self.busy.lock();
                let is_ready = |name: &mut StaleName| {
                    !busy.contains_key(&name.parent) && (expires || name.manner != Manner::Spare)
                };
                names.extract_if(.., is_ready).collect()
            };
            let progress = async {
                if ready.is_empty() {
                    return idle.await;
                }
                let dropping = self.on_own_thread(move |kernel| {
                    for StaleName { parent, name, manner, .. } in ready {
                        kernel.drop_name(parent, &name, expires && manner != Manner::Drop);
                    }
                });
                if dropping.await.is_err() {
                    std::future::pending().await
                }
            };
            tokio::select! {
                () = progress => names.retain(|name| name.until > Instant::now()),
                () = sleep_until(last.into()) => return,
            }
        }
    }

    /// Not on the runtime's pool: the calls that this waits for need that pool to finish. The result
    /// fails if no thread can be had.
    fn on_own_thread(
        &self,
        work: impl FnOnce(&dyn Kernel) + Send + 'static,
    ) -> oneshot::Receiver<()> {
        let (kernel, threads, (done, finished)) =
            (self.kernel.clone(), self.threads.clone(), oneshot::channel());
        tokio::spawn(async move {
            let permit = threads.acquire_owned().await;
            let spawned = std::thread::Builder::new().name("invalidate".into()).spawn(move || {
                work(&*kernel);
                let _ = (done.send(()), permit);
            });
            if let Err(error) = spawned {
                tracing::error!("cannot start a thread, so the kernel may be stale: {error}");
            }
        });
        finished
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        let mut busy = self.invalidator.busy.lock();
        match busy.remove(&self.directory) {
            Some(calls @ 2..) => drop(busy.insert(self.directory, calls - 1)),
            _ => self.invalidator.idle.notify_waiters(),
        }
    }
}
