//! `larder replay`, on generated and recorded traces.

use std::collections::HashMap;

use larder_proto::ChunkId;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::harness::*;

const FILE: usize = 60 * KIB;

/// A trace, and what it must read, worked out in memory.
#[derive(Default)]
struct Script {
    text: String,
    files: HashMap<String, Vec<u8>>,
    read: Vec<u8>,
    writes: usize,
}

impl Script {
    /// Reads these files whole, in turn.
    fn of(files: impl Iterator<Item = usize>) -> Self {
        let mut script = Self::default();
        for name in files.map(|file| file.to_string()) {
            script.open(&name, "r", FILE);
            script.read_and_close(&name, 0, FILE);
        }
        script
    }

    fn open(&mut self, name: &str, mode: &str, size: usize) {
        self.text += &format!("open 1 /d/{name} {mode} {size} {name}\n");
        self.files.entry(name.into()).or_insert_with(|| content(&format!("tag {name}"), 0, size));
    }

    fn write(&mut self, name: &str, offset: usize, length: usize) {
        self.text += &format!("write 1 {offset} {length}\n");
        self.writes += 1;
        let bytes = content(&format!("write {}", self.writes), offset, length);
        self.files.get_mut(name).unwrap()[offset..][..length].copy_from_slice(&bytes);
    }

    fn read_and_close(&mut self, name: &str, offset: usize, length: usize) {
        self.text += &format!("read 1 {offset} {length}\nclose 1\n");
        self.read.extend(&self.files[name][offset..][..length]);
    }

    /// The runs, each of which has read the right bytes.
    async fn replay(&self, flags: &str) -> Vec<Value> {
        let report = replay(&self.text, &format!("--json {flags}")).await.json();
        let digest = ChunkId::of(&self.read).0.map(|byte| format!("{byte:02x}")).concat();
        let runs = report["runs"].as_array().unwrap();
        assert!(runs.len() > 1 && runs.iter().all(|run| run["digest"] == digest), "{report}");
        assert_eq!((&runs[0]["cache_size"], &runs[0]["hits"]), (&0.into(), &0.into()));
        runs.clone()
    }
}

/// Scratch content, as the manual defines it.
fn content(name: &str, offset: usize, length: usize) -> Vec<u8> {
    let mut state = u64::from_le_bytes(*ChunkId::of(name.as_bytes()).0.first_chunk().unwrap());
    let mut bytes = Vec::new();
    while bytes.len() < offset + length {
        state = state.wrapping_add(0x9e3779b97f4a7c15);
        let z = (state ^ state >> 30).wrapping_mul(0xbf58476d1ce4e5b9);
        let z = (z ^ z >> 27).wrapping_mul(0x94d049bb133111eb);
        bytes.extend_from_slice(&(z ^ z >> 31).to_le_bytes());
    }
    bytes[offset..][..length].to_vec()
}

/// Also checks that nothing is left behind.
async fn replay(trace: impl AsRef<[u8]>, flags: &str) -> Outcome {
    let home = Sandbox::new();
    home.write("trace", trace);
    let outcome = run(&home, format!("replay trace {flags}").trim()).await;
    assert_eq!(home.names(), ["trace"]);
    outcome
}

fn column(runs: &[Value], name: &str) -> Vec<u64> {
    runs.iter().map(|run| run[name].as_u64().unwrap()).collect()
}

#[tokio::test]
async fn loop_over_files_hits_only_once_all_of_them_fit() {
    let runs = Script::of((0..48).map(|at| at % 16)).replay("--cache-size 4MiB,512KiB").await;
    assert_eq!(column(&runs, "hits"), [0, 0, 32]);
    assert_eq!(column(&runs, "bytes_from_server"), [48, 48, 16].map(|files| files * FILE as u64));
    assert!(matches!(column(&runs, "evictions")[..], [0, (1..), 0]), "{runs:?}");
}

