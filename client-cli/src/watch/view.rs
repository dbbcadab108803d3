//! A sample as text: a screen for people, or a line whose fields hold no spaces.

use bytesize::ByteSize;
use larder_client::Stats;

use super::sample::{Interval, Sample};
use crate::failure::shown;
use crate::inspect::{lease_state, percent, server_state};
use crate::time;

/// Stands for a rate without an interval, and a hit rate without opens.
const UNKNOWN: &str = "-";
/// Holds the longest label and the longest rate, so that nothing moves between frames.
const CELL_WIDTH: usize = 13;
/// The title and width of each field of a line, after the time.
const FIELDS: [(&str, usize); 12] = [
    ("server", 11),
    ("lease", 5),
    ("hits", 6),
    ("hits_all", 8),
    ("down/s", 7),
    ("up/s", 7),
    ("peers/s", 7),
    ("rpcs/s", 7),
    ("cache", 7),
    ("sessions", 8),
    ("unsent", 6),
    ("unsent_size", 11),
];

/// Lines of at most `width` characters. What matters most is at the top and on the left.
pub(super) fn screen(sample: &Sample, width: usize) -> Vec<String> {
    let time = time::brief(sample.time);
    let lines = match &sample.stats {
        Ok(stats) => {
            let rows = rows(stats, sample.interval.as_ref());
            // The first row lists the servers that are down, and may be cut.
            let is_wide = rows.iter().skip(1).all(|row| 2 * CELL_WIDTH + row.2.len() <= width);
            let rows = rows.into_iter().map(|(label, now, more)| {
                let more = if is_wide { more.as_str() } else { "" };
                format!("{label:CELL_WIDTH$}{now:CELL_WIDTH$}{more}")
            });
            rows.chain([String::new(), time]).collect::<Vec<_>>()
        }
        Err(failure) => {
            let why = wrap(&failure.to_string(), width);
            let state = format!("{:CELL_WIDTH$}unreachable", "proxy");
            [state, String::new()].into_iter().chain(why).chain([String::new(), time]).collect()
        }
    };
    lines.iter().map(|line| clip(line.trim_end(), width)).collect()
}

/// A label, the present value, and what a wide window has room for.
fn rows(stats: &Stats, interval: Option<&Interval>) -> Vec<(&'static str, String, String)> {
    let size = |bytes| ByteSize(bytes).to_string();
    let traffic = |label, count: fn(&Interval) -> u64, total| {
        (label, rate(interval, count, |rate| size(rate as u64) + "/s"), size(total))
    };
    let events = |label, count: fn(&Interval) -> u64, total: u64| {
        (label, rate(interval, count, |rate| format!("{rate:.1}/s")), total.to_string())
    };
    let plain = |label, value: &str| (label, value.to_owned(), String::new());
    let (hits_now, hits_all) = hit_rates(stats, interval);
    let down = stats.servers.iter().filter(|server| !server.reachable && stats.servers.len() > 1);
    let down: Vec<_> = down.map(|server| shown(&server.path).to_string()).collect();
    vec![
        ("server", server_state(stats).into(), down.join(" ")),
        plain("lease", lease_state(stats)),
        ("cache", size(stats.cache_bytes), format!("of {}", size(stats.cache_size))),
        plain("memory", &size(stats.memory_bytes)),
        plain("sessions", &stats.open_sessions.to_string()),
        ("unsent files", stats.unsent_files.to_string(), size(stats.unsent_bytes)),
        plain("conflicts", &stats.conflicts.to_string()),
        plain("", ""),
        ("", "now".into(), "since start".into()),
        ("hit rate", hits_now, hits_all),
        traffic("from server", |added| added.bytes_from_server, stats.bytes_from_server),
        traffic("to server", |added| added.bytes_to_server, stats.bytes_to_server),
        traffic("from peers", |added| added.bytes_from_peers, stats.bytes_from_peers),
        traffic("to peers", |added| added.bytes_to_peers, stats.bytes_to_peers),
        events("server RPCs", |added| added.server_rpcs, stats.server_rpcs),
        events("evictions", |added| added.evictions, stats.evictions),
        events("memory hits", |added| added.chunks_from_memory, stats.chunks_from_memory),
        events("disk hits", |added| added.chunks_from_disk, stats.chunks_from_disk),
        events("peer hits", |added| added.chunks_from_peers, stats.chunks_from_peers),
        events(
            "server mem",
            |added| added.chunks_from_server_memory,
            stats.chunks_from_server_memory,
        ),
        events("server disk", |added| added.chunks_from_server_disk, stats.chunks_from_server_disk),
    ]
}

