//! The proxy's end of an `Upload` stream.
//!
//! The writer's own calls move its [`Window`] along. When the writer pauses, a task takes over, so
//! that the window's memory goes back to the other uploads.

mod piece;
mod window;

use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use larder_proto::wire::upload_request::Publish;
use larder_proto::{Error, RemotePath};
use rangemap::RangeSet;
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::Instant;

pub(crate) use self::piece::Piece;
use self::window::Window;
use super::{ChangeId, Link, Outcome};

const PAUSE: Duration = Duration::from_millis(50);

pub(crate) struct Upload {
    pub path: RemotePath,
    pub may_divert: bool,
    shared: Arc<Mutex<Shared>>,
}

struct Shared {
    window: Window,
    last_call: Instant,
    has_drainer: bool,
    /// What the task met that the writer has to know.
    setback: Option<UploadError>,
}

pub(crate) enum UploadError {
    /// The server has lost what was staged. The upload starts over with the pieces that were in
    /// its window, at these ranges.
    StagingLost(RangeSet<u64>),
    /// The server cannot keep bytes of the base version. Such pieces have left the window.
    BaseGone,
    /// The server lacks a version to copy from. All such pieces have left the window; they had these ranges.
    SourceGone(RangeSet<u64>),
    Failed(Error),
}

impl Upload {
    pub(crate) fn new(link: Arc<Link>, path: RemotePath) -> Self {
        let window = Window::new(link, path.clone());
        let shared =
            Shared { window, last_call: Instant::now(), has_drainer: false, setback: None };
        Self { path, may_divert: false, shared: Arc::new(shared.into()) }
    }

    /// Waits for room in the window, then sends `piece`. After an error it has not been taken.
    pub(crate) async fn push(&mut self, piece: Piece) -> Result<(), UploadError> {
        let mut shared = self.enter().await?;
        shared.window.push(piece).await?;
        shared.last_call = Instant::now();
        if !std::mem::replace(&mut shared.has_drainer, true) {
            tokio::spawn(drain(Arc::downgrade(&self.shared)));
        }
        Ok(())
    }

    /// Reads staged bytes back; at most one chunk's length.
    pub(crate) async fn read(&mut self, range: Range<u64>) -> Result<Bytes, UploadError> {
        self.enter().await?.window.read(range).await
    }

    pub(crate) async fn publish(
        &mut self,
        publish: &Publish,
        id: &mut ChangeId,
    ) -> Result<Outcome, UploadError> {
        self.enter().await?.window.publish(publish, id).await
    }

    async fn enter(&self) -> Result<MutexGuard<'_, Shared>, UploadError> {
        let mut shared = self.shared.lock().await;
        (shared.window.path, shared.window.may_divert) = (self.path.clone(), self.may_divert);
        shared.setback.take().map_or(Ok(shared), Err)
    }
}

async fn drain(shared: Weak<Mutex<Shared>>) {
    let mut pause = PAUSE;
    loop {
        if !pause.is_zero() {
            tokio::time::sleep(pause).await;
        }
        let Some(shared) = shared.upgrade() else { return };
        let mut shared = shared.lock().await;
        pause = PAUSE.saturating_sub(shared.last_call.elapsed());
        if pause.is_zero() {
            match shared.window.drain_one().await {
                Ok(true) => continue,
                // The writer's next call tries again, and meets the error itself if it lasts.
                Ok(false) | Err(UploadError::Failed(_)) => {}
                Err(setback) => shared.setback = Some(setback),
            }
            shared.has_drainer = false;
            return;
        }
    }
}

impl From<Error> for UploadError {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}