#[tokio::test]
async fn skewed_trace_gains_with_each_size_and_most_at_first() {
    let mut rng = fastrand::Rng::with_seed(1);
    let script = Script::of((0..100).map(|_| (32.0 * rng.f64().powi(5)) as usize));
    let runs = script.replay("--cache-size 512KiB,1MiB,4MiB").await;
    let hits = column(&runs, "hits");
    assert!(hits.is_sorted() && hits[1] < hits[3] && hits[1] > hits[3] / 2, "{hits:?}");
    assert_eq!(column(&runs, "misses")[3], script.files.len() as u64);
}

#[tokio::test]
async fn random_reads_and_writes_give_the_same_bytes_at_every_size() {
    let (mut script, mut rng) = (Script::default(), fastrand::Rng::with_seed(2));
    for turn in 0..20 {
        let (name, size) = [("a", FILE), ("b", SMALL), ("c", 5 * MIB)][rng.usize(..3)];
        script.open(name, if turn % 4 == 3 { "r+" } else { "r" }, size);
        if turn % 4 == 3 {
            script.write(name, rng.usize(..size - 30_000), 30_000);
        }
        script.read_and_close(name, rng.usize(..size - 40_000), 40_000);
    }
    script.replay("--cache-size 64KiB,16MiB --freshness lease").await;
}

#[tokio::test]
async fn change_made_elsewhere_is_a_miss_even_under_a_lease() {
    let session = |tag| format!("open 1 /f r 1000 {tag}\nread 1 0 1000\nclose 1\n");
    let tags = ["old", "old", "new", "new"];
    let read = tags.map(|tag| content(&format!("tag {tag}"), 0, 1000)).concat();
    let script = Script { text: tags.map(session).concat(), read, ..Script::default() };
    let runs = script.replay("--cache-size 1MiB --freshness lease").await;
    assert_eq!(column(&runs, "hits"), [0, 2]);
}

#[tokio::test]
async fn names_follow_renames_and_a_huge_file_costs_only_what_is_read() {
    let text = "open 1 /a/b/f r 9 x\nopen 2 /a/new w 0\nrename /a /c\nwrite 2 0 5\nclose 2\n\
                remove /unseen\nrename /c/new /a\nopen 3 /a r 5\nread 3 0 99\n\
                open 4 /c/b/f r 9\nremove /c/b/f\nread 4 0 9\n\
                larder-trace 1\nopen 1 /huge r 1000000000000 x\nread 1 0 9\nread 1 0";
    let read = [content("write 1", 0, 5), content("tag x", 0, 9), content("tag x", 0, 9)].concat();
    Script { text: text.into(), read, ..Script::default() }.replay("--cache-size 1MiB").await;
}

/// Stops a proxy that has traced, and checks that a replay counts what it counted.
async fn assert_replays_as_recorded(proxy: &mut Proxy) {
    proxy.until_sessions(0).await;
    let counts = proxy.counts().await;
    assert!(counts.hits > 0 && counts.misses > 0, "{counts:?}");
    proxy.daemon.stop().await;
    let trace = std::fs::read_to_string(proxy.daemon.home.path("trace")).unwrap();
    let report = replay(&trace, "--json --cache-size 16MiB").await.json();
    let replayed = ["hits", "misses", "bytes_from_server"].map(|it| report["runs"][1][it].as_u64());
    assert_eq!(
        replayed,
        [counts.hits, counts.misses, counts.bytes_from_server].map(Some),
        "{trace}"
    );
}

#[tokio::test]
async fn replay_of_a_proxy_counts_what_the_proxy_counted() {
    let server = Server::start().await;
    server.disk.write("100% é\n", noise(1, SMALL));
    let mut proxy = Proxy::with(server.address(), 16 * MIB, &["--trace", "trace"]).await;
    proxy.write("made", "soup").await.unwrap();
    for path in ["100% é\n", "made", "100% é\n"] {
        proxy.read(path).await.unwrap();
    }
    server.disk.write("made", "changed elsewhere");
    proxy.assert_reads("made", "changed elsewhere").await;
    proxy.rename("made", "moved").await.unwrap();
    proxy.read("moved").await.unwrap();
    proxy.remove_file("moved").await.unwrap();
    assert_replays_as_recorded(&mut proxy).await;
}

