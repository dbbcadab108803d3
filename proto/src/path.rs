//! Paths inside an export. A [`RemotePath`] cannot name anything outside it.

use std::{borrow::Borrow, fmt};

use bytes::Bytes;

use crate::limits::{NAME_BYTES_MAX, PATH_BYTES_MAX, PATH_DEPTH_MAX};
use crate::{Errno, Error, Escaped, Result};

/// Valid names joined by `/`. The root is empty.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RemotePath(Bytes);

/// One directory entry's name: 1 to 255 bytes, without `/` or NUL, and not `.` or `..`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Bytes);

impl RemotePath {
    pub fn root() -> Self {
        Self::default()
    }

    /// A place for the middle of an exchange. No entry can have it, and it is never sent.
    pub(crate) fn aside() -> Self {
        Self(Bytes::from_static(b"\0"))
    }

    /// Reads a path as a person writes it. `..` drops the name before it, as in a shell's `cd`.
    pub fn parse(text: &[u8]) -> Result<Self> {
        let mut names = Vec::new();
        for name in text.split(|&byte| byte == b'/') {
            match name {
                b"" | b"." => {}
                b".." => {
                    let outside = || Error::new(Errno::EACCES, "the path leads outside the export");
                    names.pop().ok_or_else(outside)?;
                }
                name => names.push(name),
            }
        }
        Self::checked(names.join(&b'/').into())
    }

    /// Accepts only the normal form, as the server does.
    pub fn from_wire(bytes: Bytes) -> Result<Self> {
        // Copied, because a slice of a message would keep the whole receive buffer alive.
        Self::checked(Bytes::copy_from_slice(&bytes))
    }

    fn checked(bytes: Bytes) -> Result<Self> {
        check_length(&bytes)?;
        if !bytes.is_empty() {
            bytes.split(|&byte| byte == b'/').try_for_each(check_name)?;
        }
        Ok(Self(bytes))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn to_bytes(&self) -> Bytes {
        self.0.clone()
    }

    pub fn is_root(&self) -> bool {
        self.0.is_empty()
    }

    pub fn join(&self, name: &Name) -> Result<Self> {
        self.append(&name.0)
    }

    fn append(&self, normal: &[u8]) -> Result<Self> {
        let slash: &[u8] = if self.is_root() || normal.is_empty() { b"" } else { b"/" };
        let joined = [&self.0, slash, normal].concat();
        check_length(&joined)?;
        Ok(Self(joined.into()))
    }

    /// The directory and the name in it; `None` for the root.
    pub fn split(&self) -> Option<(Self, Name)> {
        match self.0.iter().rposition(|&byte| byte == b'/') {
            Some(at) => Some((Self(self.0.slice(..at)), Name(self.0.slice(at + 1..)))),
            None if self.is_root() => None,
            None => Some((Self::root(), Name(self.0.clone()))),
        }
    }

    pub fn parent(&self) -> Option<Self> {
        self.split().map(|(parent, _)| parent)
    }

    /// This path, then its parent, and so on up to the root.
    pub fn ancestors(&self) -> impl Iterator<Item = Self> + use<> {
        std::iter::successors(Some(self.clone()), Self::parent)
    }

    /// Whether this is `top` or lies below it.
    pub fn is_within(&self, top: &Self) -> bool {
        self.below(top).is_some()
    }

    /// Where this path is once `from` has become `to`; `None` if it is not within `from`.
    pub fn moved(&self, from: &Self, to: &Self) -> Option<Result<Self>> {
        self.below(from).map(|rest| to.append(rest))
    }

    fn below(&self, top: &Self) -> Option<&[u8]> {
        match self.0.strip_prefix(top.as_bytes())? {
            rest if top.is_root() || rest.is_empty() => Some(rest),
            rest => rest.strip_prefix(b"/"),
        }
    }
}

impl Name {
    pub fn new(bytes: &[u8]) -> Result<Self> {
        check_name(bytes)?;
        Ok(Self(Bytes::copy_from_slice(bytes)))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn to_bytes(&self) -> Bytes {
        self.0.clone()
    }
}

fn check_length(path: &[u8]) -> Result<()> {
    if path.len() > PATH_BYTES_MAX {
        return Err(Errno::ENAMETOOLONG.into());
    }
    let slashes = || path.iter().filter(|&&byte| byte == b'/').count();
    if path.len() > 2 * PATH_DEPTH_MAX && slashes() >= PATH_DEPTH_MAX {
        return Err(Error::new(
            Errno::ENAMETOOLONG,
            format!("a path has at most {PATH_DEPTH_MAX} names"),
        ));
    }
    Ok(())
}

fn check_name(name: &[u8]) -> Result<()> {
    if name.len() > NAME_BYTES_MAX {
        return Err(Errno::ENAMETOOLONG.into());
    }
    if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
        return Err(Error::new(
            Errno::EINVAL,
            format!("\"{}\" is not a valid name", Escaped(name)),
        ));
    }
    Ok(())
}

impl Borrow<[u8]> for RemotePath {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for RemotePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_root() { f.write_str("/") } else { Escaped(&self.0).fmt(f) }
    }
}

impl fmt::Debug for RemotePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", Escaped(&self.0))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn path(text: &str) -> RemotePath {
        RemotePath::parse(text.as_bytes()).unwrap()
    }

    #[test]
    fn paths_as_people_write_them_are_normalised() {
        for (text, normal) in [("/", ""), ("/a//b/", "a/b"), ("./a/../b", "b"), ("a/..", "")] {
            assert_eq!(path(text).as_bytes(), normal.as_bytes());
        }
    }

    #[test]
    fn bad_paths_get_the_errno_of_a_local_file() {
        let cases = [
            ("..".to_owned(), Errno::EACCES),
            ("a/../../b".to_owned(), Errno::EACCES),
            ("a\0b".to_owned(), Errno::EINVAL),
            ("x".repeat(256), Errno::ENAMETOOLONG),
            ("x/".repeat(2049), Errno::ENAMETOOLONG),
            ("x/".repeat(1025), Errno::ENAMETOOLONG),
        ];
        for (text, errno) in cases {
            assert_eq!(RemotePath::parse(text.as_bytes()).unwrap_err().errno(), errno);
        }
    }

    #[test]
    fn within_and_moved_respect_name_boundaries() {
        assert!(path("a/b").is_within(&path("a")) && path("a").is_within(&path("")));
        assert!(!path("ab").is_within(&path("a")));
        assert_eq!(path("a/b").moved(&path("a"), &path("x/y")), Some(Ok(path("x/y/b"))));
        assert_eq!(path("a").moved(&path("a"), &path("x")), Some(Ok(path("x"))));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn the_wire_accepts_exactly_the_normal_form(text in "[a./]{0,8}") {
            let normal = RemotePath::parse(text.as_bytes()).is_ok_and(|p| p.as_bytes() == text.as_bytes());
            prop_assert_eq!(RemotePath::from_wire(text.into()).is_ok(), normal);
        }
    }
}
