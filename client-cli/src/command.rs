//! The commands' arguments and help.

use std::{path::PathBuf, time::Duration};

/// What a copy keeps besides mode and mtime.
#[derive(Clone, Copy, Debug, Default, clap::Args)]
pub struct Keep {
    /// Copy a file with several names once, and link the others to it
    #[arg(short = 'H', long)]
    pub hard_links: bool,
    /// Copy the extended attributes in "user."
    #[arg(short = 'X', long)]
    pub xattrs: bool,
}

/// A command that talks to a proxy.
#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Print files of the export
    Cat {
        /// Go on printing what is appended to the one PATH, until Ctrl-C; if the file is replaced or cut short, print the new one
        #[arg(short, long)]
        follow: bool,
        /// A file in the export
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
    },
    /// Copy from the export to this machine, keeping mode and mtime
    ///
    /// If LOCAL is a directory, the copy goes inside it; otherwise LOCAL becomes the copy. A PATH
    /// that ends in "/." stands for the directory's contents. Each file appears whole or not at all.
    Get {
        /// Copy directories, with the symlinks in them
        #[arg(short, long, short_alias = 'R')]
        recursive: bool,
        #[command(flatten)]
        keep: Keep,
        /// What to copy from the export
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
        /// Where to put it; "-" is standard output
        local: PathBuf,
    },
    /// Copy from this machine to the export, keeping mode and mtime
    ///
    /// If PATH is a directory, the copy goes inside it; otherwise PATH becomes the copy. A LOCAL
    /// that ends in "/." stands for the directory's contents. Each file appears whole or not at all.
    Put {
        /// Copy directories, with the symlinks in them
        #[arg(short, long, short_alias = 'R')]
        recursive: bool,
        #[command(flatten)]
        keep: Keep,
        /// What to copy; "-" is standard input
        #[arg(required = true, value_name = "LOCAL")]
        locals: Vec<PathBuf>,
        /// Where to put it in the export
        path: PathBuf,
    },
    /// Edit a file in $VISUAL or $EDITOR, as its only writer
    ///
    /// Waits for its turn, runs the editor on a private copy, and publishes the copy if the editor
    /// changed it and exited with 0. A changed copy that is not published is kept, and named.
    Edit {
        /// Look at a copy with mode 0400, without waiting or keeping writers out
        #[arg(long)]
        read_only: bool,
        /// A file in the export; it need not exist yet
        path: PathBuf,
    },
    /// List a directory of the export, sorted by name
    Ls {
        /// Show type, mode, size in bytes and mtime (UTC)
        #[arg(short, long)]
        long: bool,
        /// Print one JSON array
        #[arg(long)]
        json: bool,
        /// A directory or file in the export
        #[arg(default_value = ".")]
        path: PathBuf,
    },
    /// Show the type, size, mode, times and version of an entry, and who is using a file
    Stat {
        /// Describe what a symlink leads to
        #[arg(short = 'L', long)]
        dereference: bool,
        /// Print one JSON object for each PATH, each on a line
        #[arg(long)]
        json: bool,
        /// Do not ask the server who is using a file
        #[arg(long)]
        no_sharing: bool,
        /// An entry in the export
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
    },
    /// Print each change at or below a path as it happens, until Ctrl-C
    ///
    /// A line says created, changed, removed or renamed. "rescan" says that changes at or below its
    /// path may have been missed. A line on standard error says when the watch is in place.
    Watch {
        /// Print one JSON object for each change, each on a line
        #[arg(long)]
        json: bool,
        /// A directory or file in the export
        #[arg(default_value = ".")]
        path: PathBuf,
    },
    /// Create directories in the export
    Mkdir {
        /// Create missing parents, and accept a directory that exists
        #[arg(short, long)]
        parents: bool,
        /// A directory to create
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
    },
    /// Remove files or trees from the export
    Rm {
        /// Remove directories and all that they hold
        #[arg(short, long, short_alias = 'R')]
        recursive: bool,
        /// Accept a PATH that does not exist
        #[arg(short, long)]
        force: bool,
        /// What to remove; a symlink is removed, not followed
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
    },
    /// Rename or move within the export
    ///
    /// From one server to another it copies, and removes the source once the copy is on its server.
    Mv {
        #[command(flatten)]
        keep: Keep,
        /// What to move
        #[arg(required = true)]
        from: Vec<PathBuf>,
        /// The new name, or a directory to move into
        to: PathBuf,
    },
    /// Show the proxy's cache and traffic counts
    Stats {
        /// Print one JSON object; with --watch, one on each line
        #[arg(long)]
        json: bool,
        /// Show rates too, until Ctrl-C: live on a terminal, else a line for each interval
        #[arg(short, long)]
        watch: bool,
        /// How often --watch asks the proxy
        #[arg(long, value_name = "TIME", default_value = "1s", requires = "watch", value_parser = interval)]
        interval: Duration,
    },
    /// Fill the proxy's cache with files or trees
    ///
    /// Fails if one does not fit, after fetching what does.
    Warm {
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
    },
    /// Send the proxy's delayed writes to the server now
    ///
    /// Succeeds only if every write that was closed before it is published. A write that has become a
    /// conflict fails every sync until it is restored, dropped or acknowledged, and one that is lost
    /// until it is acknowledged.
    Sync {
        #[command(flatten)]
        flags: SyncFlags,
        /// First DELETE this file's unsent write, and leave the server's version; asks one proxy only
        #[arg(long, value_name = "PATH")]
        discard: Option<PathBuf>,
    },
    /// List, print, restore or drop the versions that the server kept from being lost
    ///
    /// Without a command, lists them oldest first: id, when it was kept (UTC), reason, size in bytes
    /// and path. "replaced" was overwritten by a writer that had not seen it; "unsent" was a delayed
    /// write to a file that changed elsewhere first.
    Conflicts {
        /// List as one JSON array
        #[arg(long)]
        json: bool,
        /// List only those at or below PATH, and ask only the servers that have that part of the tree
        #[arg(long, value_name = "PATH")]
        under: Option<PathBuf>,
        #[command(subcommand)]
        action: Option<ConflictAction>,
    },
    /// Open, read, write and close files, by hand or from a script on standard input
    Shell,
}

/// What a sync does besides sending.
#[derive(Clone, Copy, Debug, Default, clap::Args)]
pub struct SyncFlags {
    /// Stop reporting the conflicts and losses that have been shown before, and DELETE what was set
    /// aside of the lost writes; conflicts stay on the server
    #[arg(long)]
    pub acknowledge: bool,
    /// Send the writes that wait for another export to the one that is served in its place
    #[arg(long)]
    pub redirect: bool,
}

/// What to do with a kept conflict.
#[derive(Debug, clap::Subcommand)]
pub enum ConflictAction {
    /// Print a conflict's content
    Cat {
        /// As `larder conflicts` lists it
        id: String,
    },
    /// Publish a conflict's content at its path; what that replaces is kept in turn
    Restore {
        /// As `larder conflicts` lists it
        id: String,
    },
    /// Discard conflicts for good
    Drop {
        /// As `larder conflicts` lists it
        #[arg(required = true, value_name = "ID")]
        ids: Vec<String>,
    },
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let sensible = Duration::from_millis(10)..=Duration::from_secs(86_400);
    let interval = humantime::parse_duration(text.trim()).ok();
    interval
        .filter(|time| sensible.contains(time))
        .ok_or("write a time from 10ms to 24h, such as 2s")
}
