//! `larder stats --watch`.

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};

use crate::harness::{Proxy, Terminal, pair, promptly, until};

const SILENT: &str = "the proxy does not answer";
const ALTERNATE_SCREEN: &str = "\x1b[?1049h";
/// Line wrap, the cursor and the first screen.
const RESTORED: &str = "\x1b[?7h\x1b[?25h\x1b[?1049l";

#[tokio::test]
async fn intervals_add_up_to_the_counts() {
    let (_server, proxy) = pair().await;
    let (child, mut lines) = piped(&proxy, &["--json"]);
    let first = next_object(&mut lines).await;
    assert_eq!((&first["hits"], &first["interval"]), (&0.into(), &Value::Null));

    proxy.write("file", "twelve bytes").await.unwrap();
    for _ in 0..3 {
        proxy.assert_reads("file", "twelve bytes").await;
    }
    let (mut hits, mut sent) = (0, 0);
    promptly(async {
        while hits < 3 {
            let sample = next_object(&mut lines).await;
            assert!(sample["interval"]["seconds"].as_f64().unwrap() > 0.0, "{sample}");
            hits += sample["interval"]["hits"].as_u64().unwrap();
            sent += sample["interval"]["bytes_to_server"].as_u64().unwrap();
            assert_eq!((&sample["hits"], &sample["bytes_to_server"]), (&hits.into(), &sent.into()));
        }
    })
    .await;
    assert_eq!((hits, sent), (3, 12));
    signal(&child, Signal::TERM);
    assert_ends_quietly(child).await;
}

#[tokio::test]
async fn watch_outlives_a_restart_of_the_proxy() {
    let (_server, mut proxy) = pair().await;
    proxy.write("file", "content").await.unwrap();
    let (_child, mut lines) = piped(&proxy, &["--json"]);
    assert_eq!(next_object(&mut lines).await["bytes_to_server"], 7);

    proxy.daemon.kill().await;
    let gone = next_where_reachable_is(false, &mut lines).await;
    assert!(gone["error"].as_str().unwrap().contains(proxy.daemon.address()), "{gone}");

    proxy.start_again().await;
    let back = next_where_reachable_is(true, &mut lines).await;
    assert_eq!((&back["bytes_to_server"], &back["interval"]), (&0.into(), &Value::Null));
    assert_eq!(next_object(&mut lines).await["interval"]["bytes_to_server"], 0);
}

#[tokio::test]
async fn frozen_proxy_is_reported_and_keeps_its_interval() {
    let (_server, proxy) = pair().await;
    let (_child, mut lines) = piped(&proxy, &["--json"]);
    next_object(&mut lines).await;
    proxy.daemon.freeze().await;
    next_line_that(|line| line.contains(SILENT), &mut lines).await;
    proxy.daemon.thaw();
    assert_eq!(next_object(&mut lines).await["interval"]["hits"], 0);
}

#[tokio::test]
async fn pipe_gets_a_header_and_plain_lines_until_it_is_closed() {
    let (_server, proxy) = pair().await;
    let _session = proxy.session("file", "w").await;
    let (child, mut lines) = piped(&proxy, &[]);
    let header = next_line(&mut lines).await;
    for _ in 0..3 {
        let line = next_line(&mut lines).await;
        assert!(!line.contains('\x1b'), "{line:?}");
        let fields: Vec<_> = header.split_whitespace().zip(line.split_whitespace()).collect();
        assert!(fields.contains(&("sessions", "1")), "{fields:?}");
        assert_eq!(fields.last(), Some(&("unsent_size", "0B")));
    }
    drop(lines);
    assert_ends_quietly(child).await;
}

#[tokio::test]
async fn terminal_is_redrawn_in_place_and_given_back() {
    let (_server, proxy) = pair().await;
    let mut terminal = Terminal::open();
    let mut command = watch(&proxy, &[]);
    let child = command.env("TERM", "xterm").stdout(terminal.device()).spawn().unwrap();
    proxy.write("file", "content").await.unwrap();
    proxy.assert_reads("file", "content").await;
    until("the hit is shown", async || terminal.shown().contains("100.0%")).await;

    signal(&child, Signal::TSTP);
    let status = format!("/proc/{}/status", child.id().unwrap());
    until("Ctrl-Z has given the screen back", async || {
        terminal.shown().ends_with(RESTORED)
            && std::fs::read_to_string(&status).unwrap().contains("State:\tT")
    })
    .await;
    signal(&child, Signal::CONT);
    until("it is back", async || terminal.shown().matches(ALTERNATE_SCREEN).count() == 2).await;

    signal(&child, Signal::INT);
    until("Ctrl-C has given the screen back", async || terminal.shown().ends_with(RESTORED)).await;
    assert_ends_quietly(child).await;
    let shown = terminal.shown();
    assert!(shown.ends_with(RESTORED) && !shown.contains('\n'), "{shown:?}");
}

#[tokio::test]
async fn interval_needs_watch_and_a_sensible_time() {
    let (_server, proxy) = pair().await;
    proxy.run("stats --interval 1s").await.assert_fails(2, "--watch");
    for time in ["0s", "5", "100years"] {
        proxy.run(&format!("stats --watch --interval {time}")).await.assert_fails(2, "10ms to 24h");
    }
}

type Output = Lines<BufReader<ChildStdout>>;

fn watch(proxy: &Proxy, flags: &[&str]) -> Command {
    proxy.command(&[&["stats", "--watch", "--interval", "10ms"], flags].concat())
}

fn piped(proxy: &Proxy, flags: &[&str]) -> (Child, Output) {
    let mut child = watch(proxy, flags).spawn().unwrap();
    let lines = BufReader::new(child.stdout.take().unwrap()).lines();
    (child, lines)
}

/// Passes over what a stalled machine would add.
async fn next_line(lines: &mut Output) -> String {
    next_line_that(|line| !line.contains(SILENT), lines).await
}

async fn next_line_that(is_wanted: impl Fn(&str) -> bool, lines: &mut Output) -> String {
    promptly(async {
        loop {
            let line = lines.next_line().await.unwrap().expect("the watch has ended");
            if is_wanted(&line) {
                return line;
            }
        }
    })
    .await
}

async fn next_object(lines: &mut Output) -> Value {
    serde_json::from_str(&next_line(lines).await).unwrap()
}

async fn next_where_reachable_is(wanted: bool, lines: &mut Output) -> Value {
    let field = format!("\"proxy_reachable\":{wanted}");
    let line = next_line_that(|line| line.contains(&field) && !line.contains(SILENT), lines).await;
    serde_json::from_str(&line).unwrap()
}

fn signal(child: &Child, signal: Signal) {
    kill_process(Pid::from_raw(child.id().unwrap().try_into().unwrap()).unwrap(), signal).unwrap();
}

async fn assert_ends_quietly(child: Child) {
    let output = promptly(child.wait_with_output()).await.unwrap();
    assert_eq!((output.status.code(), &*String::from_utf8_lossy(&output.stderr)), (Some(0), ""));
}
