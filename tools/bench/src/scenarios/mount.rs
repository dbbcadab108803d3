//! Warm reads through a mount under a lease, against the same files in a local folder.
//!
//! The local folder is the export itself. Passes alternate between the two, so that a busy moment
//! of the machine falls on both.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use bytesize::{ByteSize, KIB, MIB};

use super::{Bench, ample_cache};
use crate::interrupt;
use crate::mounted::Mounted;
use crate::noise::Noise;
use crate::rig::Rig;
use crate::row::{Row, Sample, Target, Unit};

/// A pass takes only tens of milliseconds, so a run is the median of several.
const PASSES: usize = 5;
/// As `cat` reads.
const BUFFER_BYTES: usize = 128 * KIB as usize;
const SMALL_BYTES_MAX: u64 = 8 * KIB;
const FILES_PER_FOLDER: u64 = 50;

/// Paths relative to the export, and their content.
type Files = [(PathBuf, Noise)];

fn large_bytes(bench: &Bench) -> u64 {
    bench.size(256 * MIB, 8 * MIB)
}

fn small_files(bench: &Bench) -> u64 {
    bench.size(5000, 100)
}

/// Every file in the export and in the cache.
pub(super) fn space(bench: &Bench) -> u64 {
    2 * (large_bytes(bench) + small_files(bench) * SMALL_BYTES_MAX)
}

pub(super) fn run(bench: &Bench) -> Result<Vec<Row>> {
    let (bytes, count) = (large_bytes(bench), small_files(bench));
    let large = [("large".into(), Noise { seed: 0, bytes })];
    let small = (0..count).map(|seed| {
        let bytes = fastrand::Rng::with_seed(seed).u64(1..=SMALL_BYTES_MAX);
        (format!("tree/{}/{seed}", seed / FILES_PER_FOLDER).into(), Noise { seed, bytes })
    });
    let small: Vec<_> = small.collect();
    let small_work = format!("{count} files of up to {}", ByteSize(SMALL_BYTES_MAX));
    let mut rows = Vec::new();
    rows.extend(compare(bench, &format!("a {} file", ByteSize(bytes)), &large, 1.3)?);
    rows.extend(compare(bench, &small_work, &small, 3.5)?);
    Ok(rows)
}

fn compare(bench: &Bench, what: &str, files: &Files, ratio_max: f64) -> Result<[Row; 2]> {
    let rig = Rig::new(bench)?;
    for (name, noise) in files {
        let path = rig.exported("").join(name);
        path.parent().map(fs::create_dir_all).transpose()?;
        noise.write_file(&path)?;
    }
    let server = rig.server(&[])?;
    let mount = rig.mount(&server.address, ample_cache(space(bench)), &[])?;
    // This also warms the mount.
    for (name, noise) in files {
        noise.check_file(&mount.path.join(name))?;
    }

    let [mounted, local, rpcs] = bench.repeat(Unit::Seconds, |_| passes(&rig, &mount, files))?;
    Ok([
        Row::new(format!("warm read of {what}"), mounted)
            .against("local folder", &local)
            .target(Target::RatioAtMost(ratio_max)),
        Row::new(format!("RPCs in {PASSES} such reads"), Sample { unit: Unit::Count, ..rpcs })
            .target(Target::Zero),
    ])
}

/// The median seconds of a pass through the mount and of a local one, and the RPCs of them all.
fn passes(rig: &Rig, mount: &Mounted, files: &Files) -> Result<[f64; 3]> {
    let roots = [mount.path.clone(), rig.exported("")];
    let mut samples = [(); 2].map(|()| Sample { unit: Unit::Seconds, values: Vec::new() });
    let before = mount.daemon.counter("server_rpcs")?;
    for _ in 0..PASSES {
        interrupt::check()?;
        for (root, sample) in roots.iter().zip(&mut samples) {
            sample.values.push(rig.time(|| read_all(root, files))?);
        }
    }
    let rpcs = mount.daemon.counter("server_rpcs")? - before;
    Ok([samples[0].median(), samples[1].median(), rpcs as f64])
}

/// Open, fstat, read to the end and close, one file after another.
fn read_all(root: &Path, files: &Files) -> Result<()> {
    let mut buffer = vec![0; BUFFER_BYTES];
    for (name, noise) in files {
        let mut file = File::open(root.join(name))?;
        let (size, mut read) = (file.metadata()?.len(), 0);
        while let count @ 1.. = file.read(&mut buffer)? {
            read += count as u64;
        }
        ensure!([size, read] == [noise.bytes; 2], "{name:?} has the wrong length in {root:?}");
    }
    Ok(())
}
