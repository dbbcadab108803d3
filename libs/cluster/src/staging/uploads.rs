//! The chunks of one staging that are on their way to the bucket.
//!
//! The proxy has been told that they arrived, and has let go of them. So one that fails stays here,
//! and is tried again by whatever needs it.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use larder_proto::{Chunk, Result, joined};
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::task::AbortOnDropHandle;

use crate::Cluster;
use crate::holds::Hold;

const AT_ONCE: usize = 32;

pub(super) struct Uploads {
    cluster: Arc<Cluster>,
    hold: Hold,
    waiting: VecDeque<Upload>,
}

struct Upload {
    chunk: Chunk,
    content: Bytes,
    /// The first attempt.
    task: Option<AbortOnDropHandle<Result<()>>>,
    _room: OwnedSemaphorePermit,
}

impl Uploads {
    pub(super) fn new(cluster: &Arc<Cluster>, id: i64) -> Self {
        Self { cluster: cluster.clone(), hold: cluster.holds.take(id), waiting: VecDeque::new() }
    }

    /// After an error the chunk has not been taken.
    pub(super) async fn start(&mut self, chunk: Chunk, content: Bytes) -> Result<()> {
        let is_over = |it: &Upload| it.task.as_ref().is_none_or(|task| task.is_finished());
        while self.waiting.len() >= AT_ONCE || self.waiting.front().is_some_and(is_over) {
            self.settle_first().await?;
        }
        let (cluster, id, sent) = (self.cluster.clone(), self.hold.id, content.clone());
        let room = cluster.chunks.unsettled.clone().try_acquire_many_owned(chunk.length);
        let store = async move { cluster.store_chunk(id, chunk, sent).await };
        let Ok(_room) = room else { return store.await };
        let task = Some(AbortOnDropHandle::new(tokio::spawn(store)));
        self.waiting.push_back(Upload { chunk, content, task, _room });
        Ok(())
    }

    pub(super) async fn settle(&mut self) -> Result<()> {
        while !self.waiting.is_empty() {
            self.settle_first().await?;
        }
        Ok(())
    }

    async fn settle_first(&mut self) -> Result<()> {
        let Some(first) = self.waiting.front_mut() else { return Ok(()) };
        // An old failure may be from an outage that is over.
        let is_old = first.task.as_ref().is_none_or(|task| task.is_finished());
        let attempt = match &mut first.task {
            Some(task) => Some(joined(task.await)),
            None => None,
        };
        first.task = None;
        let is_stored = match attempt {
            Some(Err(error)) if !is_old => return Err(error),
            attempt => attempt == Some(Ok(())),
        };
        if !is_stored {
            self.cluster.store_chunk(self.hold.id, first.chunk, first.content.clone()).await?;
        }
        self.waiting.pop_front();
        Ok(())
    }
}
