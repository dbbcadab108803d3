//! `ls`, `stat` and `stats`.

use std::path::{Path, PathBuf};
use std::{ffi::OsString, time::Duration};

use bytesize::ByteSize;
use larder_client::{Client, Metadata, ServerStats, Sharing, Stats};
use larder_proto::Errno;

use crate::failure::{Failure, Reach, shown};
use crate::{Report, Result, json, text::Text, time};

/// Well below a lease term: waiting out a dead server would cost the lease that can answer the stat.
const SHARING_TIMEOUT: Duration = Duration::from_secs(3);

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

#[derive(Clone, Copy)]
pub(crate) struct StatOptions {
    pub(crate) follow: bool,
    pub(crate) as_json: bool,
    pub(crate) with_sharing: bool,
}

pub(crate) async fn stat(
    client: &Client,
    report: &Report,
    paths: &[PathBuf],
    StatOptions { follow, as_json, with_sharing }: StatOptions,
) -> Result<()> {
    for path in paths {
        let shown = async {
            // First, because the stat recalls another proxy's delayed writes, ending its ownership.
            let sharing = if with_sharing { Some(sharing(client, path).await) } else { None };
            let metadata = if follow {
                client.metadata(path).await
            } else {
                client.symlink_metadata(path).await
            }?;
            let sharing =
                sharing.filter(|_| metadata.is_file()).transpose().unwrap_or_else(|error| {
                    report.say(format_args!("warning: cannot tell who is using the file: {error}"));
                    None
                });
            let mut out = Text::new();
            if as_json {
                let entry = json::Entry::new(path.as_os_str(), &metadata);
                out.push(json::line(&entry.with_sharing(sharing))).push("\n");
            } else {
                describe(&mut out, path, &metadata, sharing);
            }
            out.print().await
        };
        report.carry_on(shown.await)?;
    }
    Ok(())
}

async fn sharing(client: &Client, path: &Path) -> Result<Sharing> {
    let reply = tokio::time::timeout(SHARING_TIMEOUT, client.sharing(path)).await;
    Ok(reply.map_err(|_| Failure::at(path, Errno::ETIMEDOUT, "no answer from the server"))??)
}

fn describe(out: &mut Text, path: &Path, metadata: &Metadata, sharing: Option<Sharing>) {
    out.push("path:     ").name(path.as_os_str()).push("\n");
    if let Some(target) = metadata.symlink_target() {
        out.push("target:   ").name(target.as_os_str()).push("\n");
    }
    let mut rows = vec![
        ("type:", json::type_names(metadata).0.into()),
        ("size:", metadata.len().to_string()),
        ("mode:", format!("{:04o} ({})", metadata.mode(), mode_letters(metadata))),
        ("modified:", time::precise(metadata.modified())),
        ("accessed:", time::precise(metadata.accessed())),
        ("changed:", time::precise(metadata.changed())),
        ("version:", metadata.version().map_or_else(|| "none".into(), |v| v.to_string())),
    ];
    if let Some(Sharing { state, owner, readers, queue, .. }) = sharing {
        let list =
            |names: &[String]| if names.is_empty() { "none".into() } else { names.join(", ") };
        rows.extend([
            ("sharing:", state.to_string()),
            ("owner:", list(owner.as_slice())),
            ("readers:", list(&readers)),
            ("queue:", list(&queue)),
        ]);
    }
    out.table(&rows);
}

pub(crate) async fn stats(client: &Client, as_json: bool) -> Result<()> {
    let stats = client.stats().await?;
    let mut out = Text::new();
    if as_json {
        out.push(json::stats(&stats)).push("\n");
        return out.print().await;
    }
    let size = |bytes| ByteSize(bytes).to_string();
    let hits = percent(stats.hits, stats.misses)
        .map_or_else(|| "0".into(), |rate| format!("{} ({rate})", stats.hits));
    out.table(&[
        ("server", server_state(&stats).into()),
        ("lease", lease_state(&stats).into()),
        ("cache", format!("{} of {}", size(stats.cache_bytes), size(stats.cache_size))),
        ("memory", size(stats.memory_bytes)),
        ("hits", hits),
        ("misses", stats.misses.to_string()),
        ("evictions", stats.evictions.to_string()),
        ("open sessions", stats.open_sessions.to_string()),
        ("unsent files", stats.unsent_files.to_string()),
        ("unsent bytes", size(stats.unsent_bytes)),
        ("conflicts", stats.conflicts.to_string()),
        ("server RPCs", stats.server_rpcs.to_string()),
        ("from server", size(stats.bytes_from_server)),
        ("to server", size(stats.bytes_to_server)),
        ("from peers", size(stats.bytes_from_peers)),
        ("to peers", size(stats.bytes_to_peers)),
        ("peers dropped", stats.peers_dropped.to_string()),
    ]);
    out.push("\nchunks found in\n");
    out.table(&chunk_sources(&stats).map(|(label, count)| (label, count.to_string())));
    out.push("\nservers\n");
    for server in &stats.servers {
        out.push(server_line(server)).push("\n");
    }
    out.print().await
}

/// The five kinds of hit, in the order in which a read tries them.
fn chunk_sources(stats: &Stats) -> [(&'static str, u64); 5] {
    [
        ("own memory", stats.chunks_from_memory),
        ("own disk", stats.chunks_from_disk),
        ("a peer", stats.chunks_from_peers),
        ("server memory", stats.chunks_from_server_memory),
        ("server disk", stats.chunks_from_server_disk),
    ]
}

fn server_line(server: &ServerStats) -> String {
    let state = if server.reachable { "reachable" } else { "unreachable" };
    let lease = if server.lease_held { ", lease held" } else { "" };
    let peers = if server.has_joined_peers { ", joined its peers" } else { "" };
    format!("{} at {}: {state}{lease}{peers}", shown(&server.path), server.address)
}

/// The hit rate, if there was any open.
pub(crate) fn percent(hits: u64, misses: u64) -> Option<String> {
    let opens = hits as f64 + misses as f64;
    (opens > 0.0).then(|| format!("{:.1}%", 100.0 * hits as f64 / opens))
}

pub(crate) fn server_state(stats: &Stats) -> &'static str {
    if stats.server_reachable { "reachable" } else { "unreachable" }
}

pub(crate) fn lease_state(stats: &Stats) -> &'static str {
    if stats.lease_held { "held" } else { "none" }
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
