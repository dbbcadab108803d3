//! Seeded text that compresses as real text does: an access log, a table of orders, and source.
//!
//! Every made-up line has its own time and random fields, and each source file appears once, so no
//! chunk repeats.

use std::io::Write;

use anyhow::Result;
use bytesize::{KIB, MIB};
use fastrand::Rng;

use super::inputs::Files;
use crate::interrupt;

const SECTION_BYTES: usize = MIB as usize / 4;
/// About a chunk.
const PIECE_BYTES: usize = 256 * KIB as usize;
const ZSTD_LEVEL: i32 = 1;

const METHODS: &[&str] = &["GET", "GET", "POST", "PUT", "DELETE"];
const ROUTES: &[&str] = &["items", "users", "search", "orders", "carts", "reviews", "invoices"];
const STATUSES: &[&str] = &["200", "200", "200", "304", "201", "404", "302", "500"];
const AGENTS: &[&str] = &[
    "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 Chrome/126.0 Safari/537.36",
    "Mozilla/5.0 (iPhone; CPU iPhone OS 17_5 like Mac OS X) AppleWebKit/605.1.15 Mobile/15E148",
    "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0",
    "okhttp/4.12.0",
    "curl/8.5.0",
];
const PLACES: &[&str] = &[
    "Berlin,DE,EUR",
    "Austin,US,USD",
    "Leeds,GB,GBP",
    "Lyon,FR,EUR",
    "Osaka,JP,JPY",
    "Pune,IN,INR",
];
const GOODS: &[&str] = &["groceries", "books", "kitchen", "clothing", "garden", "toys", "audio"];
const STATES: &[&str] = &["delivered", "delivered", "shipped", "paid", "returned", "cancelled"];

pub(super) fn make(bytes: usize, sources: &Files) -> Result<Vec<u8>> {
    let mut lines = Lines { random: Rng::with_seed(0), number: 0, millis: 0 };
    let mut sources = sources.values();
    let mut text = Vec::with_capacity(bytes + 4 * SECTION_BYTES);
    while text.len() < bytes {
        interrupt::check()?;
        for line in [Lines::request, Lines::order] {
            let end = text.len() + SECTION_BYTES;
            while text.len() < end {
                line(&mut lines, &mut text)?;
            }
        }
        text.extend_from_slice(sources.next().map_or(&[], |source| source));
    }
    text.truncate(bytes);
    Ok(text)
}

/// How far it compresses.
pub(super) fn describe(text: &[u8]) -> Result<String> {
    let mut packed = 0;
    for piece in text.chunks(PIECE_BYTES) {
        packed += zstd::bulk::compress(piece, ZSTD_LEVEL)?.len();
    }
    let ratio = text.len() as f64 / packed as f64;
    Ok(format!("zstd level {ZSTD_LEVEL} shrinks it {ratio:.1} times, in pieces of 256 KiB"))
}

struct Lines {
    random: Rng,
    number: u64,
    millis: u64,
}

impl Lines {
    fn request(&mut self, text: &mut Vec<u8>) -> std::io::Result<()> {
        let (time, client) = (self.time(), self.skewed(5000));
        // A client keeps its address and its browser.
        let [a, b, c, agent, ..] = Rng::with_seed(client).u64(..).to_le_bytes();
        let agent = AGENTS[agent as usize % AGENTS.len()];
        let [method, route, status] = [METHODS, ROUTES, STATUSES].map(|words| self.pick(words));
        let [item, size, millis] = [100_000, 60_000, 900].map(|limit| self.skewed(limit));
        writeln!(
            text,
            "10.{a}.{b}.{c} - - [{time}] \"{method} /api/v2/{route}/{item} HTTP/1.1\" {status} \
             {size} \"{agent}\" rt=0.{millis:03} id={:08x}",
            self.random.u32(..)
        )
    }

    fn order(&mut self, text: &mut Vec<u8>) -> std::io::Result<()> {
        let time = self.time();
        let [place, goods, state] = [PLACES, GOODS, STATES].map(|words| self.pick(words));
        let [customer, item, count, cents] = [200_000, 9000, 9, 30_000].map(|it| self.skewed(it));
        let (number, count, whole, cents) = (self.number, count + 1, cents / 100, cents % 100);
        writeln!(
            text,
            "{number},{time},C{customer:06},{place},{goods},SKU-{item:05},{count},\
             {whole}.{cents:02},{state}"
        )
    }

    fn time(&mut self) -> String {
        self.number += 1;
        self.millis += self.skewed(100);
        let (seconds, millis) = (self.millis / 1000, self.millis % 1000);
        let (hours, minutes) = (seconds / 3600 % 24, seconds / 60 % 60);
        format!("2024-03-14T{hours:02}:{minutes:02}:{:02}.{millis:03}Z", seconds % 60)
    }

    /// Below `limit`, and more often small than large.
    fn skewed(&mut self, limit: u64) -> u64 {
        (self.random.f64().powi(2) * limit as f64) as u64
    }

    fn pick(&mut self, words: &[&'static str]) -> &'static str {
        words[self.skewed(words.len() as u64) as usize]
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn text_is_the_same_each_time_and_repeats_no_line() {
        let text = make(MIB as usize, &Files::new()).unwrap();
        assert_eq!(text.len() as u64, MIB);
        assert!(text == make(MIB as usize, &Files::new()).unwrap());
        let mut seen = HashSet::new();
        assert!(text.split(|&byte| byte == b'\n').all(|line| seen.insert(line)));
    }
}
