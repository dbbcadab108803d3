//! `ls`, `stat` and `stats`. A terminal gets names escaped; a pipe gets their exact bytes.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::{ffi::OsStr, ffi::OsString, os::unix::ffi::OsStrExt};

use bytesize::ByteSize;
use larder_client::{Client, Metadata};
use larder_proto::Escaped;

use crate::failure::{Failure, Reach};
use crate::{Report, Result, json, local::Stream, time};

/// The entries of a directory, sorted by their bytes; or `path` alone if it is something else.
pub(crate) async fn list(client: &Client, path: &Path) -> Result<Vec<(OsString, Metadata)>> {
    let listing = match client.read_dir(path).await.map_err(Failure::from) {
        Ok(listing) => listing,
        Err(failure) if failure.reach == Reach::Everything => return Err(failure),
        // A file, or a symlink that leads nowhere or out of the export, is listed as itself.
        Err(failure) => {
            return match client.symlink_metadata(path).await {
                Ok(metadata) if !metadata.is_dir() => Ok(vec![(path.into(), metadata)]),
                _ => Err(failure),
            };
        }
    };
    let entries = listing.collect().await?.into_iter();
    let mut entries: Vec<_> =
        entries.map(|entry| (entry.file_name().to_owned(), entry.metadata().clone())).collect();
    entries.sort_unstable_by(|a, b| a.0.cmp(&b.0));
    Ok(entries)
}

pub(crate) fn listing_json(entries: &[(OsString, Metadata)]) -> String {
    let entries = entries.iter().map(|(name, metadata)| json::Entry::new(name, metadata));
    json::line(&entries.collect::<Vec<_>>())
}

pub(crate) async fn ls(client: &Client, path: &Path, long: bool, as_json: bool) -> Result<()> {
    let entries = list(client, path).await?;
    let mut out = Text::new();
    if as_json {
        out.push(listing_json(&entries)).push("\n");
        return out.print().await;
    }
    let width = entries.iter().map(|entry| entry.1.len()).max().unwrap_or(0).to_string().len();
    for (name, metadata) in &entries {
        if long {
            let (size, modified) = (metadata.len(), time::brief(metadata.modified()));
            out.push(format!("{} {size:>width$} {modified} ", mode_letters(metadata)));
        }
        out.name(name);
        if long && let Some(target) = metadata.symlink_target() {
            out.push(" -> ").name(target.as_os_str());
        }
        out.push("\n");
    }
    out.print().await
}

pub(crate) async fn stat(
    client: &Client,
    report: &Report,
    paths: &[PathBuf],
    follow: bool,
    as_json: bool,
) -> Result<()> {
    for path in paths {
        let shown = async {
            let metadata = if follow {
                client.metadata(path).await
            } else {
                client.symlink_metadata(path).await
            }?;
            let mut out = Text::new();
            if as_json {
                out.push(json::line(&json::Entry::new(path.as_os_str(), &metadata))).push("\n");
            } else {
                describe(&mut out, path, &metadata);
            }
            out.print().await
        };
        report.carry_on(shown.await)?;
    }
    Ok(())
}

fn describe(out: &mut Text, path: &Path, metadata: &Metadata) {
    out.push("path:     ").name(path.as_os_str()).push("\n");
    if let Some(target) = metadata.symlink_target() {
        out.push("target:   ").name(target.as_os_str()).push("\n");
    }
    out.table(&[
        ("type:", json::type_names(metadata).0.into()),
        ("size:", metadata.len().to_string()),
        ("mode:", format!("{:04o} ({})", metadata.mode(), mode_letters(metadata))),
        ("modified:", time::precise(metadata.modified())),
        ("accessed:", time::precise(metadata.accessed())),
        ("changed:", time::precise(metadata.changed())),
        ("version:", metadata.version().map_or_else(|| "none".into(), |v| v.to_string())),
    ]);
}

pub(crate) async fn stats(client: &Client, as_json: bool) -> Result<()> {
    let stats = client.stats().await?;
    let mut out = Text::new();
    if as_json {
        out.push(json::stats(&stats)).push("\n");
        return out.print().await;
    }
    let size = |bytes| ByteSize(bytes).to_string();
    let hits = match stats.hits as f64 + stats.misses as f64 {
        0.0 => "0".into(),
        opens => format!("{} ({:.1}%)", stats.hits, 100.0 * stats.hits as f64 / opens),
    };
    out.table(&[
        ("server", if stats.server_reachable { "reachable" } else { "unreachable" }.into()),
        ("cache", format!("{} of {}", size(stats.cache_bytes), size(stats.cache_size))),
        ("hits", hits),
        ("misses", stats.misses.to_string()),
        ("evictions", stats.evictions.to_string()),
        ("open sessions", stats.open_sessions.to_string()),
        ("server RPCs", stats.server_rpcs.to_string()),
        ("from server", size(stats.bytes_from_server)),
        ("to server", size(stats.bytes_to_server)),
        ("from peers", size(stats.bytes_from_peers)),
    ]);
    out.print().await
}

/// `drwxr-xr-x` and the like.
fn mode_letters(metadata: &Metadata) -> String {
    let mode = metadata.mode();
    let mut letters = String::from(json::type_names(metadata).1);
    for (shift, special_bit, special) in [(6, 0o4000, 's'), (3, 0o2000, 's'), (0, 0o1000, 't')] {
        let bits = mode >> shift;
        letters.push(if bits & 4 != 0 { 'r' } else { '-' });
        letters.push(if bits & 2 != 0 { 'w' } else { '-' });
        letters.push(match (mode & special_bit != 0, bits & 1 != 0) {
            (true, true) => special,
            (true, false) => special.to_ascii_uppercase(),
            (false, true) => 'x',
            (false, false) => '-',
        });
    }
    letters
}

/// Output on its way to stdout.
struct Text {
    bytes: Vec<u8>,
    terminal: bool,
}

impl Text {
    fn new() -> Self {
        Self { bytes: Vec::new(), terminal: io::stdout().is_terminal() }
    }

    fn push(&mut self, text: impl AsRef<[u8]>) -> &mut Self {
        self.bytes.extend_from_slice(text.as_ref());
        self
    }

    fn name(&mut self, name: &OsStr) -> &mut Self {
        let name = name.as_bytes();
        if self.terminal { self.push(Escaped(name).to_string()) } else { self.push(name) }
    }

    fn table(&mut self, rows: &[(&str, String)]) {
        let width = rows.iter().map(|row| row.0.len()).max().unwrap_or(0);
        for (label, value) in rows {
            self.push(format!("{label:width$} {value}\n"));
        }
    }

    async fn print(self) -> Result<()> {
        Stream::stdout()?.write(self.bytes).await
    }
}
