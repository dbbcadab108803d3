//! A large file on loopback, where the processor is the limit, against one core's SHA-256.
//!
//! Cold means a new server process and an empty cache, with the file in the page cache.

use std::fs;
use std::hint::black_box;

use anyhow::Result;
use bytesize::{ByteSize, GIB, MIB};
use sha2::{Digest, Sha256};

use super::{Bench, ample_cache};
use crate::noise::Noise;
use crate::rig::Rig;
use crate::row::{Row, Target, Unit};

fn file_bytes(bench: &Bench) -> u64 {
    bench.size(GIB, 16 * MIB)
}

/// The file in the export, in the cache and outside both.
pub(super) fn space(bench: &Bench) -> u64 {
    3 * file_bytes(bench)
}

pub(super) fn run(bench: &Bench) -> Result<Vec<Row>> {
    let bytes = file_bytes(bench);
    let [hash, cold, warm, put] = bench.repeat(Unit::Seconds, |seed| {
        let noise = Noise { seed, bytes };
        let [hash, cold, warm] = hash_and_get(bench, noise)?;
        Ok([hash, cold, warm, put(bench, noise)?])
    })?;
    let row = |work, sample| {
        Row::new(format!("{work} of {}", ByteSize(bytes)), sample)
            .against("SHA-256 on one core", &hash)
    };
    Ok(vec![
        row("cold `get`", cold).target(Target::RatioAtMost(4.0)),
        row("warm `get`", warm),
        row("`put`", put),
    ])
}

fn hash_and_get(bench: &Bench, noise: Noise) -> Result<[f64; 3]> {
    let rig = Rig::new(bench)?;
    noise.write_file(&rig.exported("file"))?;
    // Hashed from memory, so that reading does not lengthen the reference.
    let content = fs::read(rig.exported("file"))?;
    let hash = rig.time(|| {
        black_box(Sha256::digest(black_box(&content)));
        Ok(())
    })?;
    drop(content);

    let server = rig.server(&[])?;
    let proxy = rig.proxy("proxy", &server.address, ample_cache(noise.bytes), &[])?;
    let copy = rig.local("copy");
    let get = || -> Result<f64> {
        let seconds = proxy.get(&[], "file", &copy)?;
        noise.check_file(&copy)?;
        fs::remove_file(&copy)?;
        Ok(seconds)
    };
    Ok([hash, get()?, get()?])
}

/// On a rig of its own, so that neither side has any of the chunks.
fn put(bench: &Bench, noise: Noise) -> Result<f64> {
    let rig = Rig::new(bench)?;
    noise.write_file(&rig.local("file"))?;
    let server = rig.server(&[])?;
    let proxy = rig.proxy("proxy", &server.address, ample_cache(noise.bytes), &[])?;
    let seconds = proxy.put(&[], &rig.local("file"), "file")?;
    noise.check_file(&rig.exported("file"))?;
    Ok(seconds)
}
