//! An export on PostgreSQL and S3, beside the export of a directory. It needs `libs/cluster/run`.

use std::fs::{self, File};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytesize::{GIB, MIB};
use futures::future::{try_join, try_join_all};
use larder_client::Client;
use tokio::runtime::Runtime;

use super::Bench;
use crate::process::Process;
use crate::rig::{Daemon, Rig};
use crate::row::{Row, Sample, Target, Unit};

const SERVICES: [&str; 2] = ["LARDER_TEST_METADATA", "LARDER_TEST_S3"];
const TERM: Duration = Duration::from_secs(2);
const AT_ONCE: u64 = 16;
const FILES_PER_FOLDER: u64 = 1000;

/// A new database, and a prefix of the same name.
struct Backend {
    name: String,
    metadata: String,
}

pub(super) fn obstacle() -> Option<String> {
    let is_missing = SERVICES.iter().any(|name| std::env::var_os(name).is_none());
    is_missing.then(|| "it needs its services: libs/cluster/run tools/bench/run cluster".to_owned())
}

pub(super) fn space(bench: &Bench) -> u64 {
    bench.size(4 * GIB, 64 * MIB)
}

pub(super) fn run(bench: &Bench) -> Result<Vec<Row>> {
    let runtime = Runtime::new()?;
    let mut rows = takeovers(bench, &runtime)?;
    let (rig, backend) = (Rig::new(bench)?, Backend::new()?);
    let servers = [backend.server(&rig, "server", "127.0.0.1:0", "10s")?, rig.server(&[])?];
    let proxies = [
        rig.proxy("0", &servers[0].address, GIB, &[])?,
        rig.proxy("1", &servers[1].address, GIB, &[])?,
    ];
    let clients = runtime.block_on(try_join_all(proxies.iter().map(connect)))?;
    let mut compare = |work: &str, unit, measure: &dyn Fn(usize, u64) -> Result<f64>| {
        let [cluster, directory] =
            bench.repeat(unit, |run| Ok([measure(0, run)?, measure(1, run)?]))?;
        rows.push(Row::new(work, cluster).against("a directory", &directory));
        anyhow::Ok(())
    };

    let each = bench.size(100, 2);
    let per_second = |seconds: f64| (each as f64 * AT_ONCE as f64 / seconds).round();
    compare("publishes of 4 KiB a second", Unit::Count, &|side, run| {
        runtime.block_on(in_parallel(&clients[side], (run, each), true)).map(per_second)
    })?;
    compare("opens a second, each checked with the server", Unit::Count, &|side, run| {
        runtime.block_on(in_parallel(&clients[side], (run, each), false)).map(per_second)
    })?;
    let large = |run| content(run, bench.size(256 * MIB, 5 * MIB));
    compare("put of a large file", Unit::Seconds, &|side, run| {
        let content = large(run);
        rig.time(|| Ok(runtime.block_on(clients[side].write(format!("large{run}"), &content))?))
    })?;
    compare("cold cat of it", Unit::Seconds, &|side, run| {
        let (cold, content) = (
            rig.proxy(&format!("cold{side}-{run}"), &servers[side].address, GIB, &[])?,
            large(run),
        );
        rig.time(|| cold.expect_content(&format!("large{run}"), &content))
    })?;

    let mut made = 0;
    for folders in [bench.size(100, 1), bench.size(1000, 2)] {
        backend.plant(made..folders)?;
        plant(&rig, made..folders)?;
        made = folders;
        for call in ["stat", "listing of 1,000", "rename of the whole tree"] {
            let work = format!("{call}, among {} files", folders * FILES_PER_FOLDER);
            compare(&work, Unit::Seconds, &|side, run| {
                runtime.block_on(latency(&clients[side], call, folders, (bench.size(200, 4), run)))
            })?;
        }
    }
    for (what, tables) in [("file", ["nodes", "contents"]), ("chunk", ["chunks", "pieces"])] {
        let [bytes, rest] = tables.map(|table| {
            format!(
                "pg_total_relation_size('larder.{table}') / (SELECT count(*) FROM larder.{table})"
            )
        });
        let size = backend.sql(&format!("SELECT {bytes} + {rest}"))?.parse()?;
        rows.push(Row::new(format!("the database's size for each {what}"), Sample::bytes(size)));
    }
    Ok(rows)
}

