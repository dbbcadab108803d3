//! The JSON of the commands and the shell. Scripts depend on it.

use std::{ffi::OsStr, fmt::Write, os::unix::ffi::OsStrExt};

use base64::{Engine, prelude::BASE64_STANDARD};
use larder_client::{
    Conflict, ConflictReason, EventKind, FileType, Metadata, ServerStats, Sharing, Stats,
};
use serde::Serialize;
use serde_json::{Value, json};

use crate::{events::named, time, watch::Sample};

/// One line of JSON that is safe on a terminal.
pub(crate) fn line(value: &impl Serialize) -> String {
    let json = serde_json::to_string(value).expect("every key is a string");
    let mut safe = String::with_capacity(json.len());
    for c in json.chars() {
        // JSON allows these, but terminals obey them and some line readers split on them.
        if matches!(c, '\x7f'..='\u{9f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            let _ = write!(safe, "\\u{:04x}", u32::from(c));
        } else {
            safe.push(c);
        }
    }
    safe
}

#[derive(Serialize)]
pub(crate) struct Entry {
    name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    name_base64: Option<String>,
    r#type: &'static str,
    size: u64,
    mode: u32,
    modified: String,
    accessed: String,
    changed: String,
    version: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    target: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    target_base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    sharing: Option<Users>,
}

impl Entry {
    pub(crate) fn new(name: &OsStr, metadata: &Metadata) -> Self {
        let target = metadata.symlink_target().map(|target| target.as_os_str());
        Self {
            name: name.to_string_lossy().into_owned(),
            name_base64: exact_bytes(name),
            r#type: type_names(metadata).0,
            size: metadata.len(),
            mode: metadata.mode(),
            modified: time::precise(metadata.modified()),
            accessed: time::precise(metadata.accessed()),
            changed: time::precise(metadata.changed()),
            version: metadata.version().map(|version| version.to_string()),
            target: target.map(|target| target.to_string_lossy().into_owned()),
            target_base64: target.and_then(exact_bytes),
            sharing: None,
        }
    }

    pub(crate) fn with_sharing(self, sharing: Option<Sharing>) -> Self {
        Self { sharing: sharing.map(Users::from), ..self }
    }
}

/// Who is using a file.
#[derive(Serialize)]
pub(crate) struct Users {
    state: String,
    owner: Option<String>,
    readers: Vec<String>,
    queue: Vec<String>,
}

impl From<Sharing> for Users {
    fn from(Sharing { state, owner, readers, queue, .. }: Sharing) -> Self {
        Self { state: state.to_string(), owner, readers, queue }
    }
}

#[derive(Serialize)]
struct Kept<'a> {
    id: &'a str,
    path: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    path_base64: Option<String>,
    reason: &'static str,
    size: u64,
    mode: u32,
    modified: String,
    kept: String,
}

pub(crate) fn conflicts(conflicts: &[Conflict]) -> String {
    line(&kept(conflicts))
}

pub(crate) fn kept(conflicts: &[Conflict]) -> impl Serialize {
    let objects = conflicts.iter().map(|conflict| Kept {
        id: &conflict.id,
        path: conflict.path.to_string_lossy().into_owned(),
        path_base64: exact_bytes(conflict.path.as_os_str()),
        reason: reason_name(conflict.reason),
        size: conflict.size,
        mode: conflict.mode,
        modified: time::precise(conflict.modified),
        kept: time::precise(conflict.kept),
    });
    objects.collect::<Vec<_>>()
}

pub(crate) fn reason_name(reason: ConflictReason) -> &'static str {
    match reason {
        ConflictReason::Replaced => "replaced",
        ConflictReason::Unsent => "unsent",
        _ => "unknown",
    }
}

#[derive(Serialize)]
pub(crate) struct Event {
    event: &'static str,
    path: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    path_base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    to: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    to_base64: Option<String>,
    directory: bool,
}

impl Event {
    pub(crate) fn new(event: &larder_client::Event) -> Self {
        let (path, to) = (named(event.path()), event.to().map(named));
        Self {
            event: event_word(event),
            path: path.to_string_lossy().into_owned(),
            path_base64: exact_bytes(path),
            to: to.map(|to| to.to_string_lossy().into_owned()),
            to_base64: to.and_then(exact_bytes),
            directory: event.is_dir(),
        }
    }
}

