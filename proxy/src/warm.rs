//! Fills the cache with a tree: first finds out how much of it fits, then fetches that.

use std::sync::Arc;

use futures::stream::{self, FuturesUnordered};
use futures::{StreamExt, TryStreamExt};
use larder_proto::limits::MIB;
use larder_proto::wire::WarmReply;
use larder_proto::{Entry, Errno, Error, Kind, RemotePath, Result, blocking, segment_count};
use tokio::sync::{Semaphore, watch};

use crate::Proxy;
use crate::cache::Key;
use crate::chunks::Need;
use crate::resolve::{Walk, followed};
use crate::snapshot::Snapshot;

const CONCURRENT_LISTINGS: usize = 32;
const CONCURRENT_FILES: usize = 256;
/// Enough to fill a window. A file counts as at most a quarter of it, since its chunks have a budget of their own.
const CONCURRENT_BYTES: u64 = 16 * MIB;
const CONCURRENT_CHUNKS: usize = 128;
const DIRECTORIES_WAITING_MAX: usize = 1 << 20;
const FILES_MAX: usize = 1 << 21;

type Progress = watch::Sender<WarmReply>;

impl Proxy {
    /// Symlinks below `path` are not followed. It goes on past entries that cannot be read.
    pub async fn warm(&self, path: &RemotePath, progress: &Progress) -> Result<()> {
        let real = |path| async move {
            Ok((followed(&path, self.lookup(&path).await?)?.ok_or(Errno::ENOENT)?, path))
        };
        let (top, path) =
            Walk::new(self).run(path, real).await.map_err(|error| error.about(path))?;
        self.shared.cache.scanned().await;
        let mut plan = Plan { room: self.shared.cache.room_to_fill(), files: Vec::new(), progress };
        if top.kind == Kind::Directory {
            self.survey(path, &mut plan).await?;
        } else {
            top.kind.expect_file().map_err(|error| error.about(&path))?;
            plan.add(self, path, top.size);
        }
        let budget = &Semaphore::new(CONCURRENT_BYTES as usize);
        let fetch = |(path, size): (RemotePath, u64)| async move {
            let _share = budget.acquire_many(size.min(CONCURRENT_BYTES / 4) as u32).await;
            let fetched = self.fetch_whole(&path, progress).await;
            progress.send_modify(|it| it.files_cached += u64::from(fetched.is_ok()));
            carry_on(fetched, &path, progress)
        };
        stream::iter(plan.files).map(Ok).try_for_each_concurrent(CONCURRENT_FILES, fetch).await
    }

    async fn survey(&self, top: RemotePath, plan: &mut Plan<'_>) -> Result<()> {
        let (mut waiting, mut listing) = (vec![top], FuturesUnordered::new());
        loop {
            while let Some(directory) = waiting.pop_if(|_| listing.len() < CONCURRENT_LISTINGS) {
                listing.push(async move { (self.entries(directory.clone()).await, directory) });
            }
            let Some((entries, directory)) = listing.next().await else { return Ok(()) };
            for Entry { name, attributes } in carry_on(entries, &directory, plan.progress)? {
                match (directory.join(&name), attributes.kind) {
                    (Ok(path), Kind::Directory) => waiting.push(path),
                    (Ok(path), Kind::File) => plan.add(self, path, attributes.size),
                    (joined, _) => carry_on(joined.map(drop), &directory, plan.progress)?,
                }
            }
            if waiting.len() > DIRECTORIES_WAITING_MAX {
                return Err(Error::new(
                    Errno::EFBIG,
                    "too many directories; warm a part of the tree",
                ));
            }
        }
    }

    async fn entries(&self, directory: RemotePath) -> Result<Vec<Entry>> {
        self.list_quietly(directory).await?.take(usize::MAX).await
    }

    async fn fetch_whole(&self, path: &RemotePath, progress: &Progress) -> Result<()> {
        let (volume, inner) = self.grafts.volume_of(path, false)?;
        let snapshot: Arc<Snapshot> =
            volume.opener.open_ahead(&inner).await?.ok_or(Errno::ENOENT)?;
        let snapshot = &**snapshot.fetchable();
        if snapshot.is_held() {
            progress.send_modify(|it| it.bytes_cached += snapshot.record.size);
            return Ok(());
        }
        let segments = stream::iter(0..segment_count(snapshot.record.size))
            .map(|index| snapshot.segment(index))
            .buffered(2);
        let chunks = segments
            .map_ok(|segment| stream::iter(segment.chunks().to_vec()).map(Ok))
            .try_flatten()
            .boxed();
        let fetch = |chunk: larder_proto::Chunk| async move {
            let key = Key::Chunk(chunk.id);
            if !volume.content.cache.touch(&key) {
                let _share = volume.content.ahead_budget.acquire_many(chunk.length).await;
                let (content, cache) =
                    (snapshot.chunk(chunk, Need::Now).await?, volume.content.cache.clone());
                // It may have come from memory, or have found no room on its way in.
                if !cache.touch(&key) && !blocking(move || Ok(cache.put(key, &content))).await? {
                    return Err(Error::new(Errno::ENOSPC, "the cache has no room for it"));
                }
            }
            progress.send_modify(|it| it.bytes_cached += u64::from(chunk.length));
            Ok(())
        };
        chunks.try_for_each_concurrent(CONCURRENT_CHUNKS, fetch).await
    }
}

struct Plan<'a> {
    room: u64,
    files: Vec<(RemotePath, u64)>,
    progress: &'a Progress,
}

impl Plan<'_> {
    fn add(&mut self, proxy: &Proxy, path: RemotePath, size: u64) {
        let needed = proxy.shared.cache.footprint_of_file(size);
        let fits = needed <= self.room && self.files.len() < FILES_MAX;
        self.progress.send_modify(|it| {
            (it.files, it.bytes) = (it.files + 1, it.bytes.saturating_add(size));
            it.space_needed = it.space_needed.saturating_add(needed);
            it.files_left_out += u64::from(!fits);
        });
        if fits {
            self.room -= needed;
            self.files.push((path, size));
        }
    }
}

/// Only the loss of the server ends it.
fn carry_on<T: Default>(result: Result<T>, path: &RemotePath, progress: &Progress) -> Result<T> {
    result.or_else(|error| match error.errno() {
        Errno::EHOSTUNREACH => Err(error.about(path)),
        Errno::ENOENT => Ok(T::default()),
        _ => {
            progress.send_modify(|it| {
                it.failures += 1;
                it.first_failure.get_or_insert_with(|| error.about(path).into());
            });
            Ok(T::default())
        }
    })
}
