//! How much of a long, fast link a transfer fills.
//!
//! A rate is the file's bytes over the command's whole time, so framing, round trips and the
//! server's fsync all count against it. A raw TCP copy shows what the relay itself delivers.

use std::io::Read;
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use bytesize::{ByteSize, MIB};

use super::{Bench, ample_cache};
use crate::noise::Noise;
use crate::process::Process;
use crate::relay::{BYTES_PER_SECOND, ROUND_TRIP, Relay};
use crate::rig::Rig;
use crate::row::{Row, Sample, Target, Unit};

const STALL_LIMIT: Duration = Duration::from_secs(30);

fn file_bytes(bench: &Bench) -> u64 {
    bench.size(512 * MIB, 8 * MIB)
}

/// Two files, each in the export, in the cache and outside both; one in a second cache.
pub(super) fn space(bench: &Bench) -> u64 {
    7 * file_bytes(bench)
}

pub(super) fn run(bench: &Bench) -> Result<Vec<Row>> {
    let bytes = file_bytes(bench);
    let [raw, get, put, warm] = bench.repeat(Unit::BytesPerSecond, |seed| {
        let (down, up) = (Noise { seed, bytes }, Noise { seed: !seed, bytes });
        let rig = Rig::new(bench)?;
        let raw = raw_copy(&rig, down)?;
        let [get, put, warm] = transfers(&rig, down, up)?;
        Ok([raw, get, put, warm].map(|seconds| bytes as f64 / seconds))
    })?;
    let nominal = Sample::one(Unit::BytesPerSecond, BYTES_PER_SECOND);
    let row = |work, sample| {
        let (size, millis) = (ByteSize(bytes), ROUND_TRIP.as_millis());
        Row::new(format!("{work} of {size}, {millis} ms round trip"), sample)
            .against("nominal rate", &nominal)
    };
    Ok(vec![
        row("raw TCP copy", raw),
        row("cold `get`", get).target(Target::PercentAtLeast(90.0)),
        row("`put`", put).target(Target::PercentAtLeast(90.0)),
        row("`warm`", warm).target(Target::PercentAtLeast(90.0)),
    ])
}

fn transfers(rig: &Rig, down: Noise, up: Noise) -> Result<[f64; 3]> {
    down.write_file(&rig.exported("down"))?;
    up.write_file(&rig.local("up"))?;
    let server = rig.server(&[])?;
    let relay = Relay::start(&server.address)?;
    let proxy = rig.proxy("proxy", &relay.address(), ample_cache(down.bytes), &[])?;

    let get = proxy.get(&[], "down", &rig.local("down"))?;
    down.check_file(&rig.local("down"))?;
    let put = proxy.put(&[], &rig.local("up"), "up")?;
    up.check_file(&rig.exported("up"))?;
    let crossed = relay.bytes_down() >= down.bytes && relay.bytes_up() >= up.bytes;
    ensure!(crossed, "less than the files crossed the relay, so the rates mean nothing");

    let cold = rig.proxy("cold", &relay.address(), ample_cache(down.bytes), &[])?;
    let warm = rig.time(|| Process::output(&mut cold.client(&["warm", "down"])?).map(drop))?;
    ensure!(cold.counter("cache_bytes")? >= down.bytes, "`warm` has left the file uncached");
    Ok([get, put, warm])
}

fn raw_copy(rig: &Rig, noise: Noise) -> Result<f64> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let relay = Relay::start(&listener.local_addr()?.to_string())?;
    let mut receiver = TcpStream::connect(relay.address())?;
    receiver.set_read_timeout(Some(STALL_LIMIT))?;
    let mut received = Vec::with_capacity(noise.bytes as usize);
    let seconds = rig.time(|| {
        // If the sender fails, the copy ends short and the check says so.
        thread::spawn(move || noise.write(listener.accept()?.0));
        receiver.read_to_end(&mut received)?;
        Ok(())
    })?;
    noise.check(&received[..])?;
    Ok(seconds)
}
