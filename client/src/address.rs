//! Where a proxy listens.

use std::os::unix::ffi::OsStrExt;
use std::{env, fmt, path::PathBuf, str::FromStr};

use larder_proto::transport::is_host_and_port;
use larder_proto::{Errno, Escaped};

use crate::{Error, Result};

/// The address of a proxy, written `unix:PATH` or `HOST:PORT`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Address {
    /// The path of a Unix socket.
    Unix(PathBuf),
    /// `HOST:PORT`, with an IPv6 host in brackets.
    Tcp(String),
}

impl Address {
    /// Where a proxy listens unless told otherwise: `$XDG_RUNTIME_DIR/larder/proxy.sock`, or
    /// `/tmp/larder-UID/proxy.sock` without that variable.
    pub fn default_socket() -> Self {
        let directory = match env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from) {
            Some(runtime) if runtime.is_absolute() => runtime.join("larder"),
            _ => format!("/tmp/larder-{}", rustix::process::geteuid().as_raw()).into(),
        };
        Self::Unix(directory.join("proxy.sock"))
    }

    /// The address in `LARDER_PROXY`, or the default socket if that is unset or empty.
    pub fn from_env() -> Result<Self> {
        match env::var_os("LARDER_PROXY").filter(|text| !text.is_empty()) {
            Some(text) => Self::parse(text.as_bytes()).map_err(|error| error.about("LARDER_PROXY")),
            None => Ok(Self::default_socket()),
        }
    }

    fn parse(text: &[u8]) -> Result<Self> {
        let address = match text.trim_ascii_start().strip_prefix(b"unix:") {
            Some([]) => None,
            Some(path) => Some(Self::Unix(std::ffi::OsStr::from_bytes(path).into())),
            None => str::from_utf8(text.trim_ascii())
                .ok()
                .filter(|text| is_host_and_port(text))
                .map(|text| Self::Tcp(text.to_owned())),
        };
        address.ok_or_else(|| {
            let text = Escaped(text);
            let message = format!("\"{text}\" is not an address; write unix:PATH or HOST:PORT");
            Error::new(Errno::EINVAL, message)
        })
    }
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text.as_bytes())
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
            Self::Tcp(host_and_port) => f.write_str(host_and_port),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_print_as_they_were_written() {
        for text in ["unix:/run/a b.sock", "unix:80", "localhost:7000", "10.0.0.1:0", "[::1]:70"] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), text);
        }
        assert_eq!("unix:80".parse::<Address>().unwrap(), Address::Unix("80".into()));
    }

    #[test]
    fn other_text_is_refused_with_the_right_forms() {
        for text in ["", "unix:", "/run/a.sock", "host", ":80", "a:65536", "http://a:1", "::1:80"] {
            let error = text.parse::<Address>().unwrap_err();
            assert!(error.to_string().ends_with("write unix:PATH or HOST:PORT"), "{text}");
        }
    }
}
