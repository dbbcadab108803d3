//! What a publish costs when many proxies hold a lease on its file.
//!
//! Only the holders are behind the relay, so there a publish takes one round trip if callbacks go
//! out together, and one for each holder if they do not. The holders share this machine's cores
//! with the server, and their work counts against the publish.

use anyhow::{Context, Result, ensure};
use bytesize::{KIB, MIB};

use super::Bench;
use crate::noise::Noise;
use crate::process::Process;
use crate::relay::{ROUND_TRIP, Relay};
use crate::rig::{Daemon, Rig};
use crate::row::{Row, Sample, Target, Unit};

const FILE: &str = "shared";
const FILE_BYTES: u64 = KIB;
const CACHE_BYTES: u64 = MIB;

fn holders(bench: &Bench) -> u64 {
    bench.size(200, 8)
}

pub(super) fn space(bench: &Bench) -> u64 {
    (holders(bench) + 2) * CACHE_BYTES
}

pub(super) fn run(bench: &Bench) -> Result<Vec<Row>> {
    let row = |place: &str, is_distant| -> Result<Row> {
        let [one, many] = bench.repeat(Unit::Seconds, |_| one_and_many(bench, is_distant))?;
        let work = format!("`put` of a file with {} lease holders, {place}", holders(bench));
        Ok(Row::new(work, many).against("one holder", &one))
    };
    let distant = format!("{} ms round trip", ROUND_TRIP.as_millis());
    Ok(vec![row("loopback", false)?, row(&distant, true)?.target(Target::RatioAtMost(3.0))])
}

/// The median seconds of a publish with one holder, and then with all of them.
fn one_and_many(bench: &Bench, is_distant: bool) -> Result<[f64; 2]> {
    let rig = Rig::new(bench)?;
    let mut content = Noise { seed: 0, bytes: FILE_BYTES };
    content.write_file(&rig.exported(FILE))?;
    let server = rig.server(&[])?;
    let relay = is_distant.then(|| Relay::start(&server.address)).transpose()?;
    let address = relay.as_ref().map_or_else(|| server.address.clone(), Relay::address);
    let writer = rig.proxy("writer", &server.address, CACHE_BYTES, &[])?;

    let mut proxies = Vec::new();
    let mut median_with = |count| -> Result<f64> {
        for number in proxies.len() as u64..count {
            let name = format!("holder{number}");
            proxies.push(rig.proxy(&name, &address, CACHE_BYTES, &["--freshness", "lease"])?);
        }
        read_everywhere(&proxies, content)?;
        let mut seconds = Sample { unit: Unit::Seconds, values: Vec::new() };
        for _ in 0..bench.size(5, 2) {
            expect_readers(&writer, proxies.len())?;
            content.seed += 1;
            content.write_file(&rig.local(FILE))?;
            seconds.values.push(writer.put(&[], &rig.local(FILE), FILE)?);
            read_everywhere(&proxies, content)?;
        }
        Ok(seconds.median())
    };
    Ok([median_with(1)?, median_with(holders(bench))?])
}

/// Checks that every holder reads `content`, which also gives each a lease on the file again.
fn read_everywhere(holders: &[Daemon], content: Noise) -> Result<()> {
    holders.iter().try_for_each(|holder| {
        let mut cat = Process::spawn(&mut holder.client(&["cat", FILE])?)?;
        let checked = content.check(cat.stdout()?);
        cat.finish()?;
        checked.with_context(|| format!("{} does not read the last publish", holder.address))
    })
}

/// Without this, a server that had leased nothing would look fast.
fn expect_readers(writer: &Daemon, expected: usize) -> Result<()> {
    let stat = Process::output(&mut writer.client(&["stat", "--json", FILE])?)?;
    let stat: serde_json::Value = serde_json::from_str(&stat)?;
    let readers = stat["sharing"]["readers"].as_array().context("`stat` names no readers")?.len();
    ensure!(readers == expected, "{readers} proxies hold a lease on the file, not {expected}");
    Ok(())
}
