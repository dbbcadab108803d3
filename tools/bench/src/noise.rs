//! Seeded random bytes: incompressible, with no repeated chunk, and checkable without a copy.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bytesize::MIB;

use crate::interrupt;

#[derive(Clone, Copy)]
pub(crate) struct Noise {
    pub(crate) seed: u64,
    pub(crate) bytes: u64,
}

impl Noise {
    pub(crate) fn write(self, mut to: impl Write) -> Result<()> {
        self.each_block(|_, block| Ok(to.write_all(block)?))
    }

    pub(crate) fn write_file(self, path: &Path) -> Result<()> {
        self.write(File::create(path)?).with_context(|| format!("cannot write {}", path.display()))
    }

    pub(crate) fn to_vec(self) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(self.bytes as usize);
        self.write(&mut bytes).map(|()| bytes)
    }

    /// Fails unless `from` holds exactly these bytes.
    pub(crate) fn check(self, mut from: impl Read) -> Result<()> {
        let mut found = Vec::new();
        self.each_block(|offset, block| {
            found.clear();
            from.by_ref().take(block.len() as u64).read_to_end(&mut found)?;
            ensure!(found == block, "wrong or missing bytes in the MiB at offset {offset}");
            Ok(())
        })?;
        let extra = io::copy(&mut from.take(1), &mut io::sink())?;
        ensure!(extra == 0, "more than the expected {} bytes", self.bytes);
        Ok(())
    }

    pub(crate) fn check_file(self, path: &Path) -> Result<()> {
        let checked = File::open(path).map_err(Into::into).and_then(|file| self.check(file));
        checked.with_context(|| format!("{} is not what was sent", path.display()))
    }

    fn each_block(self, mut visit: impl FnMut(u64, &[u8]) -> Result<()>) -> Result<()> {
        let mut random = fastrand::Rng::with_seed(self.seed);
        let mut block = vec![0; MIB as usize];
        for offset in (0..self.bytes).step_by(MIB as usize) {
            interrupt::check()?;
            block.truncate(MIB.min(self.bytes - offset) as usize);
            random.fill(&mut block);
            visit(offset, &block)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn check_accepts_only_the_exact_bytes() {
        let noise = Noise { seed: 1, bytes: MIB + 5 };
        let mut bytes = Vec::new();
        noise.write(&mut bytes).unwrap();
        assert_eq!(bytes.len() as u64, noise.bytes);

        noise.check(&bytes[..]).unwrap();
        assert!(noise.check(&bytes[..bytes.len() - 1]).is_err());
        assert!(noise.check(bytes.chain(&[0][..])).is_err());
        *bytes.last_mut().unwrap() ^= 1;
        assert!(noise.check(&bytes[..]).is_err());
    }
}
