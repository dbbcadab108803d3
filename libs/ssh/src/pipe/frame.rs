//! What a pipe carries: a magic number, a kind, a stream, a length, a checksum, and then a payload.
//!
//! A job that a start-up file has left running shares the far side's output, and may print at any
//! time. Between frames that is skipped. Within one it breaks the checksum, which ends the pipe.

use std::io;

use bytes::{BufMut, Bytes, BytesMut};
use tokio::io::{AsyncBufRead, AsyncReadExt};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// No text has its first byte, and the rest does not repeat that.
const MAGIC: &[u8; 7] = b"\xf5larder";
pub(super) const HEADER_BYTES: usize = MAGIC.len() + 13;
pub(super) const PAYLOAD_BYTES_MAX: usize = 128 << 10;
const NOISE_BYTES_MAX: usize = 16 << 20;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Frame {
    pub kind: Kind,
    pub stream: u32,
    pub payload: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    /// With the request. It is answered by `Opened`, or by `Close` with the reason.
    Open,
    Opened,
    Data,
    /// The stream's oldest `Data` has been handed on.
    Taken,
    Close,
}

impl Frame {
    pub(super) fn empty(kind: Kind, stream: u32) -> Self {
        Self { kind, stream, payload: Bytes::new() }
    }

    /// It is frame `number` in its direction. The checksum covers that, so none can go missing.
    pub(super) fn write_to(&self, buffer: &mut BytesMut, number: u64) {
        buffer.put_slice(MAGIC);
        buffer.put_u8(self.kind as u8);
        buffer.put_u32(self.stream);
        buffer.put_u32(self.payload.len() as u32);
        buffer.put_u32(self.checksum(number));
        buffer.put_slice(&self.payload);
    }

    pub(super) async fn read(
        from: &mut (impl AsyncBufRead + Unpin),
        number: u64,
    ) -> io::Result<Self> {
        use Kind::{Close, Data, Open, Opened, Taken};
        skip_to_magic(from).await?;
        let kind = [Open, Opened, Data, Taken, Close].get(usize::from(from.read_u8().await?));
        let (stream, length) = (from.read_u32().await?, from.read_u32().await? as usize);
        let checksum = from.read_u32().await?;
        let kind = *kind.filter(|_| length <= PAYLOAD_BYTES_MAX).ok_or_else(garbled)?;
        let mut payload = vec![0; length];
        from.read_exact(&mut payload).await?;
        let frame = Self { kind, stream, payload: payload.into() };
        if frame.checksum(number) == checksum { Ok(frame) } else { Err(garbled()) }
    }

    fn checksum(&self, number: u64) -> u32 {
        let seed = number << 40 | u64::from(self.stream) << 8 | self.kind as u64;
        xxh3_64_with_seed(&self.payload, seed) as u32
    }
}

async fn skip_to_magic(from: &mut (impl AsyncBufRead + Unpin)) -> io::Result<()> {
    let mut matched = 0;
    for _ in 0..NOISE_BYTES_MAX {
        matched = match from.read_u8().await? {
            byte if byte == MAGIC[matched] => matched + 1,
            byte => usize::from(byte == MAGIC[0]),
        };
        if matched == MAGIC.len() {
            return Ok(());
        }
    }
    Err(garbled())
}

fn garbled() -> io::Error {
    let cause = "something else writes to the connection, such as a job that a start-up file runs";
    io::Error::new(io::ErrorKind::InvalidData, cause)
}
