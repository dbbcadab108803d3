//! How tickets are shown.

use std::time::SystemTime;

use anyhow::Result;
use larder_access::{Issued, Rights};
use larder_proto::Timestamp;

use crate::daemon::print;

pub(super) fn list(issued: &[Issued], json: bool) -> Result<()> {
    print(if json { as_json(issued) } else { as_table(issued) }.as_bytes())
}

pub(super) fn access(rights: &Rights) -> &'static str {
    match rights {
        Rights { is_metrics_only: true, .. } => "metrics",
        Rights { is_read_only: true, .. } => "read-only",
        _ => "read-write",
    }
}

/// Empty, or a remark in brackets after a space.
pub(super) fn limits(rights: &Rights) -> String {
    let mut limits = Vec::new();
    if !rights.top.is_root() {
        limits.push(format!("only /{}", rights.top));
    }
    if let Some(expires) = rights.expires {
        let word = if rights.have_expired() { "expired" } else { "until" };
        limits.push(format!("{word} {}", shown(expires)));
    }
    if limits.is_empty() { String::new() } else { format!(" ({})", limits.join(", ")) }
}

fn as_table(issued: &[Issued]) -> String {
    let width = issued.iter().map(|it| it.name.as_str().chars().count()).max().unwrap_or(0);
    let line = |Issued { name, rights, created, .. }: &Issued| {
        let owners = if rights.sets_owners { "  sets owners" } else { "" };
        let (access, created, limits) = (access(rights), shown(*created), limits(rights));
        format!("{name:width$}  {access:10}  {created}{owners}{limits}\n")
    };
    issued.iter().map(line).collect()
}

fn as_json(issued: &[Issued]) -> String {
    let object = |Issued { name, rights, created, .. }: &Issued| {
        serde_json::json!({
            "name": name.as_str(),
            "read_only": rights.is_read_only,
            "owners": rights.sets_owners,
            "created": shown(*created),
            "path": format!("/{}", String::from_utf8_lossy(rights.top.as_bytes())),
            "expires": rights.expires.map(shown),
            "expired": rights.have_expired(),
            "metrics_only": rights.is_metrics_only,
        })
    };
    format!("{}\n", issued.iter().map(object).collect::<serde_json::Value>())
}

/// A damaged entry can have any time.
fn shown(time: Timestamp) -> String {
    let latest = SystemTime::now() + super::terms::LIFE_MAX;
    let time = SystemTime::from(time).clamp(SystemTime::UNIX_EPOCH, latest);
    humantime::format_rfc3339_seconds(time).to_string()
}
