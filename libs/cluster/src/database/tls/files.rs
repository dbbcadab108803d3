//! Reads the files of `sslrootcert`, `sslcrl`, `sslcert` and `sslkey`. Every function blocks.
//!
//! A file that is named must be usable. One that merely lies in `~/.postgresql` may be meant for
//! another database, so it never stops a connection that would do without it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{env, fs};

use larder_proto::{Error, Result};
use rustls::client::ResolvesClientCert;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use rustls::{RootCertStore, SignatureScheme};
use x509_cert::Certificate;
use x509_cert::crl::RevokedCert;
use x509_cert::der::{self, Any, Decode, Encode, Tag, Tagged};
use x509_cert::name::Name;

use super::chain::{is_authority, parse_all};
use crate::database::url::wrong;

/// The certificates that are trusted, in the two forms that the checks need.
#[derive(Debug)]
pub(super) struct Authorities {
    pub anchors: RootCertStore,
    pub certificates: Vec<Certificate>,
    /// For messages.
    pub origin: String,
}

/// Certificates that are revoked, by issuer. The file is trusted as it is.
#[derive(Debug, Default)]
pub(super) struct Revoked(Vec<(Name, Vec<RevokedCert>)>);

/// What this side shows when the database asks for a certificate.
#[derive(Debug, Default)]
pub(super) struct OwnCertificate {
    key: Option<Arc<CertifiedKey>>,
    /// Of a certificate that nobody has named. It is shown only where one of these is wanted.
    issuers: Option<Vec<Vec<u8>>>,
    pub advice: String,
}

impl Authorities {
    pub(super) fn in_file(file: &str) -> Result<Self> {
        let found = Self::new(&pem_in(Path::new(file), "sslrootcert")?, format!("{file:?}"));
        if found.anchors.is_empty() && found.certificates.is_empty() {
            return Err(wrong(&format!("sslrootcert {file:?} holds no PEM certificate")));
        }
        Ok(found)
    }

    pub(super) fn of_system() -> Self {
        Self::new(&rustls_native_certs::load_native_certs().certs, "the system's store".to_owned())
    }

    /// `None` if the user has no such file.
    pub(super) fn of_user() -> Option<Self> {
        let file = usual("root.crt")?;
        Some(Self::new(&pem_in(&file, "sslrootcert").unwrap_or_default(), format!("{file:?}")))
    }

    pub(super) fn of_system_and_user() -> Self {
        let mut both = Self::of_system();
        if let Some(own) = Self::of_user() {
            both.anchors.extend(own.anchors.roots);
            both.certificates.extend(own.certificates);
            both.origin = format!("{} or {}", own.origin, both.origin);
        }
        both
    }

    fn new(found: &[CertificateDer<'static>], origin: String) -> Self {
        let mut anchors = RootCertStore::empty();
        // A database's own certificate can be trusted too, and then vouches for no other.
        let may_sign = |it: &&CertificateDer| {
            Certificate::from_der(it).ok().is_none_or(|it| is_authority(&it))
        };
        anchors.add_parsable_certificates(found.iter().filter(may_sign).cloned());
        Self { anchors, certificates: parse_all(found), origin }
    }

    /// An authority in between is trusted only for as long as the one above has not revoked it.
    pub(super) fn without(self, revoked: &Revoked) -> Self {
        if !self.certificates.iter().any(|it| revoked.has(it)) {
            return self;
        }
        let valid = self.certificates.iter().filter(|it| !revoked.has(it));
        let valid: Vec<_> = valid.filter_map(|it| Some(it.to_der().ok()?.into())).collect();
        Self::new(&valid, format!("{}, or is revoked there", self.origin))
    }
}

impl Revoked {
    pub(super) fn load(named: Option<&str>) -> Result<Self> {
        match (named, usual("root.crl")) {
            (Some(file), _) => Self::in_file(Path::new(file)),
            (None, Some(file)) => Ok(Self::in_file(&file).unwrap_or_default()),
            (None, None) => Ok(Self::default()),
        }
    }

    pub(super) fn has(&self, certificate: &Certificate) -> bool {
        let shown = &certificate.tbs_certificate;
        let lists = self.0.iter().filter(|(issuer, _)| *issuer == shown.issuer);
        lists.flat_map(|(_, list)| list).any(|it| it.serial_number == shown.serial_number)
    }

