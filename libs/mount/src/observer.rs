//! What the proxy tells the mount, and asks of it.

use std::sync::Weak;

use futures::FutureExt;
use futures::future::BoxFuture;
use larder_leases::Touch;
use larder_proto::{RemotePath, Result};
use larder_proxy::Observer;

use crate::Fs;

/// The proxy outlives the mount, which has nothing cached or unsent once it is gone.
pub(crate) struct MountObserver(pub Weak<Fs>);

impl Observer for MountObserver {
    fn invalidate(&self, touches: Vec<Touch>) -> BoxFuture<'_, ()> {
        async move {
            if let Some(fs) = self.0.upgrade() {
                fs.invalidate(&touches).await;
            }
        }
        .boxed()
    }

    fn unsent(&self) -> (u64, u64) {
        self.0.upgrade().map(|fs| fs.count_unsent()).unwrap_or_default()
    }

    fn discard_closed(&self, path: RemotePath) -> BoxFuture<'_, Result<bool>> {
        async move {
            match self.0.upgrade() {
                Some(fs) => fs.discard_closed(&path).await,
                None => Ok(false),
            }
        }
        .boxed()
    }

    fn send_closed(&self, home: Option<usize>) -> BoxFuture<'_, Result<()>> {
        async move {
            match self.0.upgrade() {
                Some(fs) => fs.send_closed(home).await,
                None => Ok(()),
            }
        }
        .boxed()
    }
}
