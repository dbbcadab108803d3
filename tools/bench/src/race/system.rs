//! Who races, with which settings, and over which link.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum System {
    /// A plain folder, which some targets refer to
    Local,
    Larder,
    /// Only in the rows that write, and `git`
    LarderDelayed,
    /// Not in a developer's jobs
    LarderTls,
    /// Through a real sshd; not in a developer's jobs
    LarderSsh,
    Sshfs,
    /// Through the same sshd; not in a developer's jobs
    SshfsSsh,
    SshfsFast,
    Rclone,
    RcloneFast,
    Juicefs,
    JuicefsFast,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Family {
    Local,
    Larder,
    Sshfs,
    Rclone,
    Juicefs,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Link {
    /// 20 ms and 400 Mbit/s
    Relay,
    Loopback,
}

impl System {
    pub(super) const DEFAULT_RIVALS: [Self; 3] = [Self::Sshfs, Self::Rclone, Self::Juicefs];
    pub(super) const FAST_RIVALS: [Self; 3] =
        [Self::SshfsFast, Self::RcloneFast, Self::JuicefsFast];

    pub(super) fn family(self) -> Family {
        match self {
            Self::Local => Family::Local,
            Self::Larder | Self::LarderDelayed | Self::LarderTls | Self::LarderSsh => {
                Family::Larder
            }
            Self::Sshfs | Self::SshfsSsh | Self::SshfsFast => Family::Sshfs,
            Self::Rclone | Self::RcloneFast => Family::Rclone,
            Self::Juicefs | Self::JuicefsFast => Family::Juicefs,
        }
    }

    pub(super) fn is_rival(self) -> bool {
        !matches!(self.family(), Family::Local | Family::Larder)
    }

    pub(super) fn uses_sshd(self) -> bool {
        matches!(self, Self::LarderSsh | Self::SshfsSsh)
    }

    pub(super) fn title(self) -> &'static str {
        match self {
            Self::Local => "Local folder",
            Self::Larder => "Larder",
            Self::LarderDelayed => "Larder, delayed",
            Self::LarderTls => "Larder, TLS",
            Self::LarderSsh => "Larder, ssh",
            Self::Sshfs => "sshfs",
            Self::SshfsSsh => "sshfs, ssh",
            Self::SshfsFast => "sshfs, fast",
            Self::Rclone => "rclone",
            Self::RcloneFast => "rclone, fast",
            Self::Juicefs => "JuiceFS",
            Self::JuicefsFast => "JuiceFS, fast",
        }
    }

    /// What its mount is given beyond addresses and folders.
    pub(super) fn mount_flags(self) -> &'static str {
        match self {
            Self::Local | Self::LarderTls | Self::Sshfs | Self::SshfsSsh | Self::Juicefs => "",
            Self::LarderSsh => "--server-linger 1s",
            Self::Larder => "--insecure",
            Self::LarderDelayed => "--insecure --write delayed",
            Self::SshfsFast => {
                "-o kernel_cache,no_rofd_flush,max_conns=4,dcache_timeout=3600 \
                 -o entry_timeout=3600,attr_timeout=3600,negative_timeout=3600"
            }
            Self::Rclone => "--vfs-cache-mode full",
            Self::RcloneFast => {
                "--vfs-cache-mode full --dir-cache-time 1h --attr-timeout 1h --vfs-refresh \
                 --vfs-fast-fingerprint --no-checksum --vfs-read-ahead 128M --max-read-ahead 1M \
                 --vfs-write-back 100ms --transfers 32 --webdav-pacer-min-sleep 0"
            }
            Self::JuicefsFast => {
                "--writeback --open-cache 1h --attr-cache 1h --entry-cache 1h \
                 --dir-entry-cache 1h --negative-entry-cache 1h --readdir-cache \
                 --buffer-size 1024 --max-uploads 50 --max-fuse-io 1M --cache-large-write"
            }
        }
    }

    /// What `juicefs format` is given beyond addresses.
    pub(super) fn format_flags(self) -> &'static str {
        if self == Self::JuicefsFast { "--compress zstd" } else { "" }
    }
}

impl Link {
    pub(super) fn title(self) -> &'static str {
        match self {
            Self::Relay => "20 ms, 400 Mbit/s",
            Self::Loopback => "loopback",
        }
    }
}
