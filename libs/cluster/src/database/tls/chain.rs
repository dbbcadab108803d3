//! Follows a certificate to a trusted one, for the certificates that rustls will not judge.
//!
//! It refuses what it does not understand, name constraints included, since it would not enforce them.

use rustls::pki_types::{CertificateDer, SignatureVerificationAlgorithm, UnixTime};
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::oid::db::rfc5280::ID_KP_SERVER_AUTH;
use x509_cert::der::{Decode, Encode, EncodeValue};
use x509_cert::ext::pkix::{
    BasicConstraints, CertificatePolicies, ExtendedKeyUsage, KeyUsage, NameConstraints,
    SubjectAltName,
};
use x509_cert::name::Name;
use x509_cert::spki::AlgorithmIdentifierOwned;
use x509_cert::{Certificate, Version};

/// Authorities above a certificate. Real chains have two or three.
const ISSUERS_MAX: usize = 8;

type Algorithm = &'static dyn SignatureVerificationAlgorithm;

pub(super) enum Fault {
    UnknownIssuer(Name),
    /// Whose certificate, and the rest of a sentence about it.
    Unfit(Name, String),
}

/// Leaves out those that cannot be read.
pub(super) fn parse_all(certificates: &[CertificateDer<'_>]) -> Vec<Certificate> {
    certificates.iter().filter_map(|it| Certificate::from_der(it).ok()).collect()
}

pub(super) fn verify(
    own: &Certificate,
    intermediates: &[Certificate],
    trusted: &[Certificate],
    now: UnixTime,
    algorithms: &[Algorithm],
) -> Result<(), Fault> {
    let unfit = |it: &Certificate, cause| Fault::Unfit(it.tbs_certificate.subject.clone(), cause);
    check_usable(own, now).map_err(|cause| unfit(own, cause))?;
    let mut current = own;
    for below in 0..ISSUERS_MAX {
        if trusted.contains(current) {
            return Ok(());
        }
        let mut fault = Fault::UnknownIssuer(current.tbs_certificate.issuer.clone());
        let mut next = None;
        // An authority that was renewed may be there twice, once expired.
        for issuer in trusted.iter().chain(intermediates) {
            if issuer == current || !has_issued(issuer, current, algorithms) {
                continue;
            }
            let is_trusted = trusted.contains(issuer);
            match check_usable(issuer, now).and(check_authority(issuer, below, is_trusted)) {
                Ok(()) => {
                    next = Some(issuer);
                    break;
                }
                Err(cause) => fault = unfit(issuer, cause),
            }
        }
        current = next.ok_or(fault)?;
    }
    Err(unfit(own, format!("has {ISSUERS_MAX} or more authorities above it")))
}

/// Whether the key in `signer` has made `signature` with `algorithm`.
pub(super) fn has_signed(
    signer: &Certificate,
    algorithm: Algorithm,
    message: &[u8],
    signature: &[u8],
) -> bool {
    let info = &signer.tbs_certificate.subject_public_key_info;
    let Some(key) = info.subject_public_key.as_bytes() else { return false };
    is_identifier(&info.algorithm, &algorithm.public_key_alg_id())
        && algorithm.verify_signature(key, message, signature).is_ok()
}

fn has_issued(issuer: &Certificate, issued: &Certificate, algorithms: &[Algorithm]) -> bool {
    let content = &issued.tbs_certificate;
    if issuer.tbs_certificate.subject != content.issuer {
        return false;
    }
    let (Ok(message), Some(signature)) = (content.to_der(), issued.signature.as_bytes()) else {
        return false;
    };
    algorithms.iter().any(|&algorithm| {
        is_identifier(&content.signature, &algorithm.signature_alg_id())
            && has_signed(issuer, algorithm, &message, signature)
    })
}

fn is_identifier(identifier: &AlgorithmIdentifierOwned, expected: &[u8]) -> bool {
    let mut encoded = Vec::new();
    identifier.encode_value(&mut encoded).is_ok() && encoded == expected
}

/// What holds for every certificate of a chain.
fn check_usable(certificate: &Certificate, now: UnixTime) -> Result<(), String> {
    let content = &certificate.tbs_certificate;
    let (from, until) = (content.validity.not_before, content.validity.not_after);
    if now.as_secs() < from.to_unix_duration().as_secs() {
        return Err(format!("is not valid before {from}; check this machine's clock"));
    }
    if now.as_secs() > until.to_unix_duration().as_secs() {
        return Err(format!("expired at {until}; renew it"));
    }
    let understood = [
        BasicConstraints::OID,
        KeyUsage::OID,
        ExtendedKeyUsage::OID,
        SubjectAltName::OID,
        CertificatePolicies::OID,
    ];
    for extension in content.extensions.iter().flatten() {
        let id = extension.extn_id;
        if id == NameConstraints::OID {
            return Err("limits the names below it, so the database's certificate must have its \
                        host as an allowed subjectAltName"
                .to_owned());
        }
        if extension.critical && !understood.contains(&id) {
            return Err(format!("has the unknown critical extension {id}; make one without it"));
        }
    }
    match content.get::<ExtendedKeyUsage>() {
        Ok(None) => Ok(()),
        Ok(Some((_, usage))) if usage.0.contains(&ID_KP_SERVER_AUTH) => Ok(()),
        _ => Err("is not for servers; make one with extendedKeyUsage=serverAuth".to_owned()),
    }
}

/// Whether a trusted certificate may sign others.
pub(super) fn is_authority(trusted: &Certificate) -> bool {
    check_authority(trusted, 0, true).is_ok()
}

/// `below` counts the authorities between this one and the database.
fn check_authority(issuer: &Certificate, below: usize, is_trusted: bool) -> Result<(), String> {
    let content = &issuer.tbs_certificate;
    let is_authority = match content.get::<BasicConstraints>() {
        Ok(Some((_, limits))) => {
            limits.ca && limits.path_len_constraint.is_none_or(|most| below <= usize::from(most))
        }
        // Version 1 has no way to say so.
        Ok(None) => {
            is_trusted && content.version == Version::V1 && content.issuer == content.subject
        }
        Err(_) => false,
    };
    let may_sign = match content.get::<KeyUsage>() {
        Ok(usage) => usage.is_none_or(|(_, usage)| usage.key_cert_sign()),
        Err(_) => false,
    };
    if is_authority && may_sign {
        return Ok(());
    }
    Err("may not sign this chain; get the database's certificate from an authority".to_owned())
}
