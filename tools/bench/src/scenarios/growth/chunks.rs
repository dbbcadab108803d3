//! The start of a proxy whose cache is full of chunks.
//!
//! The chunks are written straight into the cache folder, so the first start finds nothing that an
//! earlier one could have prepared. The kernel still knows the folder: this is not after a reboot.

use std::fs;
use std::ops::Range;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytesize::{GIB, KIB};
use sha2::{Digest, Sha256};
use walkdir::WalkDir;

use super::{FACTOR, MEMORY_TARGET, TIME_TARGET};
use crate::interrupt;
use crate::noise::Noise;
use crate::process::wait_until;
use crate::rig::Rig;
use crate::row::{Row, Sample, Target, Unit};
use crate::scenarios::Bench;

const FILE: &str = "cached";
/// What the cache counts at least for the smallest chunk.
const BLOCK_BYTES: u64 = 4 * KIB;
const CACHE_BYTES: u64 = 1024 * GIB;
const SECONDS_TO_SERVE: f64 = 2.0;
const TIME_TO_COUNT: Duration = Duration::from_secs(120);
/// Each look starts a process, which must not take a core from the proxy.
const LOOK_PERIOD: Duration = Duration::from_millis(50);

struct Start {
    serving: Sample,
    counted: Sample,
    memory: Sample,
}

fn chunks(bench: &Bench) -> u64 {
    bench.size(1_000_000, 1000)
}

pub(super) fn space(bench: &Bench) -> u64 {
    chunks(bench) * (BLOCK_BYTES + KIB)
}

pub(super) fn run(bench: &Bench) -> Result<Vec<Row>> {
    let (few, many) = (chunks(bench) / FACTOR, chunks(bench));
    let rig = Rig::new(bench)?;
    let content = Noise { seed: 0, bytes: 64 * KIB }.to_vec()?;
    fs::write(rig.exported(FILE), &content)?;
    let server = rig.server(&[])?;
    let start_proxy = || rig.proxy("proxy", &server.address, CACHE_BYTES, &[]);
    let objects = {
        let proxy = start_proxy()?;
        proxy.expect_content(FILE, &content)?;
        let mut entries = WalkDir::new(&proxy.folder).into_iter().flatten();
        let objects = entries.find(|entry| entry.file_name() == "objects");
        objects.context("the cache has no folder named objects")?.into_path()
    };

    let start = |chunks| -> Result<Start> {
        bench.scratch.sync()?;
        let started = Instant::now();
        let seconds = || Sample::one(Unit::Seconds, started.elapsed().as_secs_f64());
        let proxy = start_proxy()?;
        proxy.expect_content(FILE, &content)?;
        let serving = seconds();
        ensure!(proxy.counter("misses")? == 0, "the read did not come from the cache");
        // Without this, a proxy that ignored the chunks would look fast and small.
        wait_until("the proxy to count its chunks", TIME_TO_COUNT, LOOK_PERIOD, || {
            Ok(proxy.counter("cache_bytes")? >= chunks * BLOCK_BYTES)
        })?;
        let counted = seconds();
        Ok(Start { serving, counted, memory: Sample::bytes(proxy.process.peak_memory()?) })
    };
    fill(&objects, 0..few)?;
    let small = start(few)?;
    fill(&objects, few..many)?;
    let (large, again) = (start(many)?, start(many)?);

    let row = |what: &str, large, small, target| {
        let work = format!("start with {many} cached chunks{what}");
        Row::new(work, large).against(&few.to_string(), small).target(target)
    };
    let in_time = Target::Under(SECONDS_TO_SERVE);
    Ok(vec![
        row(", until a cached read is served", large.serving, &small.serving, in_time),
        Row::new("the same, started a second time", again.serving).target(in_time),
        row(", until all are counted", large.counted, &small.counted, TIME_TARGET),
        row(": proxy's peak RSS", large.memory, &small.memory, MEMORY_TARGET),
    ])
}

fn fill(objects: &Path, numbers: Range<u64>) -> Result<()> {
    for number in numbers {
        interrupt::check()?;
        let chunk = format!("chunk {number}");
        fs::write(objects.join(hex::encode(Sha256::digest(&chunk))), chunk)?;
    }
    Ok(())
}
