//! Runs a trace through a real server and proxy, once for each cache size. Internal.
//!
//! The trace is never held in memory. A first pass checks it and finds what scratch data it needs;
//! each run then reads it again, and a [`model::Model`] turns its lines into the same steps.

#[cfg(any(test, feature = "fuzzing"))]
mod check;
mod content;
mod event;
mod lines;
mod model;
mod places;
mod player;
mod report;
mod rig;
mod svg;
mod trace;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use larder_proxy::{Config, Mode};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

#[cfg(any(test, feature = "fuzzing"))]
pub use crate::check::check_trace;
use crate::model::Model;
pub use crate::report::Report;
use crate::trace::Trace;

/// For the server's state, the cache of the proxy that stands for others, and rounding.
const SPARE_BYTES: u64 = 32 << 20;

pub struct Options {
    pub trace: PathBuf,
    /// If there are none, they are chosen around the working set.
    pub cache_sizes: Vec<u64>,
    pub memory_cache: u64,
    pub mode: Mode,
    /// Where the temporary folder is made.
    pub scratch_dir: PathBuf,
    /// Told of each run as it begins: its number, how many there are, and its cache size.
    pub on_run: fn(usize, usize, u64),
}

/// Fails soon after `stop`. The scratch data is gone when this returns, however it ends.
pub async fn replay(options: Options, stop: CancellationToken) -> Result<Report> {
    // The trace and the scratch data are read and written in between the calls to the proxy.
    let on_own_thread = move || Handle::current().block_on(run_all(&options, &stop));
    tokio::task::spawn_blocking(on_own_thread).await?
}

async fn run_all(options: &Options, stop: &CancellationToken) -> Result<Report> {
    let trace = Trace::open(&options.trace, stop.clone())?;
    let plan = trace.survey()?;
    let working_set = plan.working_set();
    let mut sizes = match &options.cache_sizes[..] {
        [] => sizes_around(working_set),
        given => given.to_vec(),
    };
    sizes.push(0);
    sizes.sort_unstable();
    sizes.dedup();

    let parent = &options.scratch_dir;
    let scratch = tempfile::Builder::new().prefix("larder-replay-").tempdir_in(parent);
    let scratch = scratch.map(Scratch).with_context(|| {
        format!("cannot create a folder in {parent:?}; give --scratch-dir another")
    })?;
    check_room(parent, &plan, sizes[sizes.len() - 1])?;

    let (export, mut runs) = (scratch.0.path().join("export"), Vec::new());
    for (at, &size) in sizes.iter().enumerate() {
        (options.on_run)(at + 1, sizes.len(), size);
        if at == 0 || plan.changes_export {
            rig::fill(&export, &plan, stop)
                .with_context(|| format!("cannot write the scratch data in {parent:?}"))?;
        }
        let folder = tempfile::tempdir_in(scratch.0.path())?;
        let rig = rig::Rig::start(&export, folder.path(), size, options).await?;
        let run = stop.run_until_cancelled(player::play(&trace, &plan, &rig)).await;
        let stopped = rig.stop().await;
        runs.push(run.context("interrupted")??);
        stopped?;
    }
    Ok(Report { working_set, runs })
}

/// A stopped server or proxy may still be finishing a write in it, which makes a removal fail.
struct Scratch(tempfile::TempDir);

impl Drop for Scratch {
    fn drop(&mut self) {
        for _ in 0..100 {
            if std::fs::remove_dir_all(self.0.path()).is_ok() {
                return;
            }
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
    }
}

/// Powers of two, from the first that holds everything with room to spare down to 1/64 of it.
fn sizes_around(working_set: u64) -> Vec<u64> {
    let ample = (working_set + working_set / 4).clamp(4 * Config::CACHE_SIZE_MIN, 1 << 60);
    let halves = (0..7).map(|halvings| ample.next_power_of_two() >> halvings);
    halves.filter(|&size| size >= Config::CACHE_SIZE_MIN).collect()
}

fn check_room(folder: &Path, plan: &Model, cache_size: u64) -> Result<()> {
    let disk = rustix::fs::statvfs(folder)
        .with_context(|| format!("cannot find the free space of {folder:?}"))?;
    let free = disk.f_bavail.saturating_mul(disk.f_frsize);
    let cache = cache_size.min(plan.most_cached());
    let needed = plan.export_bytes().saturating_add(cache).saturating_add(SPARE_BYTES);
    ensure!(
        needed <= free,
        "the scratch data needs about {}, and {folder:?} has {} free; give --scratch-dir a folder on a larger disk",
        ByteSize(needed),
        ByteSize(free)
    );
    Ok(())
}