/// Breaks between words, and within only those that are longer than a line.
fn wrap(text: &str, width: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split(' ') {
        let word: Vec<char> = word.chars().collect();
        match lines.last_mut() {
            Some(line) if line.chars().count() + word.len() < width => {
                line.push(' ');
                line.extend(word);
            }
            _ => lines.extend(word.chunks(width).map(String::from_iter)),
        }
    }
    lines
}

/// Marks the cut, so that part of a number is not taken for all of it.
fn clip(line: &str, width: usize) -> String {
    if line.chars().count() <= width {
        return line.to_owned();
    }
    line.chars().take(width - 1).chain(['>']).collect()
}

pub(super) fn header() -> String {
    aligned("time", FIELDS.map(|(title, _)| title.to_owned()))
}

pub(super) fn line(sample: &Sample) -> String {
    let (time, interval) = (time::brief(sample.time), sample.interval.as_ref());
    let stats = match &sample.stats {
        Ok(stats) => stats,
        Err(failure) => return format!("{time} proxy unreachable: {failure}"),
    };
    let size = |bytes| ByteSize(bytes).display().iec_short().to_string();
    let traffic = |count: fn(&Interval) -> u64| rate(interval, count, |rate| size(rate as u64));
    let (hits_now, hits_all) = hit_rates(stats, interval);
    let fields = [
        server_state(stats).into(),
        lease_state(stats).into(),
        hits_now,
        hits_all,
        traffic(|added| added.bytes_from_server),
        traffic(|added| added.bytes_to_server),
        traffic(|added| added.bytes_from_peers),
        rate(interval, |added| added.server_rpcs, |rate| format!("{rate:.1}")),
        size(stats.cache_bytes),
        stats.open_sessions.to_string(),
        stats.unsent_files.to_string(),
        size(stats.unsent_bytes),
    ];
    aligned(&time, fields)
}

fn aligned(time: &str, fields: [String; FIELDS.len()]) -> String {
    let fields = fields.iter().zip(FIELDS).map(|(field, (_, width))| format!(" {field:>width$}"));
    format!("{time:20}{}", fields.collect::<String>())
}

fn rate(
    interval: Option<&Interval>,
    count: fn(&Interval) -> u64,
    show: impl Fn(f64) -> String,
) -> String {
    interval.map_or(UNKNOWN.into(), |added| show(count(added) as f64 / added.seconds))
}

/// Over the interval, and since the proxy started.
fn hit_rates(stats: &Stats, interval: Option<&Interval>) -> (String, String) {
    let now = interval.and_then(|added| percent(added.hits, added.misses));
    (now.unwrap_or(UNKNOWN.into()), percent(stats.hits, stats.misses).unwrap_or(UNKNOWN.into()))
}

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use super::*;
    use crate::failure::Failure;

    fn busy() -> Sample {
        let mut stats = Stats::default();
        (stats.hits, stats.misses, stats.bytes_from_server) = (9, 1, 5 << 30);
        (stats.cache_bytes, stats.cache_size) = (1 << 20, 1 << 30);
        (stats.open_sessions, stats.unsent_files, stats.unsent_bytes) = (4, 2, 512);
        let interval = Interval {
            seconds: 2.0,
            hits: 1,
            misses: 1,
            server_rpcs: 5,
            evictions: 0,
            bytes_from_server: 3 << 20,
            bytes_to_server: 4 << 10,
            bytes_from_peers: 6,
            ..Interval::default()
        };
        Sample { time: UNIX_EPOCH, stats: Ok(stats), interval: Some(interval) }
    }

    #[test]
    fn line_gives_rates_per_second_under_their_titles() {
        let line = line(&busy());
        assert_eq!(
            line.split_whitespace().collect::<Vec<_>>().join(" "),
            "1970-01-01T00:00:00Z unreachable none 50.0% 90.0% 1.5M 2.0K 3B 2.5 1.0M 4 2 512B"
        );
        assert_eq!(line.len(), header().len());
    }

    #[test]
    fn narrow_window_loses_the_totals_before_the_rates() {
        let row = |width| screen(&busy(), width).into_iter().find(|row| row.starts_with("from s"));
        assert_eq!(row(80).unwrap(), "from server  1.5 MiB/s    5.0 GiB");
        assert_eq!(row(30).unwrap(), "from server  1.5 MiB/s");
        assert_eq!(row(16).unwrap(), "from server  1.>");
    }

    #[test]
    fn error_is_wrapped_without_losing_any_of_it() {
        assert_eq!(wrap("is it at /a/long/path or", 8), ["is it at", "/a/long/", "path or"]);
    }

    #[test]
    fn screen_fits_any_width() {
        let gone = Sample { stats: Err(Failure::invalid("é".repeat(200))), ..busy() };
        for width in 1..100 {
            for line in [screen(&busy(), width), screen(&gone, width)].concat() {
                assert!(line.chars().count() <= width, "{line:?} in {width} columns");
            }
        }
    }
}
