//! What must hold for any bytes that are read as a path, a name or an id, or are shown as text.
//! The fuzzer shares these checks.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use larder_proto::limits::{NAME_BYTES_MAX, PATH_BYTES_MAX, PATH_DEPTH_MAX};
use larder_proto::{ConflictId, Escaped, Name, RemotePath, sanitize};

pub(crate) fn path(bytes: &[u8]) {
    let (parsed, strict) = (RemotePath::parse(bytes), RemotePath::from_wire(bytes.to_vec().into()));
    assert_eq!(strict.is_ok(), parsed.as_ref().is_ok_and(|path| path.as_bytes() == bytes));
    assert_eq!(Name::new(bytes).is_ok(), strict.is_ok_and(|path| check_confined(&path) == 1));
    let Ok(path) = parsed else { return };
    assert_eq!(path.ancestors().count(), check_confined(&path) + 1);
    assert_eq!(RemotePath::from_wire(path.to_bytes()).as_ref(), Ok(&path));
    if let Some((parent, name)) = path.split() {
        assert_eq!(parent.join(&name).as_ref(), Ok(&path));
        assert!(path.is_within(&parent) && !parent.is_within(&path));
        if let Some(Ok(moved)) = path.moved(&parent, &path) {
            assert_eq!(check_confined(&moved), check_confined(&path) + 1);
        }
    }
}

/// Checks, by the standard library's reading, that `path` only descends. Returns how far.
pub(crate) fn check_confined(path: &RemotePath) -> usize {
    let bytes = path.as_bytes();
    assert!(bytes.len() <= PATH_BYTES_MAX && !bytes.contains(&0));
    let names = Path::new(OsStr::from_bytes(bytes)).components().map(|component| match component {
        Component::Normal(name) if name.len() <= NAME_BYTES_MAX => name.as_bytes(),
        other => panic!("{other:?} in {path:?}"),
    });
    let names: Vec<_> = names.collect();
    assert_eq!(names.join(&b'/'), bytes);
    assert!(names.len() <= PATH_DEPTH_MAX);
    names.len()
}

pub(crate) fn conflict_id(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    match text.parse::<ConflictId>() {
        Ok(id) => assert_eq!(id.to_string(), text.trim().to_ascii_lowercase()),
        Err(error) => assert!(error.to_string().len() < 512),
    }
}

pub(crate) fn escaping(bytes: &[u8]) {
    let shown = Escaped(bytes).to_string();
    let cleaned = sanitize(&String::from_utf8_lossy(bytes));
    for text in [&shown, &cleaned] {
        let is_harmful = |c: char| c.is_control() || "\u{2028}\u{2029}\u{202e}\u{2067}".contains(c);
        assert!(!text.contains(is_harmful), "{text:?}");
        assert_eq!(&sanitize(text), text);
    }
    assert_eq!(unescape(&shown), bytes, "no two names are shown alike");
}

fn unescape(mut shown: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let Some((plain, escape)) = shown.split_once('\\') {
        bytes.extend(plain.bytes());
        let (letter, rest) = escape.split_at(1);
        shown = rest;
        match letter {
            "\\" => bytes.push(b'\\'),
            "n" => bytes.push(b'\n'),
            "r" => bytes.push(b'\r'),
            "t" => bytes.push(b'\t'),
            "x" => {
                bytes.push(u8::from_str_radix(&rest[..2], 16).unwrap());
                shown = &rest[2..];
            }
            "u" => {
                let (digits, after) = rest[1..].split_once('}').unwrap();
                let c = char::from_u32(u32::from_str_radix(digits, 16).unwrap()).unwrap();
                bytes.extend(c.to_string().bytes());
                shown = after;
            }
            other => panic!("unknown escape {other}"),
        }
    }
    [&bytes, shown.as_bytes()].concat()
}
