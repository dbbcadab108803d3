//! Shows arbitrary bytes as text that cannot drive a terminal or forge a log line.

use std::fmt::{self, Write};

/// Displays bytes with control characters, direction overrides and invalid UTF-8 escaped.
#[derive(Clone, Copy)]
pub struct Escaped<'a>(pub &'a [u8]);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for part in self.0.utf8_chunks() {
            for c in part.valid().chars() {
                match c {
                    '\\' => f.write_str("\\\\")?,
                    c => write_visible(f, c)?,
                }
            }
            for byte in part.invalid() {
                write!(f, "\\x{byte:02x}")?;
            }
        }
        Ok(())
    }
}

/// Escapes control characters but not backslashes, so that text escaped once passes unchanged.
pub fn sanitize(text: &str) -> String {
    let mut clean = String::with_capacity(text.len());
    for c in text.chars() {
        // Writing to a String cannot fail.
        let _ = write_visible(&mut clean, c);
    }
    clean
}

fn write_visible(out: &mut impl Write, c: char) -> fmt::Result {
    match c {
        '\n' => out.write_str("\\n"),
        '\r' => out.write_str("\\r"),
        '\t' => out.write_str("\\t"),
        c if c.is_ascii_control() => write!(out, "\\x{:02x}", u32::from(c)),
        '\u{80}'..='\u{9f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
            write!(out, "{}", c.escape_unicode())
        }
        c => out.write_char(c),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_printable_text_passes() {
        let cases: [(&[u8], &str); 6] = [
            ("café".as_bytes(), "café"),
            (b"caf\xe9", "caf\\xe9"),
            (b"a\nb", "a\\nb"),
            (b"\x1b[31m", "\\x1b[31m"),
            (b"a\\n", "a\\\\n"),
            ("\u{202e}\u{9b}".as_bytes(), "\\u{202e}\\u{9b}"),
        ];
        for (bytes, shown) in cases {
            assert_eq!(Escaped(bytes).to_string(), shown);
            assert_eq!(sanitize(shown), shown);
        }
    }
}
