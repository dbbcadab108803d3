//! From a shell on the far side to a Larder there. `start.sh` is the other half.

use std::io::{self, Read};
use std::time::Duration;

use flate2::Compression;
use flate2::read::GzEncoder;
use sha2::{Digest, Sha256};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::OnceCell;
use tokio::time::timeout;

use crate::FAR_SIDE_COMMAND;

const SCRIPT: &str = include_str!("start.sh");
/// It stays the running program, even after an upgrade has replaced the file.
const OWN_BINARY: &str = "/proc/self/exe";
const BLOCK_BYTES: usize = 64 << 10;
const LINE_BYTES_MAX: u64 = 4096;
const NOISE_LINES_MAX: usize = 100_000;
/// What ssh has taken of the copy may still be on its way, over a very slow link.
const COPY_TAIL_MAX: Duration = Duration::from_secs(600);

/// What went wrong, as the script says it.
#[derive(Debug)]
pub(crate) enum Failure {
    Told(String),
    Io(io::Error),
}

/// Returns once what follows on both streams is a [`Pipe`](crate::Pipe)'s. The far side has
/// `patience` for each step.
pub(crate) async fn start(
    from: &mut (impl AsyncBufRead + Unpin),
    to: &mut (impl AsyncWrite + Unpin),
    destination: &str,
    patience: Duration,
) -> Result<(), Failure> {
    let (mark, hash) = (format!("larder-{}", uuid::Uuid::new_v4().simple()), own_hash().await?);
    let machine = rustix::system::uname().machine().to_string_lossy().replace('\'', "");
    let script = format!("{SCRIPT}main {mark} {FAR_SIDE_COMMAND} {hash} '{machine}'; exit\n");
    to.write_all(script.as_bytes()).await?;
    let mut answer = timeout(patience, hear(from, &mark)).await.map_err(io::Error::from)??;
    if let Some(unpack) = answer.strip_prefix("send ") {
        let is_packed = unpack.starts_with("gzip");
        let binary = tokio::task::spawn_blocking(move || own_binary(is_packed)).await;
        let binary = binary.map_err(io::Error::from)??;
        let megabytes = binary.len() / 1_000_000;
        tracing::info!("copying Larder to {destination}, {megabytes} MB; this is needed once");
        let sent = async {
            // If it stops reading, it says why.
            match send(to, &binary, patience).await {
                Err(error) if error.kind() == io::ErrorKind::TimedOut => return error,
                _ => tokio::time::sleep(COPY_TAIL_MAX).await,
            }
            io::ErrorKind::TimedOut.into()
        };
        answer = tokio::select! {
            answer = hear(from, &mark) => answer?,
            error = sent => return Err(error.into()),
        };
    }
    match answer.strip_prefix("failed ") {
        None if answer == "ready" => Ok(()),
        why => Err(Failure::Told(larder_proto::sanitize(why.unwrap_or(&answer)))),
    }
}

/// The rest of the next line that starts with `mark`. Start-up files may print anything before it.
async fn hear(from: &mut (impl AsyncBufRead + Unpin), mark: &str) -> io::Result<String> {
    for _ in 0..NOISE_LINES_MAX {
        let mut line = Vec::new();
        if (&mut *from).take(LINE_BYTES_MAX).read_until(b'\n', &mut line).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        if let Some(rest) = line.strip_prefix(mark.as_bytes()) {
            return Ok(String::from_utf8_lossy(rest).trim().to_owned());
        }
    }
    Err(io::Error::other("its shell prints without end"))
}

async fn send(
    to: &mut (impl AsyncWrite + Unpin),
    binary: &[u8],
    patience: Duration,
) -> io::Result<()> {
    let size = format!("{}\n", binary.len());
    for block in [size.as_bytes()].into_iter().chain(binary.chunks(BLOCK_BYTES)) {
        timeout(patience, to.write_all(block)).await??;
    }
    Ok(())
}

fn own_binary(is_packed: bool) -> io::Result<Vec<u8>> {
    if !is_packed {
        return std::fs::read(OWN_BINARY);
    }
    let mut packed = Vec::new();
    GzEncoder::new(std::fs::File::open(OWN_BINARY)?, Compression::fast())
        .read_to_end(&mut packed)?;
    Ok(packed)
}

async fn own_hash() -> io::Result<&'static String> {
    static HASH: OnceCell<String> = OnceCell::const_new();
    let hash = || {
        let (mut binary, mut block) = (std::fs::File::open(OWN_BINARY)?, vec![0; BLOCK_BYTES]);
        let mut hasher = Sha256::new();
        while let length @ 1.. = binary.read(&mut block)? {
            hasher.update(&block[..length]);
        }
        Ok(hex::encode(hasher.finalize()))
    };
    HASH.get_or_try_init(async || tokio::task::spawn_blocking(hash).await?).await
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}
