//! What crosses the link after one byte is inserted at the front of a cached file.
//!
//! Two proxies cache the file. One puts the edited file, then the other gets it. A count holds
//! every byte on the wire in both directions: chunks, manifests and framing.

use std::fs::File;
use std::io::Write;

use anyhow::{Result, ensure};
use bytesize::{ByteSize, MIB};

use super::{Bench, ample_cache};
use crate::compare::same_content;
use crate::noise::Noise;
use crate::relay::Relay;
use crate::rig::{Daemon, Rig};
use crate::row::{Row, Sample, Target, Unit};

fn file_bytes(bench: &Bench) -> u64 {
    bench.size(256 * MIB, 8 * MIB)
}

/// Two versions in the export, two caches, the edited file, and a copy with its replacement.
pub(super) fn space(bench: &Bench) -> u64 {
    7 * file_bytes(bench)
}

pub(super) fn run(bench: &Bench) -> Result<Vec<Row>> {
    let bytes = file_bytes(bench);
    let [up, down] = bench.repeat(Unit::Bytes, |seed| once(bench, Noise { seed, bytes }))?;
    let row = |command, sample| {
        let size = ByteSize(bytes);
        let work = format!(
            "bytes on the link for `{command}` of a cached {size} file with one byte inserted at \
             its front"
        );
        Row::new(work, sample)
            .against("the file", &Sample::bytes(bytes))
            .target(Target::PercentUnder(2.0))
    };
    Ok(vec![row("put", up), row("get", down)])
}

fn once(bench: &Bench, noise: Noise) -> Result<[f64; 2]> {
    let rig = Rig::new(bench)?;
    let (edited, copy) = (rig.local("edited"), rig.local("copy"));
    noise.write_file(&rig.exported("file"))?;
    let mut file = File::create(&edited)?;
    file.write_all(b"!")?;
    noise.write(file)?;

    let server = rig.server(&[])?;
    let relay = Relay::start(&server.address)?;
    let warm_proxy = |name| -> Result<Daemon> {
        let proxy = rig.proxy(name, &relay.address(), ample_cache(noise.bytes), &[])?;
        proxy.get(&[], "file", &copy)?;
        noise.check_file(&copy)?;
        Ok(proxy)
    };
    let (writer, reader) = (warm_proxy("writer")?, warm_proxy("reader")?);

    let up = relay.count(|| writer.put(&[], &edited, "file"))?;
    ensure!(same_content(&edited, &rig.exported("file"))?, "`put` published other bytes");
    let down = relay.count(|| reader.get(&[], "file", &copy))?;
    ensure!(same_content(&edited, &copy)?, "`get` did not bring the edited file");
    Ok([up as f64, down as f64])
}
