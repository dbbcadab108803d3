//! Calls proxies back about edits made directly in the export.

use std::sync::Arc;

use larder_leases::{Lock, ProxyId, Request};
use tokio::sync::{Mutex, Semaphore};

use super::turns::forget;
use crate::leases::Leases;
use crate::store::{Sought, Store};

/// Notices that may be waiting for acknowledgements. Beyond it the kernel's queue takes the strain.
const NOTICES_MAX: usize = 4096;
/// Keeps a callback far below gRPC's limit.
const TOUCHES_MAX: usize = 256;

pub(crate) struct Notices {
    store: Arc<dyn Store>,
    leases: Arc<Leases>,
    room: Arc<Semaphore>,
    /// Held from taking notices out of the store until their callbacks are sent.
    passing: Mutex<()>,
}

impl Notices {
    pub(super) fn new(store: Arc<dyn Store>, leases: Arc<Leases>) -> Arc<Self> {
        let room = Arc::new(Semaphore::new(NOTICES_MAX));
        Arc::new(Self { store, leases, room, passing: Mutex::default() })
    }

    pub(super) async fn keep_passing_on(self: Arc<Self>) {
        loop {
            self.store.stirred().await;
            self.pass_on().await;
        }
    }

    /// Returns once the callbacks for all edits so far are on their streams. Dropping it halfway
    /// loses some.
    pub(crate) async fn pass_on(&self) {
        let _passing = self.passing.lock().await;
        for touches in self.store.notices().await.chunks(TOUCHES_MAX).map(<[_]>::to_vec) {
            let permit = self.room.clone().acquire_owned().await;
            let mut turn = self.leases.submit(Request::Notice { touches: touches.clone() });
            let (store, leases) = (self.store.clone(), self.leases.clone());
            tokio::spawn(async move {
                let mut moved = Vec::new();
                for (proxy, lock) in leases.locks_reached(&touches) {
                    let found = store.lookup(&lock.path.clone().unwrap_or_default()).await;
                    if !found.is_ok_and(|found| found.and_then(|it| it.id) == Some(lock.file)) {
                        leases.move_lock(proxy, lock.token, None);
                        moved.push((proxy, lock));
                    }
                }
                let _ = turn.admitted().await;
                forget(&*store, &leases, &touches).await;
                drop(turn);
                for (proxy, lock) in moved {
                    follow(&*store, &leases, proxy, lock).await;
                }
                drop(permit);
            });
        }
    }
}

/// Finds the new name of a locked file that a program has moved, and watches it for the next move.
async fn follow(store: &dyn Store, leases: &Arc<Leases>, proxy: ProxyId, lock: Lock) {
    let Lock { file, inode, path, token, .. } = lock;
    let sought = Sought { file, inode, last_path: path.unwrap_or_default() };
    if let Ok(Some(path)) = store.locate(sought).await {
        store.watch(&path.parent().unwrap_or_default()).await;
        leases.move_lock(proxy, token, Some(path));
    }
}