pub(crate) fn event_word(event: &larder_client::Event) -> &'static str {
    match event.kind() {
        EventKind::Created => "created",
        EventKind::Changed => "changed",
        EventKind::Removed => "removed",
        EventKind::Renamed => "renamed",
        _ => "rescan",
    }
}

/// Base64 of a name that a JSON string cannot hold.
fn exact_bytes(name: &OsStr) -> Option<String> {
    name.to_str().is_none().then(|| BASE64_STANDARD.encode(name.as_bytes()))
}

/// The word for an entry's type, and its letter in `ls -l`.
pub(crate) fn type_names(metadata: &Metadata) -> (&'static str, char) {
    match metadata.file_type() {
        FileType::File => ("file", '-'),
        FileType::Directory => ("directory", 'd'),
        FileType::Symlink => ("symlink", 'l'),
        FileType::Fifo => ("fifo", 'p'),
        FileType::Socket => ("socket", 's'),
        FileType::CharDevice => ("char_device", 'c'),
        FileType::BlockDevice => ("block_device", 'b'),
        _ => ("unknown", '?'),
    }
}

pub(crate) fn stats(stats: &Stats) -> String {
    line(&counts(stats))
}

/// A line of `stats --watch --json`.
pub(crate) fn sample(sample: &Sample) -> String {
    let mut object = match &sample.stats {
        Ok(stats) => counts(stats),
        Err(failure) => json!({ "error": failure.to_string() }),
    };
    object["time"] = json!(time::precise(sample.time));
    object["proxy_reachable"] = json!(sample.stats.is_ok());
    object["interval"] = json!(sample.interval);
    line(&object)
}

fn counts(stats: &Stats) -> Value {
    json!({
        "server_rpcs": stats.server_rpcs,
        "hits": stats.hits,
        "misses": stats.misses,
        "evictions": stats.evictions,
        "cache_bytes": stats.cache_bytes,
        "cache_size": stats.cache_size,
        "open_sessions": stats.open_sessions,
        "bytes_from_server": stats.bytes_from_server,
        "bytes_to_server": stats.bytes_to_server,
        "bytes_from_peers": stats.bytes_from_peers,
        "server_reachable": stats.server_reachable,
        "lease_held": stats.lease_held,
        "unsent_files": stats.unsent_files,
        "unsent_bytes": stats.unsent_bytes,
        "conflicts": stats.conflicts,
        "files_prefetched": stats.files_prefetched,
        "chunks_from_memory": stats.chunks_from_memory,
        "chunks_from_disk": stats.chunks_from_disk,
        "chunks_from_peers": stats.chunks_from_peers,
        "chunks_from_server_memory": stats.chunks_from_server_memory,
        "chunks_from_server_disk": stats.chunks_from_server_disk,
        "bytes_to_peers": stats.bytes_to_peers,
        "peers_dropped": stats.peers_dropped,
        "memory_bytes": stats.memory_bytes,
        "servers": stats.servers.iter().map(server).collect::<Vec<_>>(),
    })
}

fn server(server: &ServerStats) -> Value {
    let mut object = json!({
        "path": server.path.to_string_lossy(),
        "address": server.address,
        "reachable": server.reachable,
        "lease_held": server.lease_held,
        "has_joined_peers": server.has_joined_peers,
    });
    if let Some(exact) = exact_bytes(server.path.as_os_str()) {
        object["path_base64"] = json!(exact);
    }
    object
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_escaped_and_read_back() {
        let text = "é\n\x1b\x7f\u{85}\u{2028}\u{202e}";
        assert_eq!(line(&text), r#""é\n\u001b\u007f\u0085\u2028\u202e""#);
        assert_eq!(serde_json::from_str::<String>(&line(&text)).unwrap(), text);
    }

    #[test]
    fn only_names_that_are_not_utf8_get_base64() {
        assert_eq!(exact_bytes(OsStr::from_bytes(b"caf\xe9")).unwrap(), "Y2Fm6Q==");
        assert_eq!(exact_bytes(OsStr::new("café")), None);
    }
}
