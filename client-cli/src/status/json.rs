//! `status --json`. Every object has every key; what is not known is null.

use std::path::Path;

use larder_client::{Address, LinkStatus, Mode, Status, WaitingCall};
use serde_json::{Value, json};

use crate::failure::Result;
use crate::{Daemon, DaemonState};

pub(super) fn object(daemon: &Daemon, answer: &Result<Status>) -> Value {
    let status = answer.as_ref().ok();
    let (links, stats) = (status.map_or(&[][..], |it| &it.links), status.map(|it| &it.stats));
    let of_all = |has: fn(&LinkStatus) -> bool| status.is_some() && links.iter().all(has);
    let link_error = links.iter().find_map(|link| link.error.as_ref()).map(ToString::to_string);
    let socket = match &daemon.address {
        Address::Unix(path) => text(path),
        other => other.to_string(),
    };
    json!({
        "mountpoint": daemon.mountpoint.as_deref().map(text),
        "server": links.first().map(|link| &link.address).or(daemon.server.as_ref()),
        "socket": socket,
        "running": matches!(daemon.state, DaemonState::Running | DaemonState::Unreachable),
        "mode": status.and_then(|it| it.mode).map(mode),
        "reachable": of_all(|link| link.error.is_none()),
        "lease_held": of_all(|link| link.lease_held),
        "round_trip_ms": links.first().and_then(round_trip_ms),
        "error": answer.as_ref().err().map(ToString::to_string).or(link_error),
        "servers": Value::from_iter(links.iter().map(link)),
        "cache_dir": daemon.cache_dir.as_deref().map(text),
        "cache_bytes": stats.map(|it| it.cache_bytes),
        "cache_size": stats.map(|it| it.cache_size),
        "unsent_files": stats.map(|it| it.unsent_files).or((daemon.state == DaemonState::Stopped).then_some(0)),
        "unsent_bytes": stats.map(|it| it.unsent_bytes),
        "unsent": Value::from_iter(status.iter().flat_map(|it| &it.unsent).map(|path| text(path))),
        "conflict_count": status.map(|it| it.conflict_count),
        "conflicts": crate::json::kept(status.map_or(&[], |it| &it.conflicts)),
        "losses": Value::from_iter(status.iter().flat_map(|it| &it.losses).map(ToString::to_string)),
        "problems": status.map_or(&[][..], |it| &it.problems),
        "waiting": Value::from_iter(status.iter().flat_map(|it| &it.waiting).map(call)),
        "log": daemon.log.as_deref().map(text),
    })
}

fn link(link: &LinkStatus) -> Value {
    json!({
        "path": text(&link.path),
        "address": link.address,
        "reachable": link.error.is_none(),
        "lease_held": link.lease_held,
        "round_trip_ms": round_trip_ms(link),
        "error": link.error.as_ref().map(ToString::to_string),
    })
}

fn call(call: &WaitingCall) -> Value {
    json!({
        "call": call.call,
        "path": text(&call.path),
        "pid": call.caller.as_ref().map(|(pid, _)| pid),
        "program": call.caller.as_ref().map(|(_, name)| name),
        "seconds": call.waited.as_secs_f64(),
        "on": call.on,
    })
}

fn mode(mode: Mode) -> &'static str {
    match mode {
        Mode::Check => "check",
        Mode::Delayed => "delayed",
        _ => "lease",
    }
}

fn round_trip_ms(link: &LinkStatus) -> Option<f64> {
    link.round_trip.map(|time| time.as_micros() as f64 / 1e3)
}

fn text(path: &Path) -> String {
    path.to_string_lossy().into_owned()
}
