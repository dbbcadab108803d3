//! Extended attributes. They are few and short, so they travel and are cached with the other attributes.
//!
//! Invariant: every name is in the `user.` namespace, whichever side has sent it.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;

use crate::limits::{NAME_BYTES_MAX, XATTR_BYTES_MAX};
use crate::{Errno, Error, Escaped, Result, wire};

const NAMESPACE: &[u8] = b"user.";
/// What ext4 needs for one at most, besides its name and value.
const OVERHEAD_BYTES: usize = 24;
/// Enough to remove all that an entry has, and set as many others.
const CHANGES_BYTES_MAX: usize = 2 * XATTR_BYTES_MAX;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct XattrName(Bytes);

/// Those of one entry. Most have none, which takes one word.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Xattrs(Option<Arc<BTreeMap<XattrName, Bytes>>>);

/// A value to set for each name, or `None` to remove it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct XattrChanges(BTreeMap<XattrName, Option<Bytes>>);

impl XattrName {
    pub fn new(name: &[u8]) -> Result<Self> {
        let (errno, cause) = match name.strip_prefix(NAMESPACE) {
            None => (Errno::EOPNOTSUPP, "only extended attributes in \"user.\" are supported"),
            Some(rest) if rest.is_empty() || rest.contains(&0) || name.len() > NAME_BYTES_MAX => {
                (Errno::EINVAL, "not a valid name for an extended attribute")
            }
            Some(_) => return Ok(Self(Bytes::copy_from_slice(name))),
        };
        Err(Error::new(errno, cause).about(Escaped(&name[..name.len().min(NAME_BYTES_MAX)])))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    fn cost_with(&self, value: Option<&Bytes>) -> usize {
        OVERHEAD_BYTES + self.0.len() + value.map_or(0, Bytes::len)
    }
}

impl fmt::Debug for XattrName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", Escaped(&self.0))
    }
}

impl Xattrs {
    pub fn get(&self, name: &XattrName) -> Option<&Bytes> {
        self.0.as_ref()?.get(name)
    }

    /// By name.
    pub fn iter(&self) -> impl Iterator<Item = (&XattrName, &Bytes)> {
        self.0.iter().flat_map(|values| values.iter())
    }

    /// What no longer fits is left out.
    pub fn apply(&mut self, changes: &XattrChanges) {
        if !changes.is_empty() {
            *self = self.with(changes).map(|(name, value)| (name.clone(), value.clone())).collect();
        }
    }

    pub fn check_room_for(&self, changes: &XattrChanges) -> Result<()> {
        let bytes: usize =
            self.with(changes).map(|(name, value)| name.cost_with(Some(value))).sum();
        if bytes > XATTR_BYTES_MAX { Err(too_large()) } else { Ok(()) }
    }

    fn with<'a>(
        &'a self,
        changes: &'a XattrChanges,
    ) -> impl Iterator<Item = (&'a XattrName, &'a Bytes)> {
        let kept = self.iter().filter(|(name, _)| !changes.0.contains_key(name));
        kept.chain(changes.iter().filter_map(|(name, value)| Some((name, value?))))
    }
}

/// Takes each that still fits.
impl FromIterator<(XattrName, Bytes)> for Xattrs {
    fn from_iter<T: IntoIterator<Item = (XattrName, Bytes)>>(all: T) -> Self {
        let (mut values, mut room) = (BTreeMap::new(), XATTR_BYTES_MAX);
        for (name, value) in all {
            if let Some(left) = room.checked_sub(name.cost_with(Some(&value))) {
                room = left;
                // Copied, because a slice of a message would keep all of that alive.
                values.insert(name, Bytes::copy_from_slice(&value));
            }
        }
        Self((!values.is_empty()).then(|| values.into()))
    }
}

