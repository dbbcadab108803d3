//! The lines of a script, as any editor saves it: LF, CRLF or CR; UTF-8 or UTF-16; a BOM or none.
//!
//! It never waits for input beyond the line that it returns, so a program can talk to the shell
//! through a pair of pipes. Outside UTF-16, bytes pass unchanged.

use std::io::{self, BufRead, Read};

use super::Line;
use crate::failure::Failure;

const LINE_MIB_MAX: usize = 64;
const UTF8_BOM: &[u8] = b"\xef\xbb\xbf";

pub(super) struct Script<R> {
    input: io::Chain<io::Cursor<Vec<u8>>, R>,
    /// Unknown until the first two bytes have come.
    encoding: Option<Encoding>,
    line_bytes_max: usize,
}

#[derive(Clone, Copy)]
enum Encoding {
    Bytes,
    Utf16(fn([u8; 2]) -> u16),
}

impl<R: BufRead> Script<R> {
    pub(super) fn new(input: R) -> Self {
        let input = io::Cursor::default().chain(input);
        Self { input, encoding: None, line_bytes_max: LINE_MIB_MAX << 20 }
    }

    /// `None` at the end. CRLF gives an extra empty line, which the shell ignores.
    pub(super) fn next_line(&mut self) -> io::Result<Option<Line>> {
        let encoding = match self.encoding {
            Some(encoding) => encoding,
            None => self.detect()?,
        };
        let Some(raw) = self.raw_line(encoding)? else { return Ok(None) };
        if raw.len() > self.line_bytes_max {
            let message = format!("the line is over {LINE_MIB_MAX} MiB; split it, or use put");
            return Ok(Some(Err(Failure::invalid(message))));
        }
        let mut line = match encoding {
            Encoding::Bytes => Ok(raw),
            Encoding::Utf16(unit) => decode_utf16(&raw, unit),
        };
        // On any line, because scripts get joined with `cat`.
        if let Ok(line) = &mut line
            && line.starts_with(UTF8_BOM)
        {
            line.drain(..UTF8_BOM.len());
        }
        Ok(Some(line))
    }

    fn detect(&mut self) -> io::Result<Encoding> {
        let (peeked, input) = self.input.get_mut();
        input.take(2).read_to_end(peeked.get_mut())?;
        // Without a BOM, the zero half of an ASCII character gives UTF-16 away.
        let encoding = match peeked.get_ref()[..] {
            [0xff, 0xfe] | [1..=0xff, 0] => Encoding::Utf16(u16::from_le_bytes),
            [0xfe, 0xff] | [0, 1..=0xff] => Encoding::Utf16(u16::from_be_bytes),
            _ => Encoding::Bytes,
        };
        Ok(*self.encoding.insert(encoding))
    }

    /// The bytes up to the next line break, cut off just past the limit.
    fn raw_line(&mut self, encoding: Encoding) -> io::Result<Option<Vec<u8>>> {
        let mut line = Vec::new();
        let mut bytes = (&mut self.input).bytes();
        while let Some(first) = bytes.next().transpose()? {
            let (pair, width, unit) = match encoding {
                Encoding::Bytes => ([first, 0], 1, first.into()),
                Encoding::Utf16(unit) => match bytes.next().transpose()? {
                    Some(second) => ([first, second], 2, unit([first, second])),
                    None => ([first, 0], 1, 0),
                },
            };
            if unit == u16::from(b'\n') || unit == u16::from(b'\r') {
                return Ok(Some(line));
            }
            if line.len() <= self.line_bytes_max {
                line.extend_from_slice(&pair[..width]);
            }
        }
        Ok((!line.is_empty()).then_some(line))
    }
}

fn decode_utf16(raw: &[u8], unit: fn([u8; 2]) -> u16) -> Line {
    let (pairs, half) = raw.as_chunks();
    match char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>() {
        Ok(text) if half.is_empty() => Ok(text.into_bytes()),
        _ => Err(Failure::invalid("the line is not valid UTF-16; save the script as UTF-8")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(input: &[u8]) -> Vec<Option<Vec<u8>>> {
        let mut script = Script { line_bytes_max: 40, ..Script::new(input) };
        let lines = std::iter::from_fn(|| script.next_line().unwrap()).map(Result::ok);
        lines.filter(|line| line != &Some(vec![])).collect()
    }

    #[test]
    fn every_way_to_save_a_script_reads_the_same() {
        // U+010A and U+0D0A hold the bytes of a line break.
        let clean = ["ls", "write 3 é\u{10a}\u{d0a}🦀"];
        for bom in ["", "\u{feff}"] {
            for line_break in ["\n", "\r\n", "\r"] {
                let text = format!("{bom}{}", clean.join(line_break));
                let little: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big: Vec<_> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for saved in [text.as_bytes(), &little, &big] {
                    assert_eq!(lines(saved), clean.map(|line| Some(line.into())), "{saved:?}");
                }
            }
        }
    }

    #[test]
    fn bad_line_is_one_error_and_the_next_is_read() {
        let long = format!("{}\nls", "x".repeat(100));
        assert_eq!(lines(long.as_bytes()), [None, Some(b"ls".into())]);
        assert_eq!(lines(b"\xff\xfe\x00\xd8\n\0l\0s\0\n\0x"), [None, Some(b"ls".into()), None]);
    }
}
