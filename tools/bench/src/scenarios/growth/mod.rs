//! Time and peak memory at one size and at ten times that size, on loopback.

use std::fs::{self, File};
use std::thread;

use anyhow::{Context, Result, ensure};
use bytesize::{ByteSize, GIB, KIB, MIB};

use super::{Bench, ample_cache};
use crate::interrupt;
use crate::mounted::Mounted;
use crate::noise::Noise;
use crate::rig::{Daemon, Rig};
use crate::row::{Row, Sample, Target, Unit};

mod chunks;

pub(super) const FACTOR: u64 = 10;
/// Work that is exactly linear measures on either side of ten times, so time has a fifth to spare.
pub(super) const TIME_TARGET: Target = Target::TimesAtMost(1.2 * FACTOR as f64);
const MEMORY_TARGET: Target = Target::TimesAtMost(FACTOR as f64);
const FILES_PER_FOLDER: u64 = 50;

/// Seconds, and the peak bytes of a proxy and of the server.
type Cost = [f64; 3];

fn file_bytes(bench: &Bench) -> u64 {
    bench.size(100 * MIB, MIB)
}

pub(super) fn space(bench: &Bench) -> u64 {
    chunks::space(bench).max(3 * FACTOR * file_bytes(bench))
}

pub(super) fn run(bench: &Bench) -> Result<Vec<Row>> {
    let (count, size) = (|count: u64| count.to_string(), |bytes| ByteSize(bytes).to_string());
    let mut rows = Vec::new();
    rows.extend(grow(bench, "cold read of a tree of # files", count, bench.size(1000, 10), tree)?);
    rows.extend(grow(bench, "`ls -l` of # entries", count, bench.size(10_000, 50), directory)?);
    rows.extend(grow(bench, "cold read of a # file", size, file_bytes(bench), read)?);
    rows.extend(grow(bench, "write of a # file", size, file_bytes(bench), write)?);
    rows.extend(grow(bench, "# proxies read 1 MiB each", count, bench.size(10, 1), proxies)?);
    rows.extend(chunks::run(bench)?);
    Ok(rows)
}

/// In `work`, `#` stands for the size.
fn grow(
    bench: &Bench,
    work: &str,
    show: impl Fn(u64) -> String,
    small: u64,
    cost: fn(&Rig, u64) -> Result<Cost>,
) -> Result<[Row; 3]> {
    let at = |size| bench.repeat(Unit::Seconds, |_| cost(&Rig::new(bench)?, size));
    let (few, many) = (at(small)?, at(FACTOR * small)?);
    let work = work.replace('#', &show(FACTOR * small));
    let row = |index: usize, what: &str, unit, target| {
        let [few, many] = [&few, &many].map(|it| Sample { unit, ..it[index].clone() });
        Row::new(format!("{work}{what}"), many).against(&show(small), &few).target(target)
    };
    Ok([
        row(0, "", Unit::Seconds, TIME_TARGET),
        row(1, ": proxy's peak RSS", Unit::Bytes, MEMORY_TARGET),
        row(2, ": server's peak RSS", Unit::Bytes, MEMORY_TARGET),
    ])
}

fn tree(rig: &Rig, files: u64) -> Result<Cost> {
    let name = |seed| format!("{:04}/{seed:06}", seed / FILES_PER_FOLDER);
    let content = |seed| Noise { seed, bytes: 4 * KIB };
    for seed in 0..files {
        let path = rig.exported(&name(seed));
        path.parent().map(fs::create_dir_all).transpose()?;
        content(seed).write_file(&path)?;
    }
    through_mount(rig, GIB, |mount| {
        let mut seed = 0;
        for entry in walkdir::WalkDir::new(&mount.path).min_depth(2).sort_by_file_name() {
            content(seed).check_file(entry?.path())?;
            seed += 1;
        }
        ensure!(seed == files, "the walk found {seed} of {files} files");
        Ok(())
    })
}

fn directory(rig: &Rig, entries: u64) -> Result<Cost> {
    for number in 0..entries {
        interrupt::check()?;
        File::create(rig.exported(&format!("entry-{number:06}.txt")))?;
    }
    through_mount(rig, GIB, |mount| {
        let mut found = 0;
        for entry in fs::read_dir(&mount.path)? {
            found += u64::from(entry?.metadata()?.is_file());
        }
        ensure!(found == entries, "the listing has {found} of {entries} files");
        Ok(())
    })
}

fn read(rig: &Rig, bytes: u64) -> Result<Cost> {
    let content = Noise { seed: 0, bytes };
    content.write_file(&rig.exported("file"))?;
    through_mount(rig, ample_cache(bytes), |mount| content.check_file(&mount.path.join("file")))
}

fn write(rig: &Rig, bytes: u64) -> Result<Cost> {
    let content = Noise { seed: 0, bytes };
    let write = |mount: &Mounted| content.write_file(&mount.path.join("file"));
    let cost = through_mount(rig, ample_cache(bytes), write)?;
    content.check_file(&rig.exported("file")).map(|()| cost)
}

/// All at once, each under a lease.
fn proxies(rig: &Rig, count: u64) -> Result<Cost> {
    let content = Noise { seed: 0, bytes: MIB }.to_vec()?;
    fs::write(rig.exported("file"), &content)?;
    let server = rig.server(&[])?;
    let proxies = (0..count).map(|number| {
        rig.proxy(&number.to_string(), &server.address, 16 * MIB, &["--freshness", "lease"])
    });
    let proxies = proxies.collect::<Result<Vec<_>>>()?;
    let seconds = rig.time(|| {
        thread::scope(|scope| {
            let reads =
                proxies.iter().map(|it| scope.spawn(|| it.expect_content("file", &content)));
            let reads: Vec<_> = reads.collect();
            reads.into_iter().try_for_each(|read| read.join().ok().context("a read panicked")?)
        })
    })?;
    cost(seconds, &proxies[0], &server)
}

fn through_mount(
    rig: &Rig,
    cache_bytes: u64,
    work: impl FnOnce(&Mounted) -> Result<()>,
) -> Result<Cost> {
    let server = rig.server(&[])?;
    let mount = rig.mount(&server.address, cache_bytes, &[])?;
    cost(rig.time(|| work(&mount))?, &mount.daemon, &server)
}

fn cost(seconds: f64, proxy: &Daemon, server: &Daemon) -> Result<Cost> {
    Ok([seconds, proxy.process.peak_memory()? as f64, server.process.peak_memory()? as f64])
}
