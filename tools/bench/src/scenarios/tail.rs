//! The wait for the last 4 KiB of a huge file that no server has read.
//!
//! The file is a hole but for its end, which is random and on disk only. The time runs from the
//! start of `larder shell`, through `open` and `seek`, to the reply to `read`.

use std::fs::File;
use std::io::{BufRead, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytesize::{ByteSize, GIB, MIB};
use rustix::fs::{Advice, fadvise};

use super::{Bench, ample_cache};
use crate::noise::Noise;
use crate::process::Process;
use crate::rig::{Daemon, Rig};
use crate::row::{Row, Target, Unit};

const READ_BYTES: usize = 4096;

/// More than the server reads to answer, so that the hole does not flatter it.
fn random_bytes(bench: &Bench) -> u64 {
    bench.size(256 * MIB, 8 * MIB)
}

/// The random end, in the export and in the cache.
pub(super) fn space(bench: &Bench) -> u64 {
    2 * random_bytes(bench)
}

pub(super) fn run(bench: &Bench) -> Result<Vec<Row>> {
    let (file_bytes, bytes) = (bench.size(20 * GIB, GIB), random_bytes(bench));
    let [remote, local] =
        bench.repeat(Unit::Seconds, |seed| once(bench, file_bytes, Noise { seed, bytes }))?;
    let work = format!(
        "last 4 KiB of a never-read {} file (sparse but for {} of random bytes at its end, \
         dropped from the page cache)",
        ByteSize(file_bytes),
        ByteSize(bytes),
    );
    Ok(vec![Row::new(work, remote).against("local read", &local).target(Target::Under(1.0))])
}

fn once(bench: &Bench, file_bytes: u64, end: Noise) -> Result<[f64; 2]> {
    let rig = Rig::new(bench)?;
    let mut file = File::create_new(rig.exported("file"))?;
    file.seek(SeekFrom::Start(file_bytes - end.bytes))?;
    end.write(&file)?;
    // Only clean pages can be dropped.
    file.sync_all()?;
    let drop_pages = || fadvise(&file, 0, None, Advice::DontNeed);

    let server = rig.server(&[])?;
    let proxy = rig.proxy("proxy", &server.address, ample_cache(end.bytes), &[])?;
    drop_pages()?;
    let (remote, received) = read_end(&rig, &proxy)?;

    drop_pages()?;
    let mut expected = [0; READ_BYTES];
    let offset = file_bytes - READ_BYTES as u64;
    let local = rig.time(|| Ok(file.read_exact_at(&mut expected, offset)?))?;
    ensure!(received == expected, "the shell read other bytes than the file ends with");
    Ok([remote, local])
}

fn read_end(rig: &Rig, proxy: &Daemon) -> Result<(f64, Vec<u8>)> {
    let mut command = proxy.client(&["shell"])?;
    let mut read = None;
    let seconds = rig.time(|| {
        let mut shell = Process::spawn(&mut command)?;
        let (mut input, mut replies) = (shell.stdin()?, shell.stdout()?.lines());
        let mut ask = |line: &str| -> Result<String> {
            writeln!(input, "{line}")?;
            let reply = replies.next().context("the shell ended early")??;
            let value = reply.strip_prefix("ok ");
            Ok(value.with_context(|| format!("`{line}` gave {reply:?}"))?.to_owned())
        };
        let fd = ask("open file r")?;
        ask(&format!("seek {fd} -{READ_BYTES} end"))?;
        // The shell is handed out, so that ending it is not timed.
        read = Some((ask(&format!("read {fd} {READ_BYTES}"))?, shell));
        Ok(())
    })?;
    let encoded = read.as_ref().and_then(|(value, _)| value.strip_prefix("base64:"));
    Ok((seconds, BASE64_STANDARD.decode(encoded.context("the shell read no binary data")?)?))
}
