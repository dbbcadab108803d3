//! `[USER@]HOST:PATH`, as scp and rsync read it.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;

use larder_proto::Escaped;
use larder_proto::limits::PATH_BYTES_MAX;

const FORM: &str = "write [USER@]HOST:PATH, such as me@example.org:src";

#[derive(Clone, Debug, PartialEq)]
pub struct Target {
    /// As it was written.
    text: Vec<u8>,
    /// `[USER@]HOST`, for ssh.
    pub(crate) destination: String,
    pub(crate) path: Vec<u8>,
}

impl Target {
    pub fn parse(text: &OsStr) -> Result<Self, String> {
        let text = text.as_bytes();
        let mut is_in_brackets = false;
        let ends_host = |&byte: &u8| {
            is_in_brackets = byte == b'[' || (is_in_brackets && byte != b']');
            byte == b':' && !is_in_brackets
        };
        let colon = text.iter().position(ends_host).ok_or(FORM)?;
        let (login, path) = (str::from_utf8(&text[..colon]).map_err(|_| FORM)?, &text[colon + 1..]);
        if login == "ssh" && path.starts_with(b"//") {
            return Err(format!("{FORM}; for a port, add --ssh 'ssh -p PORT'"));
        }
        if path.len() > PATH_BYTES_MAX {
            return Err(format!("a path has at most {PATH_BYTES_MAX} bytes"));
        }
        let (user, host) = login.rsplit_once('@').map_or((None, login), |it| (Some(it.0), it.1));
        let host = host.strip_prefix('[').and_then(|it| it.strip_suffix(']')).unwrap_or(host);
        check("host", host, ":%")?;
        let destination = match user {
            Some(user) => check("user", user, "@\\").map(|()| format!("{user}@{host}"))?,
            None => host.to_owned(),
        };
        Ok(Self { text: text.to_vec(), destination, path: path.to_vec() })
    }

    pub fn as_os_str(&self) -> &OsStr {
        OsStr::from_bytes(&self.text)
    }
}

/// ssh may put a name into a shell command, as with `ProxyCommand nc %h %p`, and it reads one that
/// starts with `-` as an option.
fn check(what: &str, name: &str, also: &str) -> Result<(), String> {
    let is_plain = |c: char| c.is_alphanumeric() || "-._+".contains(c) || also.contains(c);
    if name.is_empty() {
        return Err(FORM.to_owned());
    }
    if name.starts_with('-') || name.ends_with('\\') || !name.chars().all(is_plain) {
        let name = Escaped(name.as_bytes());
        return Err(format!(
            "\"{name}\" is not a plain {what} name; if it is right, give it a Host alias in ~/.ssh/config"
        ));
    }
    Ok(())
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Escaped(&self.text).fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_are_those_that_scp_would_see() {
        for (text, destination, path) in [
            ("host:", "host", ""),
            ("me@host:src/a:b@c", "me@host", "src/a:b@c"),
            ("me@corp.example@host:/", "me@corp.example@host", "/"),
            ("me@[fe80::1%eth0]:-x $(y)", "me@fe80::1%eth0", "-x $(y)"),
        ] {
            let target = Target::parse(text.as_ref()).unwrap();
            assert_eq!((&*target.destination, &*target.path), (destination, path.as_bytes()));
        }
    }

    #[test]
    fn names_that_ssh_could_run_or_take_for_options_are_refused() {
        let names =
            ["", "-oProxyCommand=x", "$(x)", "`x`", "a b", "a;b", "a'b", "a\"b", "a\nb", "a/b"];
        for text in names
            .iter()
            .flat_map(|it| [format!("{it}:p"), format!("{it}@h:p"), format!("u@{it}:p")])
        {
            assert!(Target::parse(text.as_ref()).is_err(), "{text:?}");
        }
        assert!(Target::parse("ssh://host/path".as_ref()).unwrap_err().contains("ssh -p"));
    }
}
