//! What the proxy tells the mount, and asks of it. The proxy outlives the mount, which has nothing
//! cached or unsent once it is gone.

use std::sync::{Arc, Weak};

use futures::FutureExt;
use futures::future::BoxFuture;
use larder_leases::{Token, Touch};
use larder_proto::{RemotePath, Result};
use larder_proxy::{Observer, WaitingCall};

use super::Vfs;
use crate::waiting::Waiter;

pub(super) struct ProxyObserver(pub Weak<Vfs>);

impl ProxyObserver {
    fn with<'a, T: Send + 'a, F: Future<Output = T> + Send>(
        &'a self,
        once_gone: T,
        work: impl FnOnce(Arc<Vfs>) -> F + Send + 'a,
    ) -> BoxFuture<'a, T> {
        async move {
            match self.0.upgrade() {
                Some(vfs) => work(vfs).await,
                None => once_gone,
            }
        }
        .boxed()
    }
}

impl Observer for ProxyObserver {
    fn invalidate(&self, touches: Vec<Touch>) -> BoxFuture<'_, ()> {
        self.with((), |vfs| async move { vfs.names.invalidate(&touches).await })
    }

    fn settle_locks(&self, holder: Token) -> BoxFuture<'_, ()> {
        self.with((), move |vfs| async move {
            vfs.names.invalidator.drain().await;
            if let Some(file) = vfs.files.of_holder(holder) {
                vfs.locker.clone().settle_unasked(file).await;
            }
        })
    }

    fn unsent(&self) -> Vec<(RemotePath, u64)> {
        self.0.upgrade().map(|vfs| vfs.closer.unsent_files()).unwrap_or_default()
    }

    fn waiting(&self, most: usize) -> BoxFuture<'_, Vec<WaitingCall>> {
        self.with(Vec::new(), move |vfs| async move {
            let describe = move || {
                let call = |it: Waiter| WaitingCall {
                    word: it.word,
                    path: vfs.path_of(it.node, it.name.as_ref()),
                    waited: it.began.elapsed(),
                    heeds_locks: it.heeds_locks,
                    caller: crate::process::name_of(it.thread),
                };
                vfs.waiters.oldest(most).into_iter().map(call).collect()
            };
            tokio::task::spawn_blocking(describe).await.unwrap_or_default()
        })
    }

    fn send_closed(&self, home: Option<usize>) -> BoxFuture<'_, Result<()>> {
        self.with(Ok(()), move |vfs| async move { vfs.closer.send_closed(home).await })
    }

    fn discard_closed(&self, path: RemotePath) -> BoxFuture<'_, Result<bool>> {
        self.with(Ok(false), |vfs| async move { vfs.closer.discard_closed(&path).await })
    }
}
