//! What each size of `--memory-cache` gains and costs, on loopback.
//!
//! One side's size varies while the other side has its default. Times are against size 0, and
//! include comparing the bytes.

use std::fs::{self, File};
use std::io::{BufRead, Write};

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytesize::{ByteSize, MIB};
use rustix::fs::{Advice, fadvise};

use super::memory::MEMORY_LIMIT_BYTES;
use super::{Bench, ample_cache};
use crate::noise::Noise;
use crate::process::Process;
use crate::rig::{Daemon, Rig};
use crate::row::{Row, Sample, Target, Unit};

const READ_BYTES: usize = 4096;
/// With this power of a uniform number, half of the reads fall in a sixteenth of the file.
const SKEW: i32 = 4;

fn sizes(bench: &Bench) -> Vec<u64> {
    let mib: &[u64] = if bench.quick { &[0, 16] } else { &[0, 16, 40, 64, 128] };
    mib.iter().map(|mib| mib * MIB).collect()
}

/// Larger than every tier, so that each fills.
fn large_bytes(bench: &Bench) -> u64 {
    bench.size(256 * MIB, 5 * MIB)
}

/// Fits in some of the tiers.
fn shared_bytes(bench: &Bench) -> u64 {
    bench.size(48 * MIB, MIB)
}

fn random_reads(bench: &Bench) -> u64 {
    bench.size(5000, 50)
}

fn readers(bench: &Bench) -> u64 {
    bench.size(4, 2)
}

/// The large file and two shared ones, in the export and in the caches.
pub(super) fn space(bench: &Bench) -> u64 {
    2 * large_bytes(bench) + 2 * (1 + readers(bench)) * shared_bytes(bench)
}

pub(super) fn run(bench: &Bench) -> Result<Vec<Row>> {
    let large = ByteSize(large_bytes(bench));
    let crowd =
        format!("{} cold proxies read {} in turn", readers(bench), ByteSize(shared_bytes(bench)));
    let on_proxy = [
        format!("cold `cat` of {large}"),
        format!("warm `cat` of {large}"),
        format!("{} skewed reads of 4 KiB in a cached {large}", random_reads(bench)),
    ];
    let on_server = [
        format!("cold `cat` of {large}"),
        crowd.clone(),
        format!("{crowd}, dropped from the page cache before each"),
    ];
    let mut rows = sweep(bench, "proxy", &on_proxy, proxy_tier)?;
    rows.extend(sweep(bench, "server", &on_server, server_tier)?);
    Ok(rows)
}

/// `once` gives the seconds of each of `works`, and then the peak memory.
fn sweep(
    bench: &Bench,
    side: &str,
    works: &[String; 3],
    once: fn(&Bench, &[&str], u64) -> Result<[f64; 4]>,
) -> Result<Vec<Row>> {
    let mut results = Vec::new();
    for size in sizes(bench) {
        let flags = ["--memory-cache", &size.to_string()];
        let samples = bench.repeat(Unit::Seconds, |seed| once(bench, &flags, seed))?;
        results.push((format!("{side} with {}", ByteSize(size)), samples));
    }
    let mut rows = Vec::new();
    for (at, work) in works.iter().enumerate() {
        rows.extend(results[1..].iter().map(|(setting, samples)| {
            Row::new(format!("{setting}: {work}"), samples[at].clone())
                .against("no memory cache", &results[0].1[at])
        }));
    }
    rows.extend(results.into_iter().map(|(setting, [.., peak])| {
        Row::new(format!("{setting}: peak RSS"), Sample { unit: Unit::Bytes, ..peak })
            .target(Target::Under(MEMORY_LIMIT_BYTES as f64))
    }));
    Ok(rows)
}

fn proxy_tier(bench: &Bench, flags: &[&str], seed: u64) -> Result<[f64; 4]> {
    let rig = Rig::new(bench)?;
    let content = export(&rig, "large", Noise { seed, bytes: large_bytes(bench) })?;
    let server = rig.server(&[])?;
    let proxy = rig.proxy("proxy", &server.address, ample_cache(large_bytes(bench)), flags)?;
    let cat = || rig.time(|| proxy.expect_content("large", &content));
    let (cold, warm) = (cat()?, cat()?);
    let skewed = rig.time(|| read_skewed(&proxy, &content, random_reads(bench), seed))?;
    Ok([cold, warm, skewed, proxy.process.peak_memory()? as f64])
}

fn server_tier(bench: &Bench, flags: &[&str], seed: u64) -> Result<[f64; 4]> {
    let rig = Rig::new(bench)?;
    let server = rig.server(flags)?;
    let in_turn = |name: &str, noise: Noise, readers: u64, drops_pages: bool| -> Result<f64> {
        let content = export(&rig, name, noise)?;
        let file = File::open(rig.exported(name))?;
        // Only clean pages can be dropped.
        file.sync_all()?;
        let read = |number| {
            let cache = ample_cache(noise.bytes);
            let proxy = rig.proxy(&format!("{name}{number}"), &server.address, cache, &[])?;
            if drops_pages {
                fadvise(&file, 0, None, Advice::DontNeed)?;
            }
            rig.time(|| proxy.expect_content(name, &content))
        };
        (0..readers).map(read).sum()
    };
    let shared = |salt: u64| Noise { seed: seed + (salt << 32), bytes: shared_bytes(bench) };
    Ok([
        in_turn("large", Noise { seed, bytes: large_bytes(bench) }, 1, false)?,
        in_turn("kept", shared(1), readers(bench), false)?,
        in_turn("dropped", shared(2), readers(bench), true)?,
        server.process.peak_memory()? as f64,
    ])
}

fn export(rig: &Rig, name: &str, noise: Noise) -> Result<Vec<u8>> {
    let content = noise.to_vec()?;
    fs::write(rig.exported(name), &content)?;
    Ok(content)
}

fn read_skewed(proxy: &Daemon, content: &[u8], reads: u64, seed: u64) -> Result<()> {
    let mut shell = Process::spawn(&mut proxy.client(&["shell"])?)?;
    let (mut input, mut replies) = (shell.stdin()?, shell.stdout()?.lines());
    let mut ask = |line: String| -> Result<String> {
        input.write_all(format!("{line}\n").as_bytes())?;
        let reply = replies.next().context("the shell ended early")??;
        Ok(reply.strip_prefix("ok ").with_context(|| format!("`{line}` gave {reply:?}"))?.into())
    };
    let (fd, mut random) = (ask("open large r".into())?, fastrand::Rng::with_seed(seed));
    for _ in 0..reads {
        let offset = (random.f64().powi(SKEW) * (content.len() - READ_BYTES) as f64) as usize;
        ask(format!("seek {fd} {offset}"))?;
        let expected = BASE64_STANDARD.encode(&content[offset..][..READ_BYTES]);
        let found = ask(format!("read {fd} {READ_BYTES}"))?;
        ensure!(found.strip_prefix("base64:") == Some(&expected), "wrong bytes at {offset}");
    }
    Ok(())
}
