//! What the runs counted, as a table or JSON.

use bytesize::ByteSize;
use larder_proxy::Stats;
use serde_json::{Value, json};

const HEADINGS: [&str; 8] =
    ["cache", "open hits", "byte hits", "RPCs", "from server", "to server", "evictions", "digest"];

pub struct Report {
    pub(crate) working_set: u64,
    /// By cache size, so the first has caching off.
    pub(crate) runs: Vec<Run>,
}

pub(crate) struct Run {
    pub stats: Stats,
    pub bytes_read: u64,
    /// SHA-256 of all bytes read, in hex.
    pub digest: String,
}

impl Report {
    /// Whether every run read the same bytes.
    pub fn digests_match(&self) -> bool {
        self.runs.windows(2).all(|pair| pair[0].digest == pair[1].digest)
    }

    pub fn table(&self) -> String {
        let rows = std::iter::once(HEADINGS.map(String::from));
        let rows: Vec<_> = rows.chain(self.runs.iter().map(Run::cells)).collect();
        let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
        let line = |row: &[String; 8]| {
            let cells = row.iter().enumerate().map(|(at, cell)| format!("{cell:>0$}", width(at)));
            cells.collect::<Vec<_>>().join("  ") + "\n"
        };
        let read = ByteSize(self.runs.first().map_or(0, |run| run.bytes_read));
        let summary = format!("\n{read} read; working set about {}\n", ByteSize(self.working_set));
        rows.iter().map(line).chain([summary]).collect()
    }

    pub fn json(&self) -> Value {
        json!({
            "working_set": self.working_set,
            "digests_match": self.digests_match(),
            "runs": self.runs.iter().map(Run::json).collect::<Value>(),
        })
    }
}

impl Run {
    pub(crate) fn hit_rate(&self) -> Option<f64> {
        share(self.stats.hits, self.stats.hits + self.stats.misses)
    }

    /// 0 if more was fetched than read.
    pub(crate) fn byte_hit_rate(&self) -> Option<f64> {
        share(self.bytes_read.saturating_sub(self.stats.bytes_from_server), self.bytes_read)
    }

    fn cells(&self) -> [String; 8] {
        let percent =
            |rate: Option<f64>| rate.map_or("-".into(), |rate| format!("{:.1}%", 100.0 * rate));
        [
            size_label(self.stats.cache_size),
            percent(self.hit_rate()),
            percent(self.byte_hit_rate()),
            self.stats.server_rpcs.to_string(),
            ByteSize(self.stats.bytes_from_server).to_string(),
            ByteSize(self.stats.bytes_to_server).to_string(),
            self.stats.evictions.to_string(),
            self.digest.chars().take(16).collect(),
        ]
    }

    fn json(&self) -> Value {
        json!({
            "cache_size": self.stats.cache_size,
            "hits": self.stats.hits,
            "misses": self.stats.misses,
            "hit_rate": self.hit_rate(),
            "byte_hit_rate": self.byte_hit_rate(),
            "server_rpcs": self.stats.server_rpcs,
            "bytes_read": self.bytes_read,
            "bytes_from_server": self.stats.bytes_from_server,
            "bytes_to_server": self.stats.bytes_to_server,
            "evictions": self.stats.evictions,
            "digest": self.digest,
        })
    }
}

pub(crate) fn size_label(cache_size: u64) -> String {
    match cache_size {
        0 => "off".into(),
        size => ByteSize(size).to_string().replace(".0 ", " "),
    }
}

fn share(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_run_that_read_other_bytes_is_a_mismatch() {
        let run =
            |digest: char| Run { stats: Stats::default(), bytes_read: 0, digest: digest.into() };
        for (digests, are_same) in [("aaa", true), ("baa", false), ("aab", false)] {
            let report = Report { working_set: 0, runs: digests.chars().map(run).collect() };
            assert_eq!(report.json()["digests_match"], are_same, "{digests}");
        }
    }
}
