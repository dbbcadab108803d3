//! Many small files are made on a mount under delayed write, and removed again.

use std::fs;
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use bytesize::{GIB, KIB};

use super::Bench;
use super::growth::{FACTOR, TIME_TARGET};
use crate::interrupt;
use crate::process::Process;
use crate::rig::Rig;
use crate::row::{Row, Sample, Target, Unit};

const FILES_PER_FOLDER: u64 = 1000;
/// Of a file on the server, and of its chunk and its record in the cache.
const FILE_BYTES: u64 = 12 * KIB;

struct Cost {
    making: Sample,
    removing: Sample,
    /// The mount's at its start, at its peak, and at the end.
    memory: [Sample; 3],
    servers_memory: Sample,
}

fn files(bench: &Bench) -> u64 {
    bench.size(200_000, 200)
}

pub(super) fn space(bench: &Bench) -> u64 {
    files(bench) * FILE_BYTES
}

pub(super) fn run(bench: &Bench) -> Result<Vec<Row>> {
    let (count, tenth) = (files(bench), files(bench) / FACTOR);
    let (few, many) = (cost(bench, tenth, Duration::ZERO)?, cost(bench, count, settle(bench))?);
    let time = |work: &str, many, few| {
        let row = Row::new(format!("{work} {count} files, until on the server"), many);
        row.against(&tenth.to_string(), few).target(TIME_TARGET)
    };
    let [start, peak, end] = many.memory;
    Ok(vec![
        time("make", many.making, &few.making),
        time("remove", many.removing, &few.removing),
        Row::new("mount's RSS at the start", start),
        Row::new(format!("mount's RSS {:?} after the end", settle(bench)), end)
            .against("its peak", &peak)
            .target(Target::PercentUnder(33.0)),
        Row::new("server's RSS then", many.servers_memory),
    ])
}

/// For the daemons to hand their free pages back.
fn settle(bench: &Bench) -> Duration {
    Duration::from_secs(bench.size(12, 0))
}

fn cost(bench: &Bench, count: u64, settle: Duration) -> Result<Cost> {
    let rig = Rig::new(bench)?;
    let server = rig.server(&[])?;
    let mount = rig.mount(&server.address, 8 * GIB, &["--write", "delayed"])?;
    let (top, process) = (mount.path.join("top"), &mount.daemon.process);
    let until_sent = |work: &dyn Fn() -> Result<()>| -> Result<Sample> {
        let sync = || Process::output(&mut mount.daemon.client(&["sync"])?).map(drop);
        Ok(Sample::one(Unit::Seconds, rig.time(|| work().and_then(|()| sync()))?))
    };
    let start = process.memory()?;

    let making = until_sent(&|| make(&top, count))?;
    for number in 0..count {
        let found = fs::read_to_string(rig.exported("top").join(name_of(number)))?;
        ensure!(found == number.to_string(), "file {number} holds {found:?} on the server");
    }
    let removing = until_sent(&|| Ok(fs::remove_dir_all(&top)?))?;
    ensure!(!rig.exported("top").exists(), "the files are still on the server");

    thread::sleep(settle);
    let memory = [start, process.peak_memory()?, process.memory()?].map(Sample::bytes);
    Ok(Cost { making, removing, memory, servers_memory: Sample::bytes(server.process.memory()?) })
}

fn make(top: &Path, count: u64) -> Result<()> {
    for number in 0..count {
        let path = top.join(name_of(number));
        if number % FILES_PER_FOLDER == 0 {
            interrupt::check()?;
            path.parent().map(fs::create_dir_all).transpose()?;
        }
        fs::write(path, number.to_string())?;
    }
    Ok(())
}

fn name_of(number: u64) -> String {
    format!("{:03}/{number:06}", number / FILES_PER_FOLDER)
}