impl XattrChanges {
    pub fn of(name: XattrName, value: Option<&[u8]>) -> Result<Self> {
        let value = value.map(Bytes::copy_from_slice);
        if name.cost_with(value.as_ref()) > XATTR_BYTES_MAX {
            return Err(too_large());
        }
        Ok(Self([(name, value)].into()))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Removals first, since they make room.
    pub fn iter(&self) -> impl Iterator<Item = (&XattrName, Option<&Bytes>)> {
        let all = self.0.iter().map(|(name, value)| (name, value.as_ref()));
        all.clone().filter(|(_, value)| value.is_none()).chain(all.filter(|it| it.1.is_some()))
    }

    /// Leaves out the removals of names that are not among `present`.
    pub fn prune(&mut self, present: &Xattrs) {
        self.0.retain(|name, value| value.is_some() || present.get(name).is_some());
    }

    /// About what they take on the link.
    pub fn bytes(&self) -> usize {
        self.iter().map(|(name, value)| name.cost_with(value)).sum()
    }

    /// These followed by `later`. `None` if that is too much for one update.
    pub(crate) fn then(&self, later: &Self) -> Option<Self> {
        let both = Self(self.0.clone().into_iter().chain(later.0.clone()).collect());
        (both.bytes() <= CHANGES_BYTES_MAX).then_some(both)
    }
}

impl From<Vec<wire::Xattr>> for Xattrs {
    fn from(sent: Vec<wire::Xattr>) -> Self {
        let checked = |it: wire::Xattr| Some((XattrName::new(&it.name).ok()?, it.value?));
        sent.into_iter().filter_map(checked).collect()
    }
}

impl From<Xattrs> for Vec<wire::Xattr> {
    fn from(xattrs: Xattrs) -> Self {
        xattrs.iter().map(|(name, value)| to_wire(name, Some(value))).collect()
    }
}

impl TryFrom<Vec<wire::Xattr>> for XattrChanges {
    type Error = Error;

    fn try_from(sent: Vec<wire::Xattr>) -> Result<Self> {
        let (mut changes, mut bytes) = (Self::default(), 0);
        for wire::Xattr { name, value } in sent {
            let one = Self::of(XattrName::new(&name)?, value.as_deref())?;
            bytes += one.bytes();
            if bytes > CHANGES_BYTES_MAX {
                return Err(too_large());
            }
            changes.0.extend(one.0);
        }
        Ok(changes)
    }
}

impl From<XattrChanges> for Vec<wire::Xattr> {
    fn from(changes: XattrChanges) -> Self {
        changes.iter().map(|(name, value)| to_wire(name, value)).collect()
    }
}

fn to_wire(name: &XattrName, value: Option<&Bytes>) -> wire::Xattr {
    wire::Xattr { name: name.0.clone(), value: value.cloned() }
}

fn too_large() -> Error {
    let message =
        format!("the extended attributes of an entry take at most {XATTR_BYTES_MAX} bytes");
    Error::new(Errno::E2BIG, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sent(name: &str, bytes: usize) -> wire::Xattr {
        wire::Xattr { name: name.to_owned().into(), value: Some(vec![7; bytes].into()) }
    }

    #[test]
    fn other_namespaces_are_refused_in_a_change_and_dropped_from_an_answer() {
        for name in
            ["security.capability", "trusted.x", "system.posix_acl_access", "user", "User.x"]
        {
            let error = XattrChanges::try_from(vec![sent(name, 1)]).unwrap_err();
            assert_eq!(error.errno(), Errno::EOPNOTSUPP, "{name}");
            assert_eq!(Xattrs::from(vec![sent(name, 1)]), Xattrs::default(), "{name}");
        }
    }

    #[test]
    fn replaced_value_makes_room_for_its_successor() {
        let full = Xattrs::from(vec![sent("user.a", XATTR_BYTES_MAX - OVERHEAD_BYTES - 6)]);
        assert_eq!(full.iter().count(), 1);
        let check = |name, bytes| full.check_room_for(&vec![sent(name, bytes)].try_into().unwrap());
        assert_eq!(check("user.a", 3000), Ok(()));
        assert_eq!(check("user.b", 0), Err(too_large()));
    }
}
