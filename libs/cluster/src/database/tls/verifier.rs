//! Decides whether the database's certificate will do.
//!
//! rustls judges first. It follows the web's rules, and so refuses three kinds of certificate that
//! libpq takes and PostgreSQL's manual makes: one that signs itself, one of X.509 version 1, and
//! one that names its host only as its common name. Those go to [`chain`] and [`names`].
//!
//! Invariant: whatever is checked of a certificate, the peer must prove that it has its key.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, OtherError, SignatureScheme};
use x509_cert::Certificate;
use x509_cert::der::{Decode, Encode};

use super::chain::{self, Fault};
use super::files::{Authorities, Revoked};
use super::names;

#[derive(Debug)]
pub(super) struct Verifier {
    pub check: Check,
    pub algorithms: WebPkiSupportedAlgorithms,
}

#[derive(Debug)]
pub(super) enum Check {
    Nothing,
    Chain { authorities: Authorities, revoked: Revoked, needs_name: bool },
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Check::Chain { authorities, revoked, needs_name } = &self.check else {
            return Ok(ServerCertVerified::assertion());
        };
        let (own, others) = (parse(shown), chain::parse_all(intermediates));
        if let Some(found) = own.iter().chain(&others).find(|it| revoked.has(it)) {
            let subject = &found.tbs_certificate.subject;
            return Err(refuse(format!("the certificate of {subject} is revoked; replace it")));
        }
        let by_the_webs_rules = || {
            let (shown, all) = (ParsedCertificate::try_from(shown)?, self.algorithms.all);
            let anchors = &authorities.anchors;
            verify_server_cert_signed_by_trust_anchor(&shown, anchors, intermediates, now, all)?;
            if *needs_name { verify_server_name(&shown, host) } else { Ok(()) }
        };
        if by_the_webs_rules().is_ok() {
            return Ok(ServerCertVerified::assertion());
        }
        let own = own?;
        chain::verify(&own, &others, &authorities.certificates, now, self.algorithms.all)
            .map_err(|fault| refuse(explain(fault, &own, authorities)))?;
        if *needs_name && !names::matches(&own, host) {
            return Err(refuse(format!(
                "its certificate is not valid for name {:?}, but for {:?}; connect by such a name \
                 (with ?hostaddr=IP if need be), or give ?sslmode=verify-ca",
                host.to_str(),
                names::all(&own).join(", "),
            )));
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        if ParsedCertificate::try_from(shown).is_ok() {
            return crypto::verify_tls12_signature(message, shown, signed, &self.algorithms);
        }
        let own = parse(shown)?;
        let schemes = self.algorithms.mapping.iter().filter(|(it, _)| *it == signed.scheme);
        let mut algorithms = schemes.flat_map(|(_, algorithms)| *algorithms);
        if algorithms.any(|&it| chain::has_signed(&own, it, message, signed.signature())) {
            return Ok(HandshakeSignatureValid::assertion());
        }
        Err(CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        if ParsedCertificate::try_from(shown).is_ok() {
            return crypto::verify_tls13_signature(message, shown, signed, &self.algorithms);
        }
        let key = parse(shown)?.tbs_certificate.subject_public_key_info.to_der();
        let key = key.map_err(|_| CertificateError::BadEncoding)?.into();
        crypto::verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn parse(shown: &CertificateDer<'_>) -> Result<Certificate, Error> {
    Certificate::from_der(shown)
        .map_err(|error| refuse(format!("its certificate cannot be read ({error}); replace it")))
}

fn explain(fault: Fault, own: &Certificate, authorities: &Authorities) -> String {
    let (origin, own) = (&authorities.origin, &own.tbs_certificate);
    let unchecked = "?sslmode=require without a file of authorities encrypts and checks nothing";
    match fault {
        Fault::UnknownIssuer(_) if own.issuer == own.subject => format!(
            "its certificate is self-signed, and not in {origin}; \
             give a copy of it as ?sslrootcert=FILE ({unchecked})"
        ),
        Fault::UnknownIssuer(issuer) => format!(
            "its certificate comes from {issuer}, which is not in {origin}; \
             give that authority's certificate as ?sslrootcert=FILE ({unchecked})"
        ),
        Fault::Unfit(subject, cause) => format!("the certificate of {subject} {cause}"),
    }
}

fn refuse(reason: String) -> Error {
    let reason: Box<dyn std::error::Error + Send + Sync> = reason.into();
    CertificateError::Other(OtherError(Arc::from(reason))).into()
}