    fn in_file(file: &Path) -> Result<Self> {
        let lists: Vec<CertificateRevocationListDer> = pem_in(file, "sslcrl")?;
        match lists.iter().map(|list| parse_list(list)).collect::<der::Result<Vec<_>>>() {
            Ok(lists) if !lists.is_empty() => Ok(Self(lists)),
            _ => Err(wrong(&format!("sslcrl {file:?} is not a revocation list in PEM"))),
        }
    }
}

/// The library's own type cannot read version 1, which `openssl ca -gencrl` makes by default.
fn parse_list(list: &[u8]) -> der::Result<(Name, Vec<RevokedCert>)> {
    let parts = Vec::<Any>::from_der(list)?;
    let fields: Vec<Any> = parts.first().ok_or(der::ErrorKind::Failed)?.decode_as()?;
    // The sequences are the algorithm, the issuer and, if there are any, the entries.
    let mut sequences = fields.iter().filter(|field| field.tag() == Tag::Sequence).skip(1);
    let issuer = Name::from_der(&sequences.next().ok_or(der::ErrorKind::Failed)?.to_der()?)?;
    match sequences.next() {
        Some(entries) => Ok((issuer, entries.decode_as()?)),
        None => Ok((issuer, Vec::new())),
    }
}

impl OwnCertificate {
    pub(super) fn load(certificate: Option<&str>, key: Option<&str>) -> Result<Self> {
        let lacking = |advice| Self { advice, ..Self::default() };
        let file = match (certificate.map(PathBuf::from), usual("postgresql.crt")) {
            // libpq goes on without it, and some people name such a file to that end.
            (Some(file), _) if !file.exists() => {
                return Ok(lacking(format!("sslcert {file:?} does not exist")));
            }
            (Some(file), _) | (None, Some(file)) => file,
            (None, None) => {
                let advice = "if it wants a certificate, give ?sslcert=FILE&sslkey=FILE";
                return Ok(lacking(advice.to_owned()));
            }
        };
        let key = match certified_key(&file, key) {
            Ok(key) => key,
            Err(error) if certificate.is_none() => return Ok(lacking(error.to_string())),
            Err(error) => return Err(error),
        };
        let chain = parse_all(&key.cert);
        let issuers = chain.iter().filter_map(|it| it.tbs_certificate.issuer.to_der().ok());
        Ok(Self {
            issuers: certificate.is_none().then(|| issuers.collect()),
            key: Some(Arc::new(key)),
            advice: format!(
                "check that the certificate in {file:?} is current, is signed by an authority in \
                 the database's ssl_ca_file, and has the user's name as its common name"
            ),
        })
    }
}

impl ResolvesClientCert for OwnCertificate {
    fn resolve(&self, wanted: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        let is_wanted = match &self.issuers {
            Some(issuers) if !wanted.is_empty() => issuers.iter().any(|it| wanted.contains(&&**it)),
            _ => true,
        };
        self.key.clone().filter(|_| is_wanted)
    }

    fn has_certs(&self) -> bool {
        self.key.is_some()
    }
}

/// Not by `CertifiedKey::from_der`, which refuses a certificate of version 1.
fn certified_key(file: &Path, key_file: Option<&str>) -> Result<CertifiedKey> {
    let chain: Vec<CertificateDer> = pem_in(file, "sslcert")?;
    let Some(own) = chain.first() else {
        return Err(wrong(&format!("sslcert {file:?} holds no PEM certificate")));
    };
    let Some(key_file) = key_file.map(PathBuf::from).or_else(|| usual("postgresql.key")) else {
        return Err(wrong(&format!("the certificate {file:?} has no key; give ?sslkey=FILE")));
    };
    let unusable = |cause: &str| wrong(&format!("sslkey {key_file:?} {cause}"));
    let content = read(&key_file, "sslkey")?;
    let text = ascii(&content);
    if String::from_utf8_lossy(&text).contains("ENCRYPTED") {
        return Err(unusable(
            "is encrypted; make a plain copy with `openssl pkey -in OLD -out NEW`",
        ));
    }
    let key = PrivateKeyDer::from_pem_slice(&text).or_else(|_| PrivateKeyDer::try_from(content));
    let key = key.map_err(|_| unusable("holds no private key in PEM or DER"))?;
    let key = rustls::crypto::aws_lc_rs::sign::any_supported_type(&key)
        .map_err(|_| unusable("must be ECDSA, Ed25519, or RSA of at least 2048 bits"))?;
    let certified = Certificate::from_der(own)
        .and_then(|it| it.tbs_certificate.subject_public_key_info.to_der());
    if let (Ok(certified), Some(public)) = (certified, key.public_key())
        && certified != public.as_ref()
    {
        return Err(unusable(&format!("is not the key of the certificate {file:?}")));
    }
    Ok(CertifiedKey::new(chain, key))
}

/// A file in `~/.postgresql`, if it is there.
fn usual(name: &str) -> Option<PathBuf> {
    Some(env::home_dir()?.join(".postgresql").join(name)).filter(|file| file.exists())
}

fn pem_in<T: PemObject>(file: &Path, parameter: &str) -> Result<Vec<T>> {
    Ok(T::pem_slice_iter(&ascii(&read(file, parameter)?)).flatten().collect())
}

fn read(file: &Path, parameter: &str) -> Result<Vec<u8>> {
    fs::read(file).map_err(|error| Error::from(error).about(format_args!("{parameter} {file:?}")))
}

/// PEM is ASCII. This drops byte order marks, and the other half of UTF-16.
fn ascii(text: &[u8]) -> Vec<u8> {
    text.iter().copied().filter(|byte| (1..128).contains(byte)).collect()
}
