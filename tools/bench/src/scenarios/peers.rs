//! A crowd of cold proxies that read one file at the same moment, behind one shared link.
//!
//! Bytes are counted on the link, so framing and referrals count. Peers reach each other on
//! loopback. The time runs until the last `cat` has ended, and includes comparing what each prints.

use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Result, anyhow, ensure};
use bytesize::{ByteSize, MIB};

use super::{Bench, ample_cache};
use crate::noise::Noise;
use crate::relay::Relay;
use crate::rig::{Daemon, Rig};
use crate::row::{Row, Sample, Target, Unit};

const COPIES_MAX: f64 = 1.25;
const TIME_TO_JOIN: Duration = Duration::from_secs(60);

fn file_bytes(bench: &Bench) -> u64 {
    bench.size(64 * MIB, 5 * MIB)
}

fn crowds(bench: &Bench) -> &'static [u64] {
    if bench.quick { &[1, 3] } else { &[1, 8, 32] }
}

fn largest_crowd(bench: &Bench) -> u64 {
    crowds(bench).iter().copied().fold(0, u64::max)
}

/// The file in the export and in each cache.
pub(super) fn space(bench: &Bench) -> u64 {
    (1 + largest_crowd(bench)) * file_bytes(bench)
}

pub(super) fn run(bench: &Bench) -> Result<Vec<Row>> {
    let (bytes, mut rows) = (file_bytes(bench), Vec::new());
    for &count in crowds(bench) {
        let measure = |with_peers| -> Result<[Sample; 2]> {
            let once = |seed| once(bench, Noise { seed, bytes }, count, with_peers);
            let [sent, time] = bench.repeat(Unit::Seconds, once)?;
            Ok([Sample { unit: Unit::Bytes, ..sent }, time])
        };
        let ([sent_alone, time_alone], [sent, time]) = (measure(false)?, measure(true)?);
        let work = format!("{count} × cold read of {}", ByteSize(bytes));
        let copies = |how, sent| {
            Row::new(format!("server bytes, {work}, {how} peers"), sent)
                .against("one copy", &Sample::bytes(bytes))
        };
        let target = (count == largest_crowd(bench)).then_some(Target::RatioAtMost(COPIES_MAX));
        rows.extend([
            copies("without", sent_alone),
            Row { target, ..copies("with", sent) },
            Row::new(format!("total time, {work}, with peers"), time)
                .against("without peers", &time_alone),
        ]);
    }
    Ok(rows)
}

/// The bytes that the server sent, and the seconds.
fn once(bench: &Bench, noise: Noise, count: u64, with_peers: bool) -> Result<[f64; 2]> {
    let (rig, content) = (Rig::new(bench)?, noise.to_vec()?);
    fs::write(rig.exported("file"), &content)?;
    let server = rig.server(&[])?;
    let relay = Relay::start(&server.address)?;
    let flags: &[&str] = if with_peers { &["--peer-listen", "127.0.0.1:0"] } else { &[] };
    let start = |n| rig.proxy(&format!("p{n}"), &relay.address(), ample_cache(noise.bytes), flags);
    let proxies = (0..count).map(start).collect::<Result<Vec<_>>>()?;
    if with_peers {
        proxies.iter().try_for_each(until_joined)?;
    }

    let before = relay.bytes_down();
    let seconds = rig.time(|| {
        thread::scope(|scope| {
            let content = &content;
            let readers: Vec<_> = proxies
                .iter()
                .map(|proxy| scope.spawn(move || proxy.expect_content("file", content)))
                .collect();
            readers
                .into_iter()
                .try_for_each(|it| it.join().map_err(|_| anyhow!("a reader panicked"))?)
        })
    })?;
    let sent = relay.bytes_down() - before;
    ensure!(sent >= noise.bytes, "less than the file crossed the link, so the count means nothing");
    Ok([sent as f64, seconds])
}

fn until_joined(proxy: &Daemon) -> Result<()> {
    let start = Instant::now();
    while proxy.stats()?["servers"][0]["has_joined_peers"] != true {
        ensure!(start.elapsed() < TIME_TO_JOIN, "a proxy did not join its peers");
        thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}