#[test]
fn replay_of_a_mount_counts_what_the_mount_counted() {
    isolated(async {
        let server = Server::start().await;
        server.disk.write("f", noise(1, SMALL));
        let mut mount = Mount::with(Caching::Check, server.address(), &["--trace", "trace"]).await;
        for script in ["cat f", "cat f; echo soup >g", "cat g; echo more >>g", "cat g; rm g"] {
            mount.sh(script).await.bytes();
            // Until the kernel has released a file, the next open shares its session.
            mount.proxy.until_sessions(0).await;
        }
        assert_replays_as_recorded(&mut mount.proxy).await;
    });
}

#[tokio::test]
async fn table_and_curve_show_sizes_around_the_working_set() {
    let home = Sandbox::new();
    home.write("trace", Script::of([0, 0].into_iter()).text);
    let table = run(&home, "replay trace --svg curve.svg").await.text();
    let rows: Vec<Vec<_>> = table.lines().map(|row| row.split_whitespace().collect()).collect();
    assert_eq!(rows[1][..3], ["off", "0.0%", "0.0%"], "{table}");
    assert_eq!(rows[4][..4], ["256", "KiB", "50.0%", "50.0%"], "{table}");
    let curve = std::fs::read_to_string(home.path("curve.svg")).unwrap();
    assert_eq!(curve.matches("<circle").count(), 2 * 3, "{curve}");
    run(&home, "replay trace --svg ./trace").await.assert_fails(2, "overwrite the trace");
}

#[tokio::test]
async fn bad_line_is_reported_with_its_number_and_cause() {
    for (line, cause) in [
        ("seek\x1b 1 0", "\"seek\\"),
        ("read 1 0", "LENGTH is missing"),
        ("read 1 -1 5", "OFFSET must be a whole number"),
        ("write 1 17592186044416 1", "it ends beyond 16 TiB"),
        ("close 2", "session 2 is not open"),
        ("open 1 /g r 5", "session 1 is already open"),
        ("open 2 /my file r 5", "MODE is r, r+ or w"),
        ("remove /%2E%2E/trace", "PATH \"/%2E%2E/trace\": the path leads outside"),
        ("remove /50%", "PATH \"/50%\": % needs two hex digits"),
        ("larder-trace 2", "this release reads format 1"),
        (&"x".repeat(40_000), "it is over 32,768 characters"),
    ] {
        let outcome = replay(format!("# notes\r\n\r\nopen 1 /f r 5\r\n{line}"), "").await;
        outcome.assert_fails(1, &format!("\"trace\": line 4: {cause}"));
    }
    replay("", "").await.assert_fails(1, "opens no file");
}

#[tokio::test]
async fn scratch_data_that_cannot_fit_is_refused() {
    let file = |at| format!("open {at} /{at} r 17592186044416\nread {at} 0 17592186044416\n");
    replay((0..1000).map(file).collect::<String>(), "").await.assert_fails(1, "--scratch-dir");
}

#[tokio::test]
async fn interrupt_removes_the_scratch_data() {
    let home = Sandbox::new();
    home.write("trace", "open 1 /f w 0\ntruncate 1 1000000000000\nread 1 0 1000000000000\n");
    let child = home.larder(&["replay", "trace"]).spawn().unwrap();
    until("the scratch folder is made", async || home.names().len() > 1).await;
    kill_process(Pid::from_raw(child.id().unwrap() as i32).unwrap(), Signal::INT).unwrap();
    let output = promptly(child.wait_with_output()).await.unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("interrupted"), "{output:?}");
    assert_eq!((output.status.code(), home.names()), (Some(1), vec!["trace".to_owned()]));
}
