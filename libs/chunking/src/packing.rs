//! Makes a chunk smaller for the link: zstd, or nothing at all for zeros.

use std::cell::RefCell;

use bytes::Bytes;
use larder_proto::limits::CHUNK_BYTES_MAX;
use larder_proto::{Error, Result, wire};
use zstd::bulk::{Compressor, Decompressor};

use crate::is_zero;

/// Higher levels gain a tenth on text, and lose a third of the speed.
const LEVEL: i32 = 1;
/// Below this, the frame costs what it saves.
const PACK_FROM_BYTES: usize = 128;
/// A chunk whose middle does not shrink is not worth a full pass.
const SAMPLE_BYTES: usize = 8 << 10;

thread_local! {
    static COMPRESSOR: RefCell<Compressor<'static>> = RefCell::new(Compressor::new(LEVEL).unwrap_or_default());
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

/// `None` if `content` is best sent as it is. Without `compress`, only zeros are packed.
pub fn pack(content: &[u8], compress: bool) -> Option<wire::Packed> {
    let length = content.len() as u32;
    if content.len() < PACK_FROM_BYTES {
        return None;
    }
    if is_zero(content) {
        return Some(wire::Packed { length, zstd: Bytes::new() });
    }
    compress.then_some(())?;
    if content.len() > 4 * SAMPLE_BYTES {
        shrunk(&content[content.len() / 2..][..SAMPLE_BYTES])?;
    }
    Some(wire::Packed { length, zstd: shrunk(content)?.into() })
}

/// Never more than one chunk's length, whatever the frame says.
pub fn unpack(packed: &wire::Packed) -> Result<Bytes> {
    let length = packed.length as usize;
    if u64::from(packed.length) > CHUNK_BYTES_MAX {
        return Err(Error::protocol("packed content is longer than a chunk"));
    }
    if packed.zstd.is_empty() {
        return Ok(vec![0; length].into());
    }
    let content = DECOMPRESSOR.with_borrow_mut(|it| it.decompress(&packed.zstd, length));
    let content = content.ok().filter(|content| content.len() == length);
    content
        .map(Bytes::from)
        .ok_or_else(|| Error::protocol("packed content is not as long as it says"))
}

fn shrunk(content: &[u8]) -> Option<Vec<u8>> {
    let packed = COMPRESSOR.with_borrow_mut(|it| it.compress(content)).ok()?;
    (packed.len() <= content.len() / 16 * 15).then_some(packed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_shrinks_is_packed_and_comes_back_whole() {
        let text = "soup of the day\n".repeat(10_000).into_bytes();
        let mut noise = vec![0; 100_000];
        fastrand::Rng::with_seed(1).fill(&mut noise);
        assert_eq!((pack(&noise, true), pack(&text, false)), (None, None));
        for (content, compress, most) in [(text, true, 1000), (vec![0; 5000], false, 0)] {
            let packed = pack(&content, compress).unwrap();
            assert!(packed.zstd.len() <= most);
            assert_eq!(unpack(&packed).unwrap(), content);
        }
    }

    #[test]
    fn frame_that_is_damaged_or_expands_too_far_is_refused() {
        let bomb = Bytes::from(zstd::bulk::compress(&vec![1; 64 << 20], LEVEL).unwrap());
        for (length, zstd) in
            [(1000, bomb.clone()), (64 << 20, bomb), (u32::MAX, Bytes::new()), (4, "soup".into())]
        {
            assert!(unpack(&wire::Packed { length, zstd }).is_err());
        }
    }
}
