//! Reads `--metadata`: a PostgreSQL URL, with TLS unless it says otherwise.
//!
//! Invariant: no error repeats the URL, which may hold a password.

use std::sync::Arc;

use larder_proto::{Errno, Error, Result};
use percent_encoding::percent_decode_str;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tokio_postgres::config::{Config, Host, SslMode};

pub(super) struct Target {
    pub config: Config,
    /// The file of `sslrootcert`. Without one, the system's authorities are trusted.
    authorities: Option<String>,
}

impl Target {
    /// One for each host. The library would wait for ever for a host that accepts and is silent.
    pub(super) fn parse_all(url: &str) -> Result<Vec<Self>> {
        let rest =
            ["postgres://", "postgresql://"].iter().find_map(|it| url.trim().strip_prefix(it));
        let rest = rest.ok_or_else(|| wrong("write postgres://USER@HOST:PORT/DATABASE"))?;
        let (user, rest) = rest.split_at(rest.find('@').map_or(0, |at| at + 1));
        // The library takes all before the first @ for the user, even a host and its parameters.
        if rest.contains('@') || user.contains(['/', '?']) {
            return Err(wrong(
                "write an @ that does not precede the host as %40, and / or ? in a password as %2F or %3F",
            ));
        }
        let (hosts, rest) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        hosts
            .split(',')
            .map(|host| Self::parse(&format!("postgres://{user}{host}{rest}")))
            .collect()
    }

    fn parse(url: &str) -> Result<Self> {
        // The library knows neither `verify-full` nor `sslrootcert`.
        let (base, query) = url.split_once('?').unwrap_or((url, ""));
        let (mut mode, mut authorities, mut rest) = (None, None, Vec::new());
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            match pair.split_once('=') {
                Some(("sslmode", value)) => mode = Some(value),
                Some(("sslrootcert", "system")) => authorities = None,
                Some(("sslrootcert", file)) => {
                    authorities = Some(percent_decode_str(file).decode_utf8_lossy().into_owned());
                }
                _ => rest.push(pair),
            }
        }
        let mut config: Config = format!("{base}?{}", rest.join("&")).parse().map_err(|_| {
            wrong("it is not a valid URL; check its parameters, and percent-encode the password")
        })?;
        if config.get_hosts().is_empty() {
            return Err(wrong("it names no host; for a socket, add ?host=/run/postgresql"));
        }
        let is_local = config.get_hosts().iter().all(|host| matches!(host, Host::Unix(_)));
        config.ssl_mode(match mode {
            Some("disable") => SslMode::Disable,
            None if is_local && config.get_hostaddrs().is_empty() => SslMode::Disable,
            None | Some("require" | "verify-full") => SslMode::Require,
            Some(_) => return Err(wrong("its sslmode must be verify-full or disable")),
        });
        if let (None, Ok(password)) = (config.get_password(), std::env::var("PGPASSWORD")) {
            config.password(password.trim_end_matches(['\r', '\n']));
        }
        Ok(Self { config, authorities })
    }

    /// For messages.
    pub(super) fn name(&self) -> String {
        let ports = self.config.get_ports();
        let place = |(at, host): (usize, &Host)| match host {
            Host::Tcp(name) => {
                format!("{name}:{}", ports.get(at).or(ports.first()).unwrap_or(&5432))
            }
            Host::Unix(folder) => folder.display().to_string(),
        };
        self.config.get_hosts().iter().enumerate().map(place).collect::<Vec<_>>().join(",")
    }

    /// Always checks the certificate and its name. Blocks.
    pub(super) fn tls(&self) -> Result<ClientConfig> {
        let mut roots = RootCertStore::empty();
        match &self.authorities {
            _ if self.config.get_ssl_mode() == SslMode::Disable => {}
            Some(file) => {
                let about = |error| Error::from(error).about(format_args!("sslrootcert {file:?}"));
                // PEM is ASCII. This drops byte order marks, and the other half of UTF-16.
                let mut text = std::fs::read(file).map_err(about)?;
                text.retain(|byte| (1..128).contains(byte));
                roots.add_parsable_certificates(CertificateDer::pem_slice_iter(&text).flatten());
                if roots.is_empty() {
                    return Err(wrong(&format!("sslrootcert {file:?} holds no PEM certificate")));
                }
            }
            None => {
                _ = roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs)
            }
        }
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let builder = ClientConfig::builder_with_provider(provider);
        let builder = builder.with_safe_default_protocol_versions().map_err(Error::protocol)?;
        Ok(builder.with_root_certificates(roots).with_no_client_auth())
    }
}

fn wrong(cause: &str) -> Error {
    Error::new(Errno::EINVAL, format!("--metadata: {cause}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tls_is_on_unless_the_url_or_a_socket_says_otherwise() {
        for (url, mode, name) in [
            ("postgres://ann@db/x", SslMode::Require, "db:5432"),
            (" postgresql://a:1,b:2/x?sslmode=verify-full\r\n", SslMode::Require, "a:1,b:2"),
            ("postgres://127.0.0.1/x?user=ann&sslmode=disable", SslMode::Disable, "127.0.0.1:5432"),
            ("postgres:///x?host=/run/postgresql", SslMode::Disable, "/run/postgresql"),
        ] {
            let targets = Target::parse_all(url).unwrap();
            let names: Vec<_> = targets.iter().map(Target::name).collect();
            assert_eq!(
                (targets[0].config.get_ssl_mode(), &*names.join(",")),
                (mode, name),
                "{url}"
            );
        }
    }

    #[test]
    fn error_names_the_cause_and_not_the_password() {
        for (url, cause) in [
            ("mysql://ann:hush@db/x", "write postgres://"),
            ("postgres://ann:hush@db:port/x", "not a valid URL"),
            ("postgres://ann:hush@db/x?sslmode=prefer", "verify-full or disable"),
            ("postgres://ann:a@hush@db/x", "%40"),
            ("postgres://db/x?password=hush&user=ann@elsewhere", "%40"),
            ("postgres://ann:hush@/x", "names no host"),
        ] {
            let error = Target::parse_all(url).err().unwrap().to_string();
            assert!(error.contains(cause) && !error.contains("hush"), "{error}");
        }
    }
}