/// From the fault until a write that began after it has been acknowledged, beside other writers.
fn takeovers(bench: &Bench, runtime: &Runtime) -> Result<Vec<Row>> {
    let (rig, backend, term) = (Rig::new(bench)?, Backend::new()?, format!("{TERM:?}"));
    let start =
        |index: usize, listen: &str| backend.server(&rig, &format!("server{index}"), listen, &term);
    let mut servers = [start(0, "127.0.0.1:0")?, start(1, "127.0.0.1:0")?];
    let addresses = format!("{},{}", servers[0].address, servers[1].address);
    let proxy = rig.proxy("proxy", &addresses, GIB, &["--freshness", "lease"])?;
    let (client, mut rows) = (runtime.block_on(connect(&proxy))?, Vec::new());
    for fault in ["kill", "freeze"] {
        let mut values = Vec::new();
        for round in 0..bench.size(20, 1) {
            let active = usize::from(
                backend.sql("SELECT address FROM larder.office")? == servers[1].address,
            );
            let is_over = AtomicBool::new(false);
            let load = try_join_all((0..4).map(async |writer| {
                while !is_over.load(Relaxed) {
                    client.write(format!("load{writer}"), content(fastrand::u64(..), 4096)).await?;
                }
                anyhow::Ok(())
            }));
            let probe = async {
                tokio::time::sleep(TERM.mul_f64(0.2 + fastrand::f64() / 5.0)).await;
                let began = Instant::now();
                servers[active].process.halt(fault == "kill")?;
                client.write("probe", content(round, 4096)).await?;
                is_over.store(true, Relaxed);
                Ok(began.elapsed().as_secs_f64())
            };
            values.push(runtime.block_on(try_join(load, probe))?.1);
            servers[active].process.halt(true)?;
            servers[active].process.end();
            servers[active] = start(active, &servers[active].address.clone())?;
        }
        let (all, term) = (
            Sample { unit: Unit::Seconds, values },
            Sample::one(Unit::Seconds, TERM.as_secs_f64()),
        );
        let longest = Row::new("the longest of those", Sample::one(Unit::Seconds, all.max()));
        rows.push(
            Row::new(format!("service is back after a {fault}"), all)
                .against("the lease term", &term),
        );
        rows.push(longest.against("the lease term", &term).target(Target::RatioAtMost(2.0)));
    }
    Ok(rows)
}

async fn connect(proxy: &Daemon<'_>) -> Result<Client> {
    Ok(Client::connect(&proxy.address.parse()?).await?)
}

fn content(seed: u64, bytes: u64) -> Vec<u8> {
    let mut content = vec![0; bytes as usize];
    fastrand::Rng::with_seed(seed).fill(&mut content);
    content
}

/// Each worker has a folder of its own. Returns the seconds.
async fn in_parallel(client: &Client, (run, each): (u64, u64), writes: bool) -> Result<f64> {
    let began = Instant::now();
    let work = async |worker| {
        client.create_dir_all(format!("{run}-{worker}")).await?;
        for number in 0..each {
            let (path, content) = (
                format!("{run}-{worker}/{number}"),
                content(run << 32 | worker << 16 | number, 4096),
            );
            match writes {
                true => client.write(path, content).await?,
                false => ensure!(client.read(&path).await? == content, "{path} has wrong bytes"),
            }
        }
        Ok(())
    };
    try_join_all((0..AT_ONCE).map(work)).await?;
    Ok(began.elapsed().as_secs_f64())
}

