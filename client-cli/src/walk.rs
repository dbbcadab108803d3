//! Runs the jobs of a tree in parallel, within bounds.
//!
//! Jobs are taken depth first, so memory holds a few listings per level and never the whole tree.

use std::sync::Arc;

use futures::stream::{FuturesUnordered, StreamExt};
use larder_proto::{Errno, limits::MIB};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::{Report, Result};

/// A small file takes one or two round trips: at 20 ms each, this is over 1,500 files a second.
const JOBS_MAX: usize = 64;
/// The most that one transfer holds: its pipeline, and a block at each end.
const TRANSFER_BYTES_MAX: u64 = 6 * MIB;
const BUDGET_BYTES: u64 = 32 * MIB;
/// A tree that branches for ever meets the limit on paths on every branch, and would never end.
const TOO_DEEP_MAX: usize = 1000;

/// What is left to do after a job.
pub(crate) enum Next<J> {
    Nothing,
    /// `last` runs when `children` and all that they lead to have ended, well or not.
    Descend {
        children: Vec<J>,
        last: Option<J>,
    },
}

/// Held by every unfinished job below a directory.
struct Parent<J> {
    last: Option<J>,
    parent: Option<Arc<Self>>,
}

/// Runs `jobs` and all that they lead to. A job's failure is reported, and the others carry on.
pub(crate) async fn walk<J, F>(report: &Report, jobs: Vec<J>, run: impl Fn(J) -> F) -> Result<()>
where
    F: Future<Output = Result<Next<J>>>,
{
    let mut waiting: Vec<_> = jobs.into_iter().rev().map(|job| (job, None)).collect();
    let mut running = FuturesUnordered::new();
    let mut too_deep = 0;
    loop {
        while running.len() < JOBS_MAX
            && let Some((job, parent)) = waiting.pop()
        {
            let job = run(job);
            running.push(async move { (job.await, parent) });
        }
        let Some((result, mut parent)) = running.next().await else { return Ok(()) };
        match result {
            Ok(Next::Descend { children, last }) => {
                parent = Some(Arc::new(Parent { last, parent }));
                waiting.extend(children.into_iter().rev().map(|child| (child, parent.clone())));
            }
            Err(failure) if failure.is(Errno::ENAMETOOLONG) => {
                too_deep += 1;
                if too_deep == TOO_DEEP_MAX {
                    return Err(failure.followed_by(format_args!(
                        "giving up after {TOO_DEEP_MAX} such paths, as the tree may have no bottom"
                    )));
                }
                report.carry_on(Err(failure))?;
            }
            other => report.carry_on(other.map(drop))?,
        }
        while let Some(finished) = parent.take().and_then(Arc::into_inner) {
            match finished.last {
                Some(last) => waiting.push((last, finished.parent)),
                None => parent = finished.parent,
            }
        }
    }
}

/// Bounds the file content in memory: many small files move at once, but only a few large ones.
pub(crate) struct Budget(Semaphore);

impl Budget {
    pub(crate) fn new() -> Self {
        Self(Semaphore::new(BUDGET_BYTES as usize))
    }

    pub(crate) async fn reserve(&self, file_size: u64) -> SemaphorePermit<'_> {
        let bytes = file_size.min(TRANSFER_BYTES_MAX) as u32;
        self.0.acquire_many(bytes).await.expect("the semaphore is never closed")
    }
}

#[cfg(test)]
mod tests {
    use std::cell::{Cell, RefCell};
    use std::process::ExitCode;

    use super::*;
    use crate::failure::Failure;

    #[tokio::test]
    async fn directories_finish_after_their_contents_even_if_one_fails() {
        let (ended, running, most) = (&RefCell::new(Vec::new()), &Cell::new(0), &Cell::new(0));
        let report = Report::new();
        let result = walk(&report, vec![(String::new(), false)], |(path, last)| async move {
            running.set(running.get() + 1);
            most.set(most.get().max(running.get()));
            tokio::task::yield_now().await;
            running.set(running.get() - 1);
            if !last && path.len() < 3 {
                let children = ('0'..='9').map(|name| (format!("{path}{name}"), false)).collect();
                return Ok(Next::Descend { children, last: Some((path, true)) });
            }
            ended.borrow_mut().push(path.clone());
            if path == "123" { Err(Failure::invalid("planted")) } else { Ok(Next::Nothing) }
        });
        assert_eq!(report.finish(result.await), ExitCode::FAILURE);
        let ended = ended.borrow();
        assert_eq!(ended.len(), 1111);
        for (at, path) in ended.iter().enumerate() {
            assert!(!ended[at + 1..].iter().any(|later| later.starts_with(path)), "{path}");
        }
        assert!((2..=JOBS_MAX).contains(&most.get()));
    }
}
