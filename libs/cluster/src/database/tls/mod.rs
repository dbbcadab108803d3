//! TLS to PostgreSQL, with libpq's settings and their meanings.
//!
//! Two defaults are stricter than libpq's: the mode is `verify-full` unless something names
//! another, and an authority file that is named must exist.

mod chain;
mod files;
mod names;
mod proof;
mod verifier;

use std::sync::Arc;

use larder_proto::{Error, Result};
use rustls::client::ResolvesClientCert;
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, SupportedProtocolVersion};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use self::files::{Authorities, OwnCertificate, Revoked};
use self::proof::Proof;
use self::verifier::{Check, Verifier};
use super::url::wrong;

/// The parameters that are read here, each with the variable that stands in for it.
pub(super) const PARAMETERS: [(&str, &str); 8] = [
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("sslsni", "PGSSLSNI"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
];
/// As `sslrootcert`, the authorities of the operating system.
const SYSTEM: &str = "system";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

pub(super) struct Settings {
    pub mode: Mode,
    /// The URL has no `sslmode`, or `require`. See [`Proof`].
    tries_full_check: bool,
    authorities: Option<String>,
    revoked: Option<String>,
    certificate: Option<String>,
    key: Option<String>,
    sends_name: bool,
    versions: Vec<&'static SupportedProtocolVersion>,
}

/// The ways to connect that the settings allow, in order.
pub(super) struct Plan {
    /// `verify-full`, ahead of a weaker mode. Once it has succeeded, nothing else is tried.
    pub full_check: Option<(Attempt, Proof)>,
    pub first: Attempt,
    pub second: Option<Attempt>,
    /// Advice for when the database refuses this side's certificate, or misses one.
    pub about_own_certificate: String,
}

pub(super) struct Attempt {
    pub mode: SslMode,
    pub tls: MakeRustlsConnect,
}

impl Settings {
    /// `setting` gives one of the [`PARAMETERS`], from the URL or else from its variable.
    pub(super) fn parse(
        setting: impl Fn(&str) -> Option<String>,
        mode_in_url: Option<&str>,
        is_socket: bool,
    ) -> Result<Self> {
        let authorities = setting("sslrootcert");
        let mode = match setting("sslmode").as_deref() {
            Some("disable") => Mode::Disable,
            Some("allow") => Mode::Allow,
            Some("prefer") => Mode::Prefer,
            Some("require") => Mode::Require,
            Some("verify-ca") => Mode::VerifyCa,
            Some("verify-full") | None => Mode::VerifyFull,
            Some(_) => {
                return Err(wrong(
                    "sslmode, or PGSSLMODE, must be disable, allow, prefer, require, verify-ca or verify-full",
                ));
            }
        };
        let mode = match mode {
            // PostgreSQL has no TLS on a Unix socket.
            _ if is_socket => Mode::Disable,
            // Anybody can get a certificate from a public authority, so only its name proves anything.
            _ if authorities.as_deref() == Some(SYSTEM) && mode_in_url != Some("disable") => {
                Mode::VerifyFull
            }
            mode => mode,
        };
        let mut versions = Vec::new();
        let oldest = minor_version(setting("ssl_min_protocol_version"))?.unwrap_or(2);
        let newest = minor_version(setting("ssl_max_protocol_version"))?.unwrap_or(3);
        for (minor, version) in [(2, &TLS12), (3, &TLS13)] {
            if (oldest..=newest).contains(&minor) {
                versions.push(version);
            }
        }
        if versions.is_empty() {
            return Err(wrong("its protocol versions must allow TLSv1.2 or TLSv1.3"));
        }
        Ok(Self {
            mode,
            tries_full_check: matches!(mode_in_url, None | Some("require"))
                && mode != Mode::VerifyFull
                && !is_socket,
            authorities,
            revoked: setting("sslcrl"),
            certificate: setting("sslcert"),
            key: setting("sslkey"),
            sends_name: setting("sslsni").is_none_or(|value| value.starts_with('1')),
            versions,
        })
    }

    fn attempt(
        &self,
        mode: SslMode,
        check: Check,
        own: Arc<dyn ResolvesClientCert>,
    ) -> Result<Attempt> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let verifier = Verifier { check, algorithms: provider.signature_verification_algorithms };
        let mut config = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&self.versions)
            .map_err(Error::protocol)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_client_cert_resolver(own);
        config.enable_sni = self.sends_name;
        Ok(Attempt { mode, tls: MakeRustlsConnect::new(config) })
    }

    /// Every mode checks the authority if there is a file of them, as libpq does.
    fn check(&self, mode: Mode) -> Result<Check> {
        let authorities = match (self.authorities.as_deref(), mode) {
            (Some(SYSTEM), _) => Some(Authorities::of_system()),
            (Some(file), _) => Some(Authorities::in_file(file)?),
            (None, Mode::VerifyFull) => Some(Authorities::of_system_and_user()),
            (None, _) => Authorities::of_user(),
        };
        let Some(authorities) = authorities else {
            if mode == Mode::VerifyCa {
                return Err(wrong(
                    "sslmode=verify-ca needs an authority; give ?sslrootcert=FILE, or put it in ~/.postgresql/root.crt",
                ));
            }
            return Ok(Check::Nothing);
        };
        let revoked = Revoked::load(self.revoked.as_deref())?;
        let authorities = authorities.without(&revoked);
        Ok(Check::Chain { authorities, revoked, needs_name: mode == Mode::VerifyFull })
    }
}

impl Plan {
    /// Reads the files that the settings name. `host` is `NAME:PORT`. Blocks.
    pub(super) fn load(settings: &Settings, host: &str) -> Result<Self> {
        let own = Arc::new(match settings.mode {
            Mode::Disable => OwnCertificate::default(),
            _ => OwnCertificate::load(settings.certificate.as_deref(), settings.key.as_deref())?,
        });
        let plain = || settings.attempt(SslMode::Disable, Check::Nothing, own.clone());
        let secure =
            |ssl_mode, mode| settings.attempt(ssl_mode, settings.check(mode)?, own.clone());
        let (first, second) = match settings.mode {
            Mode::Disable => (plain()?, None),
            Mode::Allow => (plain()?, Some(secure(SslMode::Prefer, Mode::Allow)?)),
            Mode::Prefer => (secure(SslMode::Prefer, Mode::Prefer)?, Some(plain()?)),
            mode => (secure(SslMode::Require, mode)?, None),
        };
        let mut full_check = None;
        if settings.tries_full_check {
            let proof = Proof::load(host, settings.authorities.as_deref());
            full_check = Some((secure(SslMode::Require, Mode::VerifyFull)?, proof));
        }
        Ok(Self { full_check, first, second, about_own_certificate: own.advice.clone() })
    }

    /// Whether loading it again would forget nothing.
    pub(super) fn may_be_reloaded(&self) -> bool {
        !self.full_check.as_ref().is_some_and(|(_, proof)| proof.is_unsaved())
    }
}

/// 2 for `TLSv1.2`.
fn minor_version(name: Option<String>) -> Result<Option<usize>> {
    let Some(name) = name else { return Ok(None) };
    let known = ["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"];
    match known.iter().position(|it| it.eq_ignore_ascii_case(&name)) {
        Some(minor) => Ok(Some(minor)),
        None => Err(wrong("write a protocol version as TLSv1.2 or TLSv1.3")),
    }
}
