//! This machine's files and streams, with the blocking calls kept off the async runtime.

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::ffi::OsStringExt;
use std::{fs, os::fd::AsFd, path::Path, path::PathBuf, sync::Arc};

use bytes::Bytes;
use larder_proto::Errno;
use rustix::buffer::spare_capacity;
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::failure::{Failure, Reach, Result};

/// The mode bits that a directory needs while it is being filled.
pub(crate) const OWNER_ALL: u32 = 0o700;
/// The shortest run of zeros that is worth a hole.
pub(crate) const HOLE_BYTES: usize = 64 << 10;

pub(crate) fn is_zeros(data: &[u8]) -> bool {
    static ZEROS: [u8; HOLE_BYTES] = [0; HOLE_BYTES];
    data.chunks(HOLE_BYTES).all(|part| part == &ZEROS[..part.len()])
}

/// The extended attributes in `user.`. Blocks.
pub(crate) fn read_xattrs(path: &Path) -> io::Result<Vec<(OsString, Vec<u8>)>> {
    /// Linux has no longer list of names, and no longer value.
    const BYTES_MAX: usize = 64 << 10;
    let mut names = Vec::with_capacity(BYTES_MAX);
    match rustix::fs::listxattr(path, spare_capacity(&mut names)) {
        Ok(_) | Err(rustix::io::Errno::OPNOTSUPP) => {}
        Err(error) => return Err(error.into()),
    }
    let read = |name: &[u8]| {
        let mut value = Vec::with_capacity(BYTES_MAX);
        rustix::fs::getxattr(path, name, spare_capacity(&mut value))?;
        Ok((OsString::from_vec(name.to_vec()), value))
    };
    names.split(|byte| *byte == 0).filter(|name| name.starts_with(b"user.")).map(read).collect()
}

/// Runs `work` on a blocking thread, and blames `path` if it fails.
pub(crate) async fn blocking<T: Send + 'static>(
    path: &Path,
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Result<T> {
    let result = tokio::task::spawn_blocking(work).await.unwrap_or_else(|error| Err(error.into()));
    result.map_err(|error| Failure::local(path, error))
}

/// From now on, and for good, the signal no longer ends the process.
pub(crate) fn listen(kind: SignalKind) -> Result<Signal> {
    signal(kind).map_err(|error| Failure::local(Path::new("signals"), error))
}

/// Something that takes bytes in order: standard output, a device or a FIFO.
pub(crate) struct Stream {
    name: PathBuf,
    file: Arc<fs::File>,
}

impl Stream {
    /// Standard output, without the line buffer that would split and copy binary data.
    pub(crate) fn stdout() -> Result<Self> {
        let name = PathBuf::from("standard output");
        let fd = io::stdout().as_fd().try_clone_to_owned();
        let file = Arc::new(fd.map_err(|error| Failure::local(&name, error))?.into());
        Ok(Self { name, file })
    }

    pub(crate) async fn open(path: &Path) -> Result<Self> {
        let name = path.to_owned();
        blocking(path, move || {
            // Appending matters for /dev/fd/N, when the shell has sent it to a file with `>>`.
            let append = fs::metadata(&name)?.is_file();
            let file = fs::File::options().write(true).append(append).open(&name)?;
            Ok(Self { name, file: Arc::new(file) })
        })
        .await
    }

    pub(crate) async fn write(&self, data: impl Into<Bytes>) -> Result<()> {
        let (file, data) = (Arc::clone(&self.file), data.into());
        blocking(&self.name, move || (&*file).write_all(&data)).await.map_err(output_failure)
    }
}

/// Nothing more can be printed after this failure.
pub(crate) fn output_failure(mut failure: Failure) -> Failure {
    failure.reach = if failure.is(Errno::EPIPE) { Reach::OutputClosed } else { Reach::Everything };
    failure
}