/// The median of an even `count` of calls, one after another, in random places.
async fn latency(
    client: &Client,
    call: &str,
    folders: u64,
    (count, seed): (u64, u64),
) -> Result<f64> {
    let (mut rng, mut values) = (fastrand::Rng::with_seed(seed), Vec::new());
    for turn in 0..count as usize {
        let (folder, began) = (format!("tree/{}", rng.u64(..folders)), Instant::now());
        if call.starts_with("stat") {
            client.metadata(format!("{folder}/file-{}", rng.u64(..FILES_PER_FOLDER))).await?;
        } else if call.starts_with("listing") {
            let found = client.read_dir(&folder).await?.collect().await?.len();
            ensure!(found as u64 == FILES_PER_FOLDER, "{folder} has {found} entries");
        } else {
            client.rename(["tree", "moved"][turn % 2], ["moved", "tree"][turn % 2]).await?;
        }
        values.push(began.elapsed().as_secs_f64());
    }
    Ok(Sample { unit: Unit::Seconds, values }.median())
}

fn plant(rig: &Rig, folders: std::ops::Range<u64>) -> Result<()> {
    for folder in folders.map(|number| rig.exported(&format!("tree/{number}"))) {
        crate::interrupt::check()?;
        fs::create_dir_all(&folder)?;
        (0..FILES_PER_FOLDER)
            .try_for_each(|number| File::create(folder.join(format!("file-{number}"))).map(drop))?;
    }
    Ok(())
}

impl Backend {
    fn new() -> Result<Self> {
        let (url, name) =
            (std::env::var(SERVICES[0])?, format!("bench_{:016x}", fastrand::u64(..)));
        let at = |database: &str| Self {
            name: name.clone(),
            metadata: url.replace("DATABASE", database),
        };
        at("postgres").sql(&format!("CREATE DATABASE {name}"))?;
        Ok(at(&name))
    }

    fn server<'a>(&self, rig: &'a Rig, name: &str, listen: &str, term: &str) -> Result<Daemon<'a>> {
        let (chunks, endpoint) =
            (format!("s3://larder/{}", self.name), std::env::var(SERVICES[1])?);
        let place = ["--metadata", &self.metadata, "--chunks", &chunks, "--s3-endpoint", &endpoint];
        rig.any_server(name, &[&place[..], &["--listen", listen, "--lease-term", term]].concat())
    }

    fn sql(&self, sql: &str) -> Result<String> {
        Process::output(Command::new("psql").args(["-XqAt", "-c", sql, &self.metadata]))
            .context("psql failed")
    }

    /// Writes the rows of files with one chunk each, which is far quicker than publishing them.
    /// Their objects do not exist. The ids are of term 0, which no server has.
    fn plant(&self, folders: std::ops::Range<u64>) -> Result<()> {
        let [first, last] = [folders.start * FILES_PER_FOLDER, folders.end * FILES_PER_FOLDER - 1];
        let (rest, base) = ("0, 0, 0, 0, 0, 0, 0", 1 << 20);
        let files =
            format!("FROM generate_series({first}, {last}) AS n, sha256(int8send(n)) AS hash");
        self.sql(&format!(
            "SET search_path = larder; SET session_replication_role = replica;
            INSERT INTO nodes VALUES (1, 0, 'tree', NULL, NULL, 0, 493, {rest}) ON CONFLICT DO NOTHING;
            INSERT INTO nodes SELECT 2 + n, 1, n::text::bytea, NULL, NULL, 0, 493, {rest}
                FROM generate_series({}, {} - 1) AS n;
            INSERT INTO contents SELECT {base} + n, 4096 {files};
            INSERT INTO chunks SELECT hash, n, 4096, true {files};
            INSERT INTO pieces SELECT {base} + n, 0, hash {files};
            INSERT INTO nodes SELECT {base} + n, 2 + n / {FILES_PER_FOLDER}, ('file-' || n % {FILES_PER_FOLDER})::bytea,
                {base} + n, NULL, 4096, 420, {rest} {files}",
            folders.start, folders.end
        ))?;
        self.sql("VACUUM ANALYZE")?;
        self.sql("CHECKPOINT").map(drop)
    }
}
