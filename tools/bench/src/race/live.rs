//! The rows on files that keep changing: a log, a database, and one small change at two sizes.

use std::fs::{self, File};
use std::io::{BufRead, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytesize::{GIB, KIB, MIB};

use super::inputs::{Files, LARGE};
use super::lane::{Lane, Values, timed};
use super::programs::Programs;
use super::system::System;
use super::work::Measure;
use crate::interrupt;
use crate::noise::Noise;
use crate::process::Process;
use crate::row::{Sample, Unit};
use crate::scenarios::Bench;
use crate::scratch::Scratch;

const DATABASE: &str = "database";
const TIMES: u64 = 20;
/// With its row's other column, it fills a page.
const BLOB_BYTES: u64 = 4000;
const EDIT_BYTES: u64 = 4 * KIB;
/// Between two lines of a followed log. It is no multiple of `tail`'s pause.
const LINE_PAUSE: Duration = Duration::from_millis(47);
/// A rival that caches attributes needs many seconds for each line.
const FOLLOW_TIME_MAX: Duration = Duration::from_secs(5);

pub(super) fn huge_bytes(bench: &Bench) -> u64 {
    bench.size(10 * GIB, 8 * MIB)
}

pub(super) fn database(bench: &Bench) -> Result<Files> {
    let folder = Scratch::new(bench.scratch.path())?;
    let rows = bench.size(128_000_000, 5_000_000) / (4 * KIB);
    let fill = format!(
        "create table t(run, data); with recursive n(i) as (select 1 union all select i + 1 from n \
         where i < {rows}) insert into t select 0, randomblob({BLOB_BYTES}) from n;"
    );
    sqlite(&Programs::new(&bench.larder, folder.path()), folder.path(), &fill)?;
    Ok(Files::from([(DATABASE.into(), Arc::new(fs::read(folder.path().join(DATABASE))?))]))
}

impl Lane<'_> {
    /// Each with an open and a close of its own, as `echo line >> log` has.
    pub(super) fn appends(&mut self) -> Result<f64> {
        let (mount, mut content) = (self.mount()?, self.large()?.to_vec());
        let lines: Vec<_> = (0..TIMES).map(|number| self.line(number)).collect();
        content.extend(lines.concat().bytes());
        self.settle()?;
        let ((), seconds) = mount.bounded(|root| {
            timed(|| {
                lines.iter().try_for_each(|line| append(&root.join(LARGE), line.as_bytes()))?;
                let is_whole = |it: fs::Metadata| it.len() == content.len() as u64;
                mount.drain(&self.store, |export| {
                    fs::metadata(export.join(LARGE)).is_ok_and(is_whole)
                })
            })
        })?;
        self.expect_on_server(LARGE, &content)?;
        self.files.insert(LARGE.into(), Arc::new(content));
        Ok(seconds)
    }

    /// One connection, with SQLite's defaults. Each commit changes another row.
    pub(super) fn commits(&self) -> Result<f64> {
        let (mount, programs, run) = (self.mount()?, &self.store.programs, self.run);
        let commit = |number| {
            let row = 1 + number * 53 + run;
            format!(
                "update t set run = {run}, data = randomblob({BLOB_BYTES}) where rowid = {row};"
            )
        };
        let script: String = (0..TIMES).map(commit).collect();
        let count = format!("select count(*) from t where rowid < 2000 and run = {run};");
        let has_all =
            |root: &Path| sqlite(programs, root, &count).is_ok_and(|it| it == TIMES.to_string());
        self.settle()?;
        let ((), seconds) = mount.bounded(|root| {
            timed(|| {
                sqlite(programs, root, &script).and_then(|_| mount.drain(&self.store, has_all))
            })
        })?;
        self.store.visit(|root| {
            let verdict = sqlite(programs, root, "pragma integrity_check;")?;
            ensure!(
                verdict == "ok" && has_all(root),
                "the server's database lacks commits: {verdict}"
            );
            Ok(seconds)
        })
    }

    /// The median time from an append in the export until `tail -f` has printed it.
    pub(super) fn follow(&mut self) -> Result<f64> {
        let (log, mut content) = (self.store.export().join(LARGE), self.large()?.to_vec());
        let lines: Vec<_> = (0..=TIMES).map(|number| self.line(number)).collect();
        append(&log, format!("\n{}", lines[0]).as_bytes())?;
        self.settle()?;
        let delays = self.mount()?.bounded(|root| {
            let mut tail = self.store.programs.command("tail")?;
            tail.args(["-f", "-s", "0.005", "-n", "1"]).arg(root.join(LARGE));
            let mut tail = Process::spawn(&mut tail)?;
            let mut printed = tail.stdout()?.lines();
            let mut expect = |line: &str| {
                let found = printed.next().context("tail has ended")??;
                ensure!(found == line.trim_end(), "tail printed {found:?} for {line:?}");
                Ok(())
            };
            expect(&lines[0])?;
            let delay = |line: &String| {
                std::thread::sleep(LINE_PAUSE);
                append(&log, line.as_bytes())?;
                Ok(timed(|| expect(line))?.1)
            };
            let began = Instant::now();
            let in_time = lines[1..].iter().take_while(|_| began.elapsed() < FOLLOW_TIME_MAX);
            in_time.map(delay).collect::<Result<Vec<_>>>()
        })?;
        content.extend([String::from("\n"), lines[..=delays.len()].concat()].concat().bytes());
        self.files.insert(LARGE.into(), Arc::new(content));
        Ok(median(delays))
    }

    /// One append, and one edit after the file's first, each with its open and close. The local
    /// figure is that of the flushes which make such a change durable.
    pub(super) fn sizes(&self, huge_bytes: u64) -> Result<Values> {
        let measures = [
            ("small", MIB, [Measure::AppendToSmall, Measure::EditOfSmall]),
            ("huge", huge_bytes, [Measure::AppendToHuge, Measure::EditOfHuge]),
        ];
        let mut values = Values::new();
        for (name, size, [appending, editing]) in measures {
            let on_server = self.store.export().join(name);
            fill(&on_server, size)?;
            self.settle()?;
            let mut random = fastrand::Rng::with_seed(self.run);
            let mut change = |root: &Path, appends: bool| {
                let mut bytes = vec![0; if appends { 80 } else { EDIT_BYTES as usize }];
                random.fill(&mut bytes);
                let offset = match appends {
                    true => fs::metadata(&on_server)?.len(),
                    false => random.u64(..size / EDIT_BYTES) * EDIT_BYTES,
                };
                let ((), seconds) =
                    timed(|| self.write_durably(root, name, appends, offset, &bytes))?;
                let mut found = vec![0; bytes.len()];
                File::open(&on_server)?.read_exact_at(&mut found, offset)?;
                ensure!(found == bytes, "the server does not have what was written");
                Ok(seconds)
            };
            self.mount()?.bounded(|root| {
                change(root, false)?;
                for (measure, appends) in [(editing, false), (appending, true)] {
                    let times = (0..TIMES).map(|_| change(root, appends));
                    values.push((measure, median(times.collect::<Result<_>>()?)));
                }
                Ok(())
            })?;
            fs::remove_file(on_server)?;
        }
        Ok(values)
    }

    fn write_durably(
        &self,
        root: &Path,
        name: &str,
        appends: bool,
        offset: u64,
        bytes: &[u8],
    ) -> Result<()> {
        let file = File::options().write(true).append(appends).open(root.join(name))?;
        file.write_all_at(bytes, offset)?;
        if self.store.system == System::Local {
            file.sync_all()?;
            if !appends {
                let aside = root.join("aside");
                fs::rename(root.join(name), &aside)?;
                fs::rename(&aside, root.join(name))?;
                File::open(root)?.sync_all()?;
            }
        }
        Ok(())
    }

    fn line(&self, number: u64) -> String {
        format!("run {} has got to line {number}\n", self.run)
    }
}

fn sqlite(programs: &Programs, folder: &Path, sql: &str) -> Result<String> {
    let mut command = programs.command("sqlite3")?;
    Process::output(
        command.args(["-bail", "-cmd", ".timeout 10000"]).arg(folder.join(DATABASE)).arg(sql),
    )
}

fn append(path: &Path, bytes: &[u8]) -> Result<()> {
    Ok(File::options().append(true).open(path)?.write_all(bytes)?)
}

/// Writes a file without holes. `size` is a multiple of 1 MiB.
fn fill(path: &Path, size: u64) -> Result<()> {
    let (mut file, block) = (File::create(path)?, Noise { seed: 0, bytes: MIB }.to_vec()?);
    for _ in 0..size / MIB {
        interrupt::check()?;
        file.write_all(&block)?;
    }
    Ok(())
}

fn median(seconds: Vec<f64>) -> f64 {
    Sample { unit: Unit::Seconds, values: seconds }.median()
}
