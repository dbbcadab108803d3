//! The commands' arguments and help.

use std::path::PathBuf;

/// A command that talks to a proxy.
#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Print files of the export
    Cat {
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
        /// What to copy; "-" is standard input
        #[arg(required = true, value_name = "LOCAL")]
        locals: Vec<PathBuf>,
        /// Where to put it in the export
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
        #[arg(default_value = "/")]
        path: PathBuf,
    },
    /// Show the type, size, mode, times and version of an entry
    Stat {
        /// Describe what a symlink leads to
        #[arg(short = 'L', long)]
        dereference: bool,
        /// Print one JSON object for each PATH, each on a line
        #[arg(long)]
        json: bool,
        /// An entry in the export
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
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
    Mv {
        /// What to move
        #[arg(required = true)]
        from: Vec<PathBuf>,
        /// The new name, or a directory to move into
        to: PathBuf,
    },
    /// Show the proxy's cache and traffic counts
    Stats {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Open, read, write and close files, by hand or from a script on standard input
    Shell,
}
