//! What must hold for any input to the shell. Property tests and the fuzzer both check it.

use std::io::{BufRead, BufReader, SeekFrom};

use larder_proto::sanitize;

use super::Line;
use super::parse::{Request, parse};
use super::script::Script;

/// Panics if `input`, as a script, as a line or as a word, is read wrongly.
pub fn check_shell(input: &[u8]) {
    let script = lines(input);
    assert_eq!(lines(BufReader::with_capacity(1, input)), script, "a slow pipe reads the same");
    for line in script.iter().flatten() {
        assert!(!line.contains(&b'\n') && !line.contains(&b'\r'));
        check_line(line);
    }
    let text = String::from_utf8_lossy(input);
    check_encodings(&text);
    let line = format!("write 3 {}", serde_json::Value::from(&*text));
    assert_eq!(parse(line.as_bytes()), Ok(Some(Request::Write(3, text.as_bytes().into()))));
}

fn check_line(line: &[u8]) {
    let parsed = parse(line);
    assert_eq!(parse(&[b" \t", line, b" "].concat()), parsed, "spaces around a line mean nothing");
    match &parsed {
        Ok(Some(Request::Seek(_, SeekFrom::Start(at)))) => assert!(i64::try_from(*at).is_ok()),
        Ok(Some(Request::Open(path, ..) | Request::Rm(path) | Request::Mv(_, path))) => {
            assert!(!path.as_os_str().is_empty(), "the empty path would be the root");
        }
        Ok(_) => {}
        Err(failure) => {
            let message = failure.to_string();
            assert_eq!(sanitize(&message), message, "a reply is one line of plain text");
            assert!(message.len() < 512, "{message}");
        }
    }
    if parsed.is_ok() {
        assert_eq!(parse(&[line, b" # why"].concat()), parsed, "a comment changes nothing");
    }
}

fn check_encodings(text: &str) {
    let marked = format!("\u{feff}{text}");
    let expected = lines(marked.as_bytes());
    for bytes_of in [u16::to_le_bytes, u16::to_be_bytes] {
        let saved: Vec<_> = marked.encode_utf16().flat_map(bytes_of).collect();
        assert_eq!(lines(&saved[..]), expected, "UTF-16 reads as UTF-8 does");
    }
}

fn lines(input: impl BufRead) -> Vec<Line> {
    let mut script = Script::new(input);
    std::iter::from_fn(|| script.next_line().expect("memory can be read")).collect()
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::select;
    use proptest::test_runner::RngSeed;

    use super::super::parse::{COMMANDS, name};
    use super::*;

    fn line() -> impl Strategy<Value = String> {
        let word = prop_oneof![
            4 => "-?[0-9]{1,2}",
            2 => r"-?[0-9]{0,21}(\.[0-9])?(|B|KiB|EiB)",
            2 => r"r|w\+|wx|ab|set|cur|end|exclusive|if-unchanged|#",
            2 => r#""([a #]|\\[n"\\x]|\\u(0000|001b|d800))*"?"#,
            1 => "(?s).{0,80}",
        ];
        (select(COMMANDS.map(|(usage, _)| name(usage)).to_vec()), vec(word, 0..4))
            .prop_map(|(command, words)| format!("{command} {}", words.join(" ")))
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn script_of_plausible_lines_is_read_soundly(lines in vec(line(), 0..8), end in "\n|\r\n|\r") {
            check_shell(lines.join(&end).as_bytes());
        }

        #[test]
        fn script_in_a_broken_encoding_is_read_soundly(
            input in vec(select(b"\0\0\n\r\xff\xfe\xef\xbb\xbf\xd8\xdcls \""), 0..24),
        ) {
            check_shell(&input);
        }

        #[test]
        fn numbers_are_read_exactly(fd: i64, offset: i64, size: u64) {
            let seek = Request::Seek(fd, SeekFrom::Current(offset));
            prop_assert_eq!(parse(format!("seek {fd} {offset} cur").as_bytes()), Ok(Some(seek)));
            let truncate = Request::Truncate(fd, size);
            prop_assert_eq!(parse(format!("truncate {fd} {size}").as_bytes()), Ok(Some(truncate)));
        }
    }
}
