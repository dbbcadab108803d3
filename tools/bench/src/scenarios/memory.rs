//! Peak memory and cache size while far more than the cache goes up and comes down again.
//!
//! Nothing is timed here: the bytes are made and checked as they stream, and the proxy is paused
//! for each `du`, which would otherwise add up files that never existed together.

use std::process::Command;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use bytesize::{ByteSize, GIB, KIB, MIB};

use super::Bench;
use crate::noise::Noise;
use crate::process::Process;
use crate::rig::{Daemon, Rig};
use crate::row::{Row, Sample, Target};

pub(super) const MEMORY_LIMIT_BYTES: u64 = 256 * MIB;
const SAMPLE_PERIOD: Duration = Duration::from_millis(50);

fn file_bytes(bench: &Bench) -> u64 {
    bench.size(10 * GIB, 48 * MIB)
}

fn cache_bytes(bench: &Bench) -> u64 {
    bench.size(64 * MIB, 16 * MIB)
}

pub(super) fn space(bench: &Bench) -> u64 {
    file_bytes(bench) + cache_bytes(bench)
}

pub(super) fn run(bench: &Bench) -> Result<Vec<Row>> {
    let (noise, cache) = (Noise { seed: 1, bytes: file_bytes(bench) }, cache_bytes(bench));
    let rig = Rig::new(bench)?;
    let server = rig.server(&[])?;
    let proxy = rig.proxy("proxy", &server.address, cache, &[])?;

    let mut usage = Vec::new();
    thread::scope(|scope| {
        let transfer = scope.spawn(|| up_and_down(&proxy, noise));
        while !transfer.is_finished() {
            thread::sleep(SAMPLE_PERIOD);
            usage.push(disk_usage(&proxy)?);
        }
        transfer.join().map_err(|_| anyhow!("the transfer panicked"))?
    })?;
    noise.check_file(&rig.exported("file"))?;

    let work = format!("{} up and down through a {} cache", ByteSize(noise.bytes), ByteSize(cache));
    let peak = |name, daemon: &Daemon| -> Result<Row> {
        let peak = Sample::bytes(daemon.process.peak_memory()?);
        let row = Row::new(format!("{name}'s peak RSS, {work}"), peak);
        Ok(row.target(Target::Under(MEMORY_LIMIT_BYTES as f64)))
    };
    let largest = Sample::bytes(*usage.iter().max().context("the cache was never sampled")?);
    Ok(vec![
        peak("server", &server)?,
        peak("proxy", &proxy)?,
        Row::new(format!("largest of {} `du` samples of that cache", usage.len()), largest)
            .against("cache size", &Sample::bytes(cache))
            .target(Target::RatioAtMost(1.0)),
    ])
}

fn up_and_down(proxy: &Daemon, noise: Noise) -> Result<()> {
    let mut put = Process::spawn(&mut proxy.client(&["put", "-", "file"])?)?;
    noise.write(put.stdin()?).context("`put` stopped reading")?;
    put.finish()?;

    let mut cat = Process::spawn(&mut proxy.client(&["cat", "file"])?)?;
    noise.check(cat.stdout()?).context("`cat` did not print what was put")?;
    cat.finish()
}

fn disk_usage(proxy: &Daemon) -> Result<u64> {
    let du = || Process::output(Command::new("du").arg("-sk").arg(&proxy.folder));
    let output = proxy.process.while_paused(du)?;
    let kib = output.split_whitespace().next().and_then(|word| word.parse::<u64>().ok());
    Ok(kib.with_context(|| format!("du printed {output:?}"))? * KIB)
}
