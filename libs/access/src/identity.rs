//! A listener's key and self-signed certificate. No authority vouches for it: a ticket does.

use std::sync::{Arc, LazyLock};

use larder_proto::{Errno, Error, Result};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, ServerConfig, SignatureScheme,
};
use sha2::{Digest, Sha256};

/// In every certificate, for TLS clients that insist on checking a name.
pub(crate) const SERVER_NAME: &str = "larder";

static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(rustls::crypto::aws_lc_rs::default_provider()));

#[derive(Clone)]
pub struct Identity {
    certificate: CertificateDer<'static>,
    /// The certificate, then the key.
    pem: String,
}

/// The SHA-256 of a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fingerprint(pub [u8; 32]);

impl Identity {
    pub fn generate() -> Result<Self> {
        let made =
            rcgen::generate_simple_self_signed([SERVER_NAME.to_owned()]).map_err(unusable)?;
        Self::from_pem(made.cert.pem() + &made.signing_key.serialize_pem())
    }

    pub fn from_pem(pem: String) -> Result<Self> {
        let certificate = CertificateDer::from_pem_slice(pem.as_bytes());
        Ok(Self { certificate: certificate.map_err(|_| unusable("it has no certificate"))?, pem })
    }

    pub fn secret_pem(&self) -> &str {
        &self.pem
    }

    pub fn certificate_pem(&self) -> String {
        let text = data_encoding::BASE64.encode(&self.certificate);
        let lines: Vec<_> = text.as_bytes().chunks(64).map(String::from_utf8_lossy).collect();
        format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----", lines.join("\n"))
    }

    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of(&self.certificate)
    }

    /// `protocol` is the one to agree on, such as `h2`.
    pub(crate) fn server_config(&self, protocol: &str) -> Result<Arc<ServerConfig>> {
        let key = PrivateKeyDer::from_pem_slice(self.pem.as_bytes());
        let key = key.map_err(|_| unusable("it has no key"))?;
        let mut config = ServerConfig::builder_with_provider(PROVIDER.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .and_then(|config| {
                config.with_no_client_auth().with_single_cert(vec![self.certificate.clone()], key)
            })
            .map_err(unusable)?;
        config.alpn_protocols = vec![protocol.into()];
        // Connections last for days, and resuming one would save nothing that matters.
        config.send_tls13_tickets = 0;
        Ok(Arc::new(config))
    }
}

impl Fingerprint {
    fn of(certificate: &CertificateDer) -> Self {
        Self(Sha256::digest(certificate).into())
    }

    /// Trusts the certificate with this fingerprint, and no other.
    pub(crate) fn client_config(self) -> Result<Arc<ClientConfig>> {
        let mut config = ClientConfig::builder_with_provider(PROVIDER.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(unusable)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(self))
            .with_no_client_auth();
        config.alpn_protocols = vec![b"h2".into()];
        Ok(Arc::new(config))
    }
}

impl ServerCertVerifier for Fingerprint {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if Self::of(certificate) != *self {
            return Err(CertificateError::ApplicationVerificationFailure.into());
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        signer: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, signer, signed, &PROVIDER.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        signer: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, signer, signed, &PROVIDER.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        PROVIDER.signature_verification_algorithms.supported_schemes()
    }
}

pub(crate) fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    let failed = |_| Error::new(Errno::EIO, "the system gives no random numbers");
    PROVIDER.secure_random.fill(&mut bytes).map_err(failed)?;
    Ok(bytes)
}

fn unusable(cause: impl std::fmt::Display) -> Error {
    Error::new(Errno::EINVAL, format!("the TLS identity is unusable: {cause}"))
}
