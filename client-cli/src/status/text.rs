//! `status` for people. Names are escaped, and shown as they are seen on the mount.

use std::fmt::{Display, Write};

use bytesize::ByteSize;
use larder_client::{LinkStatus, Mode, Status, WaitingCall};

use crate::Daemon;
use crate::failure::{Result, shown};

/// The JSON has more.
const LIST_MAX: usize = 10;

struct Block<'a> {
    daemon: &'a Daemon,
    text: String,
}

pub(super) fn block(daemon: &Daemon, answer: &Result<Status>) -> String {
    let text = match &daemon.mountpoint {
        Some(mountpoint) => format!("{}\n", shown(mountpoint)),
        None => "proxy\n".to_owned(),
    };
    let mut block = Block { daemon, text };
    match answer {
        Ok(status) => block.describe(status),
        Err(failure) => {
            if let Some(server) = &daemon.server {
                block.row("server", server);
            }
            block.row("PROBLEM", failure);
        }
    }
    block.row("socket", larder_proto::sanitize(&daemon.address.to_string()));
    if let Some(log) = &daemon.log {
        block.row("log", shown(log));
    }
    block.text
}

impl Block<'_> {
    fn describe(&mut self, status: &Status) {
        let (stats, daemon) = (&status.stats, self.daemon);
        for link in &status.links {
            match status.links.len() {
                1 => self.row("server", &link.address),
                _ => self.row("server", format!("{} at {}", link.address, shown(&link.path))),
            }
            self.row("link", state_of(link, status.mode));
        }
        self.list("PROBLEM", status.problems.iter().cloned());
        let mode = match status.mode {
            Some(Mode::Check) => "every open asks the server; a close sends its file",
            Some(Mode::Delayed) => "leases; delayed write",
            Some(_) => "leases; a close sends its file",
            None => "not known, nor are names, conflicts or waiting calls: it runs an older Larder",
        };
        self.row("mode", mode);
        let folder =
            daemon.cache_dir.as_ref().map(|it| format!(", in {}", shown(it))).unwrap_or_default();
        self.row(
            "cache",
            format!("{} of {}{folder}", ByteSize(stats.cache_bytes), ByteSize(stats.cache_size)),
        );
        match stats.unsent_files {
            0 => self.row("unsent", "nothing"),
            1 => self.row("unsent", format!("1 change, {}", ByteSize(stats.unsent_bytes))),
            count => {
                self.row("unsent", format!("{count} changes, {}", ByteSize(stats.unsent_bytes)))
            }
        }
        self.list("", status.unsent.iter().map(|path| shown(&daemon.place_of(path)).to_string()));
        if status.conflict_count > 0 {
            self.row(
                "conflicts",
                format!("{} kept; see `larder conflicts`", status.conflict_count),
            );
            let latest = status.conflicts.iter().rev();
            self.list(
                "",
                latest.map(|it| format!("{} {}", it.id, shown(&daemon.place_of(&it.path)))),
            );
        } else if status.mode.is_some() {
            self.row("conflicts", "none");
        }
        self.list("LOST", status.losses.iter().map(ToString::to_string));
        self.list("waiting", status.waiting.iter().map(|call| wait_of(call, daemon)));
    }

    fn row(&mut self, label: &str, value: impl Display) {
        let _ = writeln!(self.text, "  {label:10} {value}");
    }

    fn list(&mut self, label: &str, lines: impl ExactSizeIterator<Item = String>) {
        let is_cut = lines.len() > LIST_MAX;
        for line in lines.take(LIST_MAX) {
            self.row(label, line);
        }
        if is_cut {
            self.row("", "and more; see --json");
        }
    }
}

fn state_of(link: &LinkStatus, mode: Option<Mode>) -> String {
    let state = match (&link.error, link.round_trip) {
        (Some(error), _) => format!("DOWN: {error}"),
        (None, Some(time)) => format!("up, round trip {:.1} ms", time.as_secs_f64() * 1e3),
        (None, None) => "up".to_owned(),
    };
    match mode {
        None | Some(Mode::Check) => state,
        _ if !link.lease_held => format!("{state}; NO LEASE"),
        _ if link.error.is_some() => format!("{state}; the lease is running out"),
        _ => format!("{state}; lease held"),
    }
}

fn wait_of(call: &WaitingCall, daemon: &Daemon) -> String {
    let by =
        call.caller.as_ref().map(|(pid, name)| format!(" by {name} ({pid})")).unwrap_or_default();
    let (path, seconds) = (daemon.place_of(&call.path), call.waited.as_secs_f64());
    format!("{} {}{by}, {seconds:.1} s, for {}", call.call, shown(&path), call.on.join(", and "))
}
